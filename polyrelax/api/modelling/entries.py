"""Arrays whose entries are polynomials, and their matrix products, which are exact."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polyrelax.api.modelling import scalars
from polyrelax.api.modelling.constants import exact_real, is_sparse
from polyrelax.api.modelling.scalars import Complex, Entry
from polyrelax.api.modelling.scaled import Indices, Scaled, Table, scaled, table_product
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Monomial, Number, multiply
from polyrelax.model.written import Expansion, Written, as_written, remembering, written_product, written_sum
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, Terms, as_terms, simplified
from polyrelax.parse.arithmetic import finite, settle
from polyrelax.parse.budget import Budget, check_degree, check_terms

Entries = NDArray[Any]

# From this many pairs of terms on, a product goes through sparse matrices of scaled integers.
MANY_PAIRS = 2000


def packed(values: Iterable[Entry], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(values, object).reshape(shape)


def broadcast(*arrays: Entries) -> Sequence[Entries]:
    if len({array.shape for array in arrays}) == 1:
        return arrays
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(f"the shapes {shapes} do not fit together") from None


def mapped(rule: Callable[..., Entry], *arrays: Entries) -> Entries:
    spread = broadcast(*arrays)
    return packed(map(rule, *(array.flat for array in spread)), spread[0].shape)


def is_complex(array: Any) -> bool:
    return Complex in map(type, array.flat) if array.dtype == object else bool(array.dtype.kind == "c")


def pair_count(left: Entries, right: Entries) -> int:
    """How many products of terms it takes to multiply real entries one by one."""
    return sum(len(as_terms(a)) * len(as_terms(b)) for a, b in zip(left.flat, right.flat, strict=True))


def _is_constant(array: Any) -> bool:
    return array.dtype != object or not any(isinstance(entry, dict) for entry in array.flat)


def weights_of(matrix: Any) -> Table:
    """A copy of a real matrix, dense or sparse."""
    if is_sparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        values, columns, starts = matrix.data, matrix.indices, matrix.indptr
    else:
        rows, columns = np.nonzero(matrix)
        values, starts = matrix[rows, columns], np.searchsorted(rows, np.arange(len(matrix) + 1))
    check_terms(len(values))
    extremes: list[Number]
    if values.dtype == object:
        extremes = [value for value in values if type(value) is float]
    else:
        extremes = [exact_real(values.min(initial=0)), exact_real(values.max(initial=0))]
    for value in extremes:
        finite(value)
    return Table(values, columns, starts, matrix.shape[1])


def _coefficients(*vectors: Entries) -> tuple[list[Monomial], list[Table]]:
    """The monomials, and for each vector a table with a row for an entry and a column for a monomial."""
    lists = [list(map(as_terms, vector)) for vector in vectors]
    monomials = list(dict.fromkeys(chain.from_iterable(chain.from_iterable(lists))))
    place = {monomial: at for at, monomial in enumerate(monomials)}
    return monomials, [
        Table(
            np.fromiter(chain.from_iterable(map(dict.values, rows)), object),
            np.fromiter(map(place.__getitem__, chain.from_iterable(rows)), np.int64),
            np.cumsum([0, *map(len, rows)]),
            len(monomials),
        )
        for rows in lists
    ]


def has_single_terms(vector: Entries) -> bool:
    return all(type(entry) is dict and len(entry) == 1 for entry in vector)


def _bare_monomials(vector: Entries) -> list[Monomial] | None:
    """If each entry is a monomial with the coefficient 1, as variables are, nothing needs multiplying."""
    if not has_single_terms(vector):
        return None
    is_bare = all(type(c) is int and c == 1 for entry in vector for c in entry.values())
    return list(chain.from_iterable(vector)) if is_bare else None


def _rows(monomials: list[Monomial], columns: Any, values: list[Any], starts: Any) -> list[Scalar]:
    """No value is 0."""
    keys = np.fromiter(monomials, object)[columns].tolist()
    rows = (dict(zip(keys[a:b], values[a:b], strict=True)) for a, b in pairwise(starts.tolist()))
    return [row if len(row) > 1 else simplified(row) for row in rows]


def combinations(weights: Table, vector: Entries) -> list[Scalar]:
    """A matrix of numbers times a vector."""
    if (bare := _bare_monomials(vector)) and len(set(bare)) == len(bare):
        return _rows(bare, weights.columns, weights.exact().values.tolist(), weights.starts)
    sizes = np.fromiter((len(as_terms(entry)) for entry in vector), np.int64)
    if sizes[weights.columns].sum() >= MANY_PAIRS and Expansion not in map(type, vector):
        monomials, (coefficients,) = _coefficients(vector)
        if found := table_product(weights, coefficients):
            kept, values = found[1].nonzero()
            rows, columns = np.divmod(found[0][kept], len(monomials))
            return _rows(monomials, columns, values, np.searchsorted(rows, np.arange(len(weights.starts))))
    pairs, budget = zip(weights.exact().values, vector[weights.columns], strict=True), Budget()
    terms = [algebra.product(list(pair), budget) for pair in pairs]
    return [algebra.total(terms[a:b], budget) for a, b in pairwise(weights.starts.tolist())]


def _shifted_sum(monomials: list[Monomial], vector: Entries) -> Terms:
    """The sum of each monomial times its entry."""
    total: Terms = {}
    for first, entry in zip(monomials, vector, strict=True):
        for second, coefficient in as_terms(entry).items():
            # Most are in order as they stand.
            monomial = first + second if second >= first[-1:] else multiply(second, first)
            known = total.get(monomial)
            total[monomial] = coefficient if known is None else settle(known + coefficient)
        check_terms(len(total))
    return total


def _pair_terms(monomials: list[Monomial], rows: Indices, columns: Indices, numbers: Scaled) -> Terms:
    """The sum of each number times the monomials of its row and its column."""
    if is_linear := all(len(monomial) == 1 for monomial in monomials):
        # In the order of their variables, a pair of them is sorted as it stands.
        rank = np.argsort(np.argsort([variable for (variable,) in monomials]))
        monomials, rows, columns = sorted(monomials), rank[rows], rank[columns]
    width, table = len(monomials), np.fromiter(monomials, object)
    keys, numbers = numbers.merged(np.minimum(rows, columns) * width + np.maximum(rows, columns))
    first, second = (table[at] for at in np.divmod(keys, width))
    if is_linear:
        products = first + second
    else:
        place: dict[Monomial, int] = {}
        places = (place.setdefault(monomial, len(place)) for monomial in map(multiply, first, second))
        numbers, products = numbers.merged(np.fromiter(places, np.int64))[1], np.fromiter(place, object)
    check_terms(len(products))
    kept, values = numbers.nonzero()
    return dict(zip(products[kept].tolist(), values, strict=True))


def _expanded_inner(left: Entries, right: Entries) -> Terms | None:
    for one, other in ((left, right), (right, left)):
        if bare := _bare_monomials(one):
            return _shifted_sum(bare, other)
    monomials, (first, second) = _coefficients(left, right)
    if (found := table_product(first, second, transposed=True)) is None:
        return None
    return _pair_terms(monomials, *np.divmod(found[0], len(monomials)), found[1])


def bilinear_form(left: Entries, weights: Table, right: Entries) -> Scalar:
    """left @ weights @ right, for vectors of single terms. Terms merge before they become fractions."""
    monomials, (first, second) = _coefficients(left, right)
    ones, numbers, others = (scaled(table.values) for table in (first, weights, second))
    if ones is None or numbers is None or others is None:
        return inner(left, packed(combinations(weights, right), left.shape))
    rows = np.repeat(np.arange(len(left)), np.diff(weights.starts))
    for factors, places in ((ones, rows), (others, weights.columns)):
        if factors.errors.any() or (factors.tops != factors.bottom).any():
            numbers = numbers.times(factors.at(places))
    rows, columns, degrees = (
        first.columns[rows],
        second.columns[weights.columns],
        np.array(list(map(len, monomials))),
    )
    check_degree((degrees[rows] + degrees[columns]).max(initial=0))
    return simplified(_pair_terms(monomials, rows, columns, numbers))


def _written_pair(first: Scalar, second: Scalar) -> Written:
    if not (isinstance(first, dict) and isinstance(second, dict)) or len(first) == len(second) == 1:
        return as_written(as_terms(algebra.product([first, second], Budget())))
    if first is second:
        return written_product(1, (), [(as_written(first), 2)])
    short, long = sorted((first, second), key=len)
    if len(short) > 1:
        return written_product(1, (), [(as_written(first), 1), (as_written(second), 1)])
    ((monomial, coefficient),) = short.items()
    return written_product(coefficient, monomial, [(as_written(long), 1)])


def inner(left: Entries, right: Entries) -> Scalar:
    """The sum of the products of two vectors of real entries."""
    pairs = list(zip(left, right, strict=True))
    if pair_count(left, right) >= MANY_PAIRS:
        for pair in pairs:
            check_degree(sum(max(map(len, as_terms(entry)), default=0) for entry in pair))
        if (terms := _expanded_inner(left, right)) is not None:
            # Single terms times plain sums, as in x'Qx, cancel no more when they are expanded.
            has_products = Expansion in map(type, chain(left, right)) or any(
                min(len(as_terms(a)), len(as_terms(b))) > 1 for a, b in pairs
            )
            if isinstance(value := simplified(terms), dict) and has_products:
                return remembering(value, written_sum(_written_pair(*pair) for pair in pairs))
            return value
    budget = Budget()
    return algebra.total((scalars.real_product(a, b, budget) for a, b in pairs), budget)


def _parts(array: Any) -> tuple[Any, Any]:
    if not is_complex(array):
        return array, None
    if array.dtype != object:
        return array.real, array.imag
    return mapped(scalars.real_part, array), mapped(scalars.imaginary_part, array)


def _real_product(rows: Any, columns: Any) -> Entries:
    """rows @ columns'."""
    shape = rows.shape[0], columns.shape[0]
    # Of two constant matrices, one that holds entries serves as the vectors.
    if columns.dtype == object and _is_constant(rows):
        weights = weights_of(rows).exact() if len(columns) > 1 else weights_of(rows)
        return packed(chain.from_iterable(combinations(weights, line) for line in columns), shape[::-1]).T
    if _is_constant(columns):
        weights = weights_of(columns).exact() if len(rows) > 1 else weights_of(columns)
        return packed(chain.from_iterable(combinations(weights, line) for line in rows), shape)
    return packed((inner(row, column) for row in rows for column in columns), shape)


def _product(rows: Any, columns: Any) -> Entries:
    (a, b), (c, d) = _parts(rows), _parts(columns)
    result = _real_product(a, c)
    for first, second, unit in ((a, d, Complex(0, 1)), (b, c, Complex(0, 1)), (b, d, -1)):
        if first is not None and second is not None:
            part = mapped(scalars.times, _real_product(first, second), packed([unit], ()))
            result = mapped(scalars.added, result, part)
    return result


def matrix_product(left: Any, right: Any) -> Entries:
    """As NumPy's matmul. One holds entries, and the other may be a dense or sparse array of numbers."""
    misfit = ModelError(f"the shapes {left.shape} and {right.shape} do not fit a matrix product")
    if not (left.ndim and right.ndim) or left.shape[-1] != right.shape[-min(2, right.ndim)]:
        raise misfit
    own = *left.shape[-2:-1], *(right.shape[-1:] if right.ndim > 1 else ())
    rows = left if left.ndim > 1 else left.reshape((1, left.shape[0]))
    if max(left.ndim, right.ndim) <= 2:
        return _product(rows, right.T if right.ndim > 1 else right.reshape((1, right.shape[0]))).reshape(own)
    if is_sparse(left) or is_sparse(right):
        raise misfit
    columns = right.swapaxes(-1, -2) if right.ndim > 1 else right[None]
    try:
        stack = np.broadcast_shapes(rows.shape[:-2], columns.shape[:-2])
    except ValueError:
        raise misfit from None
    rows, columns = (np.broadcast_to(side, stack + side.shape[-2:]) for side in (rows, columns))
    products = (_product(rows[at], columns[at]).flat for at in np.ndindex(stack))
    return packed(chain.from_iterable(products), stack + own)
