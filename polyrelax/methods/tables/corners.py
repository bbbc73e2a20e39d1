"""A multilinear model at every corner of its box, a block of corners at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from polyrelax.methods.tables.domains import rounding_errors
from polyrelax.methods.tables.kernels import sweep
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, expand_ranges, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem

# A block fits the processor's cache.
_BLOCK_BITS = 14
_LONGEST_CALL = 0.01


def is_multilinear(numeric: NumericProblem) -> bool:
    return numeric.box.is_finite and not (numeric.monomials.exponent > 1).any()


def sweep_work(numeric: NumericProblem) -> float:
    """Of the objective alone. Rows are looked at only in blocks where it is low."""
    bits = min(numeric.size, _BLOCK_BITS)
    return float(2 ** (numeric.size - bits)) * costs.transform(2**bits, int(numeric.coefficients.indptr[1]))


class Corners:
    def __init__(self, numeric: NumericProblem) -> None:
        self._numeric, table, monomial = numeric, numeric.monomials, numeric.term_monomial
        self._bits, self.errors = min(numeric.size, _BLOCK_BITS), rounding_errors(numeric)
        term, slot = expand_ranges(table.starts[monomial], table.lengths[monomial])
        variable = table.variable[slot]
        is_inner = variable < self._bits
        self._terms = (
            sum_by(term[is_inner], np.exp2(variable[is_inner], dtype=float), len(monomial)).astype(np.int64),
            *(np.searchsorted(term[~is_inner], np.arange(len(monomial) + 1)), variable[~is_inner]),
        )
        self._ends, self._degree = np.array(numeric.box).T.ravel(), int(table.lengths.max(initial=0))

    def leaves(
        self, level: Callable[[], float], deadline: Deadline, weights: Floats | None = None
    ) -> Iterator[tuple[Floats, float]]:
        """Each feasible corner below the level, with its value.

        With `weights`, the value is that of the weighted sum of the rows, and every corner is feasible.
        """
        numeric, size = self._numeric, 2**self._bits
        starts, coefficient = numeric.coefficients.indptr.astype(np.int64), numeric.term_coefficient
        sides, offset = [numeric.sides.lower - self.errors, numeric.sides.upper + self.errors], numeric.offset
        if weights is not None:
            starts, coefficient = starts[[0, -1]], coefficient * weights[numeric.term_row]
            sides, offset = [end[:1] for end in sides], weights[0] * offset
        table, work = np.empty(size), costs.transform(size, int(starts[1])) * min(len(starts) - 1, 3)
        arrays = (
            starts,
            coefficient,
            *self._terms,
            *sides,
            self._ends,
            self._bits,
            self._degree,
            table,
            np.empty(size),
        )
        block, count = 0, 2 ** (numeric.size - self._bits)
        while block < count and not deadline.expired:
            last = min(block + 1 + min(block, int(_LONGEST_CALL / work)), count)
            arguments: Any = *arrays, block, last, level() - offset
            found = sweep(*arguments)
            deadline.spend(3e-5 + work * (min(found + 1, last) - block))
            while (
                found < last and table[at := int(table.argmin())] + offset < level() and not deadline.expired
            ):
                bits = (found * size + at) >> np.arange(numeric.size) & 1
                yield np.where(bits, numeric.box.upper, numeric.box.lower), float(table[at] + offset)
                table[at] = np.inf
            block = min(found + 1, last)
