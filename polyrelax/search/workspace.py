"""A reformulated problem to search in, whose points go back to the record."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.check import check_point
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.presolve.dominance import Grid, objective_grid
from polyrelax.presolve.propagation import tighten
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.quadratize import Quadratization, quadratize
from polyrelax.search.discrete import fixing, round_point, step_sizes, tabu_search
from polyrelax.search.flips import FlipSearch, applies
from polyrelax.search.local import LocalSolver
from polyrelax.search.record import Candidate, Record

_NEIGHBOUR_SOLVES = 40
_NEIGHBOUR_WORK = 0.4
_LARGEST_DIVISOR = 1e4
# Flip searches run side by side, from a start and from ever noisier copies of it.
_FLIP_RUNS = 12
_FLIP_NOISE = np.linspace(0, 0.3, _FLIP_RUNS)[:, None]


class Workspace:
    """Its problem is a minimization. It may leave out points that are worse than `cutoff`."""

    def __init__(self, record: Record, reformulation: Reformulation, cutoff: float = np.inf) -> None:
        self.record, self.reformulation, self.cutoff = record, reformulation, cutoff
        self.problem = reformulation.problem
        self.numeric = NumericProblem(self.problem)
        self.local = LocalSolver(self.numeric, record.deadline)
        self._work = 0.0
        self._discrete = np.flatnonzero(self.numeric.discrete)

    @cached_property
    def quadratization(self) -> Quadratization:
        return quadratize(self.problem)

    @cached_property
    def grid(self) -> Grid:
        return objective_grid(self.problem)

    @cached_property
    def flips(self) -> FlipSearch | None:
        return FlipSearch(self.numeric) if applies(self.numeric) else None

    @property
    def is_wide(self) -> bool:
        """Whether a better value to beat might shrink the box much."""
        return not self.record.numeric.box.is_finite or bool((self.record.numeric.box.width > 50).any())

    @property
    def work(self) -> float:
        """An estimate of the seconds spent on looking for points, which does not depend on the clock."""
        return self._work + self.local.work + (self.flips.work if self.flips else 0.0)

    def restart(self, deadline: Deadline) -> None:
        """Forgets what earlier searches have left in the methods, so that the next one can be repeated."""
        self.local = LocalSolver(self.numeric, deadline)
        if self.flips is not None:
            self.flips.restart()

    def offer(self, point: Floats, method: str) -> Candidate:
        """The point must be feasible here too, at unit scale.

        The tolerance on the original grows with its terms, so after a shift by 1000 it would hide a row.
        """
        point = self.numeric.nearest_allowed(point)
        here = (
            check_point(self.numeric, point, _LARGEST_DIVISOR).max_violation
            if self.problem.constraints
            else 0.0
        )
        return self.record.offer(self.reformulation.restore(point), method, here)

    def best_point(self) -> Floats | None:
        best = self.record.best
        return None if best is None else self.reformulation.reduce(best.point)

    def polish(self, start: Floats, method: str, box: Box | None = None) -> Candidate:
        """Rounds and refines a start. Without polishing, it is only rounded."""
        box = box or self.numeric.box
        start = box.clip(np.nan_to_num(start))
        self._work += 5e-4 + 3e-4 * min(len(self._discrete), 24) * (self.numeric.row_count > 1)
        if not self.record.settings.polish:
            return self.offer(start, method)
        with np.errstate(all="ignore"):
            if not len(self._discrete):
                return self._settle(self.local.refine(start, box), method)
            if len(self._discrete) == self.numeric.size:
                return self._polish_discrete(start, method, box)
            return self._polish_mixed(start, method, box)

    def _settle(self, point: Floats, method: str) -> Candidate:
        """Offers a local minimizer, and works out its last digits if it is among the best."""
        record = self.record
        before = record.minimizers
        candidate = self.offer(point, method)
        is_new = any(kept is candidate for kept in record.minimizers) and (
            len(record.minimizers) > len(before)
            or candidate.value < before[0].value - 1e-3 * record.tolerance
        )
        nearly = not candidate.is_feasible and candidate.violation < 1e-3 and candidate.value < record.value
        if is_new or nearly:
            sharper = self.local.sharpen(point, fixing(self.numeric.box, self._discrete, point))
            candidate = min(candidate, self.offer(sharper, method), key=_rank)
        return candidate

    def _polish_discrete(self, start: Floats, method: str, box: Box) -> Candidate:
        numeric, record = self.numeric, self.record
        if self.flips is not None:
            starts = start + record.generator.standard_normal((_FLIP_RUNS, numeric.size)) * _FLIP_NOISE
            return self.offer(self.flips.improve(starts, record.generator, self.local.deadline), method)
        if (box.width > 2).any():
            start = self.local.refine(start, box)
        moves = min(20 + 3 * numeric.size, 2000)
        self._work += moves * (1e-4 + 4e-8 * len(numeric.term_row))
        rounded = round_point(numeric, start, box)
        return self.offer(
            tabu_search(numeric, rounded, box, moves, record.generator, self.local.deadline), method
        )

    def _polish_mixed(self, start: Floats, method: str, box: Box) -> Candidate:
        before = self.record.value
        point, candidate = self._complete(round_point(self.numeric, start, box), method, box)
        if not candidate.is_feasible or candidate.value > before:
            upward = self.record.generator.random() < 0.5
            rounded = round_point(self.numeric, self.local.refine(start, box), box, upward)
            if (rounded != point)[self._discrete].any():
                point, candidate = min(
                    (point, candidate), self._complete(rounded, method, box), key=lambda pair: _rank(pair[1])
                )
        if candidate.is_feasible and candidate.value < before - self.record.tolerance:
            return self._try_neighbours(point, candidate, method)
        return candidate

    def _complete(self, rounded: Floats, method: str, box: Box) -> tuple[Floats, Candidate]:
        point = self.local.refine(rounded, fixing(box, self._discrete, rounded))
        return point, self._settle(point, method)

    def _try_neighbours(self, point: Floats, candidate: Candidate, method: str) -> Candidate:
        """Changes one discrete variable or swaps two, and solves for the continuous ones again."""
        box, steps, generator = self.numeric.box, step_sizes(self.numeric), self.record.generator
        until = self.work + _NEIGHBOUR_WORK
        for variable in generator.permutation(self._discrete)[:_NEIGHBOUR_SOLVES]:
            for sign in (1.0, -1.0):
                neighbour = point.copy()
                neighbour[variable] += sign * steps[variable]
                if self.work > until or self.record.should_stop or (box.clip(neighbour) != neighbour).any():
                    continue
                partners = self._discrete[(box.clip(point - sign * steps) != point)[self._discrete]]
                if not (may_hold := self._may_hold(neighbour)) and len(partners):
                    partner = generator.choice(partners)
                    neighbour[partner] -= sign * steps[partner]
                    may_hold = partner != variable and self._may_hold(neighbour)
                if may_hold:
                    moved, other = self._complete(neighbour, method, box)
                    if _rank(other) < _rank(candidate):
                        point, candidate = moved, other
                        break
        return candidate

    def _may_hold(self, point: Floats) -> bool:
        self._work += 5e-4
        return tighten(self.numeric, fixing(self.numeric.box, self._discrete, point), passes=2) is not None

    def shaken_start(self) -> Floats:
        """The best point with some of its variables drawn anew."""
        fresh, best, generator = self.random_start(), self.best_point(), self.record.generator
        if best is None:
            return fresh
        share = max(generator.choice([0.1, 0.25, 0.5]), 2 / len(best))
        return np.where(generator.random(len(best)) < share, fresh, self.numeric.box.clip(best))

    def random_start(self) -> Floats:
        """Uniform in the box; where it is wide or endless, spread over several orders of magnitude."""
        box, generator, size = self.numeric.box, self.record.generator, self.numeric.size
        spread = generator.choice([0.5, 1.0, 2.0, 4.0, 16.0]) * generator.standard_normal(size)
        anchor = box.clip(np.zeros(size))
        scattered = np.where(box.clip(anchor + spread) == anchor + spread, anchor + spread, anchor - spread)
        narrow = box.width <= (16 if generator.random() < 0.5 else 1e6)
        lower, upper = (np.where(narrow, end, 0.0) for end in box)
        # Concave problems have their minima at corners, which uniform starts reach unevenly.
        shares = generator.random(size) if generator.random() < 0.7 else generator.integers(2, size=size)
        return box.clip(np.where(narrow, lower + shares * (upper - lower), scattered))


def _rank(candidate: Candidate) -> tuple[float, float]:
    return (0.0, candidate.merit) if candidate.is_feasible else (candidate.violation, 0.0)
