"""Arrays whose entries are polynomials: conversion from numbers, sums and matrix products."""

from __future__ import annotations

from collections.abc import Iterable
from fractions import Fraction
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.polynomial import Monomial, multiply
from polyrelax.model.written import Expansion
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, as_terms, simplified
from polyrelax.parse.budget import Budget, check_degree, check_terms

Entries = NDArray[Any]

# From this many pairs of terms on, a product goes through sparse matrices, in doubles.
_MANY_PAIRS = 2000


def is_sparse(value: object) -> bool:
    return sparse.issparse(value)


def packed(values: Iterable[Scalar], shape: tuple[int, ...]) -> Entries:
    return np.fromiter(values, object).reshape(shape)


def numbers_of(value: Any) -> Any:
    """A dense or sparse array of real numbers, of which some may be infinite."""
    try:
        array: Any = sparse.csr_array(value) if is_sparse(value) else np.asarray(value)
    except ValueError:
        raise ModelError("this is no array: its rows differ in length") from None
    data = array.data if is_sparse(array) else array
    if array.dtype.kind not in "biuf":
        kind = "complex numbers" if array.dtype.kind == "c" else type(value).__name__
        raise ModelError(f"expected real numbers or an expression of the model, not {kind}")
    if np.isnan(data).any() or (np.abs(data[np.isfinite(data)].astype(float)) > MAX_MAGNITUDE).any():
        raise ModelError(f"numbers must be at most {MAX_MAGNITUDE:g} in size, and not NaN")
    return array.astype(np.int64) if array.dtype.kind == "b" else array


def are_short(numbers: Any) -> bool:
    """Whether sums and products of these doubles are unlikely to round: multiples of 1/4 below 2^26."""
    data = np.asarray(numbers.data if is_sparse(numbers) else numbers, float)
    finite = data[np.isfinite(data)]
    return bool((np.abs(finite) < 2**26).all() and (4 * finite == np.rint(4 * finite)).all())


def added(first: Scalar, second: Scalar) -> Scalar:
    """Python's sum() adds one term at a time, so the longer operand is copied whole."""
    if type(first) is dict and type(second) is dict and len(first) > 8 * len(second):
        total = first | {m: first.get(m, 0) + c for m, c in second.items()}
        return total if all(total[m] for m in second) else simplified(total)
    return algebra.total([first, second], Budget())


def _coefficients(entries: Iterable[Scalar]) -> tuple[sparse.csr_array, list[Monomial]]:
    """A row for each entry, and a column for each monomial."""
    rows = list(map(as_terms, entries))
    monomials = list(dict.fromkeys(chain.from_iterable(rows)))
    place, starts = {m: at for at, m in enumerate(monomials)}, np.cumsum([0, *map(len, rows)])
    columns = np.fromiter(map(place.__getitem__, chain.from_iterable(rows)), np.int64, starts[-1])
    values = np.fromiter(chain.from_iterable(map(dict.values, rows)), float, starts[-1])
    return sparse.csr_array((values, columns, starts), shape=(len(rows), len(monomials))), monomials


def _is_plain(entries: Entries) -> bool:
    """Whether doubles lose nothing of them: no written product, and no fraction."""
    kinds = set(map(type, entries.flat))
    return (
        Expansion not in kinds
        and Fraction not in kinds
        and all(Fraction not in map(type, entry.values()) for entry in entries.flat if type(entry) is dict)
    )


def _combinations(weights: Any, entries: Entries) -> list[Scalar]:
    """A matrix of numbers times a vector."""
    matrix = sparse.csr_array(weights)
    if not np.isfinite(matrix.data).all():
        raise ModelError("inf can only be a bound or a whole side of a constraint")
    check_terms(matrix.nnz)
    if matrix.nnz < _MANY_PAIRS or not _is_plain(entries):
        columns, values, budget = matrix.indices.tolist(), matrix.data.tolist(), Budget()
        terms = [
            algebra.product([value, entries[at]], budget) for at, value in zip(columns, values, strict=True)
        ]
        return [
            algebra.total(terms[a:b], budget) for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)
        ]
    coefficients, monomials = _coefficients(entries)
    product = sparse.csr_array(matrix @ coefficients)
    keys, values = np.fromiter(monomials, object)[product.indices].tolist(), product.data.tolist()
    ends = zip(product.indptr.tolist(), product.indptr[1:].tolist(), strict=False)
    return [simplified(dict(zip(keys[a:b], values[a:b], strict=True))) for a, b in ends]


def _inner(left: Entries, right: Entries) -> Scalar:
    sizes = [(len(as_terms(a)), len(as_terms(b))) for a, b in zip(left, right, strict=True)]
    # A product of two sums keeps its written form, which only the slow way does.
    is_large = sum(a * b for a, b in sizes) >= _MANY_PAIRS and max(map(min, sizes)) <= 1
    if not (is_large and _is_plain(left) and _is_plain(right)):
        budget = Budget()
        pairs = zip(left, right, strict=True)
        squares = (
            algebra.power(a, 2, budget) if a is b and isinstance(a, dict) else algebra.product([a, b], budget)
            for a, b in pairs
        )
        return algebra.total(squares, budget)
    coefficients, monomials = _coefficients(chain(left, right))
    pairs_of = sparse.csr_array(coefficients[: len(left)].T @ coefficients[len(left) :])
    product = sparse.coo_array(sparse.triu(pairs_of) + sparse.tril(pairs_of, -1).T)
    check_terms(product.nnz)
    if all(len(monomial) == 1 for monomial in monomials):
        first, second = np.array(monomials)[np.array(product.coords), 0]
        keys = zip(np.minimum(first, second).tolist(), np.maximum(first, second).tolist(), strict=True)
        return simplified(dict(zip(keys, product.data.tolist(), strict=True)))
    total: dict[Monomial, Any] = {}
    for i, j, value in zip(*(axis.tolist() for axis in product.coords), product.data.tolist(), strict=True):
        check_degree(len(monomial := multiply(monomials[i], monomials[j])))
        total[monomial] = total.get(monomial, 0) + value
    return simplified(total)


def matrix_product(left: Any, right: Any) -> Entries:
    """Each is an array of entries or of numbers, with one or two dimensions."""
    if not (1 <= left.ndim <= 2 and 1 <= right.ndim <= 2) or left.shape[-1] != right.shape[0]:
        raise ModelError(f"the shapes {left.shape} and {right.shape} do not fit a matrix product")
    shape, inner = (*left.shape[:-1], *right.shape[1:]), right.shape[0]
    rows, columns = left.reshape((-1, inner)), right.T.reshape((-1, inner))
    if left.dtype != object:
        by_column = [_combinations(rows, column) for column in columns]
        return packed(chain.from_iterable(zip(*by_column, strict=True)), shape)
    if right.dtype != object:
        return packed(chain.from_iterable(_combinations(columns, row) for row in rows), shape)
    return packed((_inner(row, column) for row in rows for column in columns), shape)
