"""Tabu search on two-valued variables without rows. In spins, a flip only negates terms."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from polyrelax.kernels import expect
from polyrelax.local.tabu_kernels import Incidence, flip
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_MOST_EXPANDED = 2_000_000


def applies(numeric: NumericProblem) -> bool:
    table = numeric.monomials
    if numeric.row_count > 1 or not len(table) or (table.exponent > 1).any():
        return False
    is_two_valued = (numeric.discrete & (numeric.box.width == 1 + numeric.spin)).all()
    degree = int(table.lengths.max())
    return bool(
        is_two_valued and (numeric.size + 1) ** degree < 2**62 and len(table) << degree <= _MOST_EXPANDED
    )


class FlipSearch:
    def __init__(self, numeric: NumericProblem, deadline: Deadline) -> None:
        table, size = numeric.monomials, numeric.size
        self._centre, self._radius = numeric.box.flat_point(), numeric.box.width / 2
        codes, weights, places = [], [], (size + 1) ** np.arange(table.lengths.max())
        for degree in np.unique(table.lengths).tolist():
            own = np.flatnonzero(table.lengths[numeric.term_monomial] == degree)
            factors = table.variable[table.starts[numeric.term_monomial[own], None] + np.arange(degree)]
            for kept in (list(k) for count in range(degree) for k in combinations(range(degree), count + 1)):
                scales = np.where(
                    np.isin(np.arange(degree), kept), self._radius[factors], self._centre[factors]
                )
                codes.append((factors[:, kept] + 1) @ places[: len(kept)])
                weights.append(numeric.term_coefficient[own] * scales.prod(axis=1))
        distinct, term = np.unique(np.concatenate(codes), return_inverse=True)
        totals = sum_by(term, np.concatenate(weights), len(distinct))
        digits = (distinct[totals != 0, None] // places) % (size + 1)
        self._weights, (owner, _) = totals[totals != 0], np.nonzero(digits)
        self._factors = digits[digits > 0] - 1
        self._starts = np.searchsorted(owner, np.arange(len(digits) + 1))
        order = np.argsort(self._factors, kind="stable")
        use_starts = np.searchsorted(self._factors[order], np.arange(size + 1))
        parts = self._starts, self._factors, use_starts, owner[order]
        self._incidence = Incidence(*(part.astype(np.uint32) for part in parts))
        self.move_work = 1.5e-9 * (size + float(np.sum((np.diff(self._starts) + 1) ** 2)) / size)
        deadline.spend(costs.assembly(0.2 * len(term)))

    def improve(
        self, start: Floats, box: Box, moves: int, generator: np.random.Generator, deadline: Deadline
    ) -> Floats:
        spins, size = np.where(start > self._centre, 1.0, -1.0), len(start)
        # A little noise breaks ties at random.
        terms = self._weights * (1 + 1e-9 * generator.random(len(self._weights)))
        terms *= np.multiply.reduceat(spins[self._factors], self._starts[:-1])
        longest, best = min(size // 2, 6 + size // int(generator.choice([6, 12, 30]))), spins.copy()
        tenures = 1 + size // 50 + np.floor(longest * generator.random(moves))
        expect(work := moves * self.move_work)
        flip(self._incidence, terms, np.where(box.width > 0, 0.0, np.inf), spins, best, tenures)
        deadline.spend(1e-4 + work)
        return np.asarray(self._centre + self._radius * best)
