"""Exact products of sparse matrices of rationals, at the speed of products of machine integers.

Each matrix is put over one denominator, and its numerators are cut into limbs whose products fit 64 bits.
"""

from __future__ import annotations

import math
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polyrelax.api.modelling.constants import TENS, decimals, exact_array
from polyrelax.model.precision import Rational, error_of, ratio
from polyrelax.parse.budget import check_terms

# With longer numerators, the products of all pairs of limbs cost more than fractions do.
_MOST_BITS = 320
# A sum of up to 2^5 products of limbs must fit too.
_PRODUCT_BITS = 62 - 5

Indices = NDArray[np.int64]


class Table(NamedTuple):
    """A matrix in compressed rows, of finite numbers that are exact or still NumPy's."""

    values: NDArray[Any]
    columns: Indices
    starts: Indices
    width: int

    def exact(self) -> Table:
        return self if self.values.dtype == object else self._replace(values=exact_array(self.values))

    def holding(self, values: NDArray[Any]) -> sparse.csr_array:
        shape = len(self.starts) - 1, self.width
        return sparse.csr_array((values, self.columns, self.starts), shape=shape)


class Scaled(NamedTuple):
    """The numbers tops / bottom, and the errors of those that are rounded."""

    tops: NDArray[Any]
    bottom: int
    errors: NDArray[np.float64]

    def at(self, places: Indices) -> Scaled:
        return Scaled(self.tops[places], self.bottom, self.errors[places])

    def times(self, other: Scaled) -> Scaled:
        errors = self.errors * (other.sizes() + other.errors) + self.sizes() * other.errors
        return Scaled(self.tops * other.tops, self.bottom * other.bottom, errors)

    def merged(self, keys: Indices) -> tuple[Indices, Scaled]:
        """The distinct keys, and the sum of the numbers of each."""
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        tops, errors = (np.add.reduceat(part[order], firsts) for part in (self.tops, self.errors))
        return keys[order[firsts]], Scaled(tops, self.bottom, errors)

    def nonzero(self) -> tuple[Indices, list[Rational]]:
        """The places and values of those that are not 0."""
        kept = np.flatnonzero(self.tops)
        tops = self.tops[kept].tolist()
        if self.errors.any():
            return kept, list(map(ratio, tops, repeat(self.bottom), self.errors[kept].tolist()))
        distinct = {top: ratio(top, self.bottom) for top in set(tops)}
        return kept, list(map(distinct.__getitem__, tops))

    def sizes(self) -> NDArray[np.float64]:
        return np.asarray(np.abs(self.tops.astype(float)) / float(self.bottom), float)

    def limbs(self, bits: int) -> list[Indices]:
        sizes = np.abs(self.tops)
        length = int(sizes.max(initial=1)).bit_length()
        signs = np.where(self.tops < 0, -1, 1)
        sizes = sizes.astype(np.int64) if length < 63 else sizes
        return [signs * ((sizes >> at) & (2**bits - 1)).astype(np.int64) for at in range(0, length, bits)]


def _from_rationals(values: NDArray[Any]) -> Scaled | None:
    bottoms, common = [value.denominator for value in values], 1
    for bottom in (distinct := set(bottoms)):
        if (common := math.lcm(common, bottom)).bit_length() > _MOST_BITS:
            return None
    factors = {bottom: common // bottom for bottom in distinct}
    tops = [value.numerator * factors[bottom] for value, bottom in zip(values, bottoms, strict=True)]
    if max(map(abs, tops), default=0).bit_length() > _MOST_BITS:
        return None
    return Scaled(np.array(tops, object), common, np.fromiter(map(error_of, values), float))


def scaled(values: NDArray[Any]) -> Scaled | None:
    """None if they are too long over one denominator. Most doubles never become fractions on the way."""
    if values.dtype != np.float64:
        return _from_rationals(values if values.dtype == object else exact_array(values))
    digits, places, errors = decimals(values)
    if (rest := _from_rationals(exact_array(values[is_left := digits == 0]))) is None:
        return None
    most = int(places.max(initial=0))
    while most and not (digits[is_last := places == most] % 10).any():
        digits[is_last] //= 10
        places[is_last] = most = most - 1
    bottom = math.lcm(10**most, rest.bottom)
    tops = digits.astype(object) * (bottom // TENS[: most + 1])[places]
    tops[is_left], errors[is_left] = rest.tops * (bottom // rest.bottom), rest.errors
    return Scaled(tops, bottom, errors)


def _keys(matrix: sparse.csr_array) -> Indices:
    """row * width + column for each entry, rising."""
    matrix.sort_indices()
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))
    return np.asarray(rows * matrix.shape[1] + matrix.indices, np.int64)


def table_product(left: Table, right: Table, transposed: bool = False) -> tuple[Indices, Scaled] | None:
    """left @ right, or left' @ right, by row * width + column. None if the numbers are too long."""
    if (first := scaled(left.values)) is None or (second := scaled(right.values)) is None:
        return None

    def multiplied(one: NDArray[Any], other: NDArray[Any]) -> sparse.csr_array:
        matrix = left.holding(one)
        return sparse.csr_array((matrix.T if transposed else matrix) @ right.holding(other))

    keys = _keys(multiplied(np.ones(len(left.values)), np.ones(len(right.values))))
    # A quadratic form has each of its terms twice.
    check_terms(len(keys) // (1 + transposed))

    def aligned(one: NDArray[Any], other: NDArray[Any]) -> NDArray[Any]:
        """SciPy leaves out the entries that are 0."""
        matrix, values = multiplied(one, other), np.zeros(len(keys), one.dtype)
        values[np.searchsorted(keys, _keys(matrix))] = matrix.data
        return values

    bits = (_PRODUCT_BITS - len(right.starts).bit_length()) // 2
    ones, others = first.limbs(bits), second.limbs(bits)
    sums = np.zeros((len(ones) + len(others) - 1, len(keys)), np.int64)
    for i, j in np.ndindex(len(ones), len(others)):
        sums[i + j] += aligned(ones[i], others[j])
    tops, errors = sums[-1].astype(object), np.zeros(len(keys))
    for lower in sums[-2::-1]:
        tops = (tops << bits) + lower.astype(object)
    if first.errors.any():
        errors += aligned(first.errors, second.sizes() + second.errors)
    if second.errors.any():
        errors += aligned(first.sizes(), second.errors)
    return keys, Scaled(tops, first.bottom * second.bottom, errors)
