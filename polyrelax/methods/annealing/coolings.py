"""Coolings of a model whose variables move in steps. The temperatures follow what the moves cost."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.local.discrete import step_sizes
from polyrelax.methods.annealing.kernels import BEST, CHAINS, COST, TAKEN, UPHILL, Entries, Walk, anneal
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, expand_ranges
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

# While more than this share of the uphill moves is taken, the search is a random walk, and cools quickly.
_HOT = 0.2
_QUICKLY, _SLOWLY = 0.7, 0.93
# Below this share it is frozen.
_FROZEN = 3e-4
_MOST_STAGES = 80
# One call of the kernel, so that it can be paused, and does not run for long uncompiled.
_ATTEMPTS, _STEPS = 8192, 150_000
# A sweep tries each variable once, unless that takes more steps than this.
_LONGEST_SWEEP = 40_000


class Annealer:
    """A continuous variable goes from end to end."""

    def __init__(self, numeric: NumericProblem) -> None:
        self._numeric, table, monomial = numeric, numeric.monomials, numeric.term_monomial
        term, slot = expand_ranges(table.starts[monomial], table.lengths[monomial])
        keys = table.variable[slot] * numeric.row_count + numeric.term_row[term]
        order = np.argsort(keys, kind="stable")
        term, slot = term[order], slot[order]
        codes, use_starts = np.unique(keys[order], return_index=True)
        variable, row = np.divmod(codes, numeric.row_count)
        use, sibling = expand_ranges(table.starts[monomial[term]], table.lengths[monomial[term]])
        repeats = table.exponent[sibling] * (sibling != slot[use])
        by_row, units = np.argsort(row, kind="stable"), np.full(numeric.row_count, 1e-300)
        np.maximum.at(units, numeric.term_row, np.abs(numeric.term_coefficient))
        self._entries = Entries(
            starts=np.searchsorted(variable, np.arange(numeric.size + 1)),
            row=row,
            variable=variable,
            row_starts=np.searchsorted(row[by_row], np.arange(numeric.row_count + 1)),
            by_row=by_row,
            use_starts=np.append(use_starts, len(keys)),
            weight=numeric.term_coefficient[term],
            power=table.exponent[slot],
            other_starts=np.append(0, np.cumsum(np.bincount(use, repeats, len(term)).astype(np.int64))),
            others=np.repeat(table.variable[sibling], repeats),
            floors=numeric.sides.lower,
            ceilings=numeric.sides.upper,
            units=units,
        )
        self._has_slopes = not (table.exponent[slot[numeric.term_row[term] == 0]] > 1).any()
        self._typical_cost = 0.0

    def cool(
        self,
        start: Floats,
        box: Box,
        sweeps: int,
        heat: float,
        generator: np.random.Generator,
        deadline: Deadline,
    ) -> Floats:
        """The best feasible point met, or else the last. `heat` is a share of a typical move's cost."""
        numeric, steps = self._numeric, np.where(self._numeric.discrete, step_sizes(self._numeric), box.width)
        ends = np.where(start - box.lower <= box.upper - start, *box)
        point = np.where(numeric.discrete, numeric.nearest_allowed(start, box), ends)
        movable = generator.permutation(np.flatnonzero((box.width >= steps) & (steps > 0)))
        if not len(movable):
            return point
        best, values, give = point.copy(), numeric.values(point), 1e-9 * steps
        slopes = numeric.sparse_jacobian(point)[[0]].toarray().ravel() if self._has_slopes else np.zeros(0)
        tally = np.array([math.inf if numeric.excess(values).max() > 1e-9 else values[0], 0.0, 0.0, 0.0, 0.0])
        walk = Walk(
            Box(box.lower - give, box.upper + give), steps, movable, point, values, slopes, best, tally
        )
        deadline.spend(5e-4 + 3 * costs.evaluation(len(numeric.term_row)))

        def stage(temperature: float, sweeps: int) -> float:
            """Returns the share of uphill moves that it took."""
            tally[UPHILL:], left = 0.0, sweeps * max(_LONGEST_SWEEP, 20 * len(movable))
            while (due := sweeps * len(movable) - int(tally[CHAINS])) and left > 0 and not deadline.expired:
                draws = generator.standard_exponential(min(due, _ATTEMPTS))
                seed = int(generator.integers(1, 2**31 - 1))
                left -= (work := anneal(self._entries, walk, temperature * draws, seed, min(left, _STEPS)))
                deadline.spend(5e-5 + costs.moves(work))
            return float(tally[TAKEN] / max(tally[UPHILL], 1))

        if not self._typical_cost:
            stage(math.inf, 2)
            self._typical_cost = float(tally[COST] / max(tally[UPHILL], 1))
        temperature, share = heat * self._typical_cost, 1.0
        for _ in range(_MOST_STAGES):
            share = stage(temperature, min(sweeps, 2) if share > _HOT else sweeps)
            if share < _FROZEN or deadline.expired:
                break
            temperature *= _QUICKLY if share > _HOT else _SLOWLY
        return box.clip(best if tally[BEST] < math.inf else point)
