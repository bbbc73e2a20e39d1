"""A primal-dual interior-point method with a filter line search, for large sparse models.

Each row is elastic: c(x) - s = p - n, where p and n are nonnegative and cost the penalty. That keeps the
Newton matrix regular whatever the rows are, and makes restoring feasibility a matter of setting p and n anew.
The penalty starts so high that it has no effect, falls when the steps get stuck, and rises again as needed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrelax.local.newton import NewtonSystem
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_MOST_STEPS = 600
_LAST_BARRIER = 1e-9
_HARD_PENALTY, _SOFT_PENALTY = 1e8, 1e3
# Rows and the objective are scaled down until no slope at the start exceeds this.
_LARGEST_SLOPE = 100.0
# After this many steps shorter than 1%, the elastic variables take up the violation.
_SHORT_STEPS = 5
# After this many, a barrier problem with little violation counts as solved.
_CREEPING_STEPS = 15
_MOST_RESETS = 25
# A pull on the variables with one bound, which the barrier alone would push away for ever.
_DAMPING = 1e-5
_FAR = 1e12


class _Iterate(NamedTuple):
    """`unknowns` are the free variables, then s, p and n. `gaps` are their distances from their bounds."""

    unknowns: Floats
    rows: Floats
    residuals: Floats
    gaps: Floats
    violation: float
    merit: float


def _inside(values: Floats, box: Box, margin: float) -> Floats:
    lower, upper = (
        np.where(np.isfinite(end), margin * np.minimum(np.maximum(1, np.abs(end)), box.width), 0.0)
        for end in box
    )
    return np.clip(values, box.lower + lower, box.upper - upper)


def _longest_step(values: Floats, moves: Floats, share: float) -> float:
    return 1 / max(1.0, float((-moves / values).max(initial=0)) / share)


class InteriorPoint:
    """With `is_near`, the start is taken to be close to a solution, and is not pushed far from its bounds."""

    def __init__(
        self, numeric: NumericProblem, system: NewtonSystem, start: Floats, box: Box, is_near: bool
    ) -> None:
        self._numeric, self._system = numeric, system
        free, rows, count = system.free, system.rows, len(system.rows)
        margin, self._barrier = (1e-4, 1e-3) if is_near else (1e-2, 0.1)
        self._penalty, self._point = _HARD_PENALTY, start.copy()
        self._point[free] = _inside(start[free], box.take(free), margin)

        slopes = system.largest_slopes(numeric.jacobian_entries(self._point))
        scales = _LARGEST_SLOPE / np.maximum(slopes, _LARGEST_SLOPE)
        self._weight = scales[0] if slopes[0] >= 1 else 1 / max(slopes[0], 1e-4)
        self._scales = scales[rows]
        lower, upper = (end[rows] * self._scales for end in numeric.sides)
        self._ranged = np.flatnonzero(upper - lower > 1e-10)
        self._levels = np.where(upper - lower > 1e-10, 0.0, lower)
        slack_box = Box(lower[self._ranged] - 1e-10, upper[self._ranged] + 1e-10)
        ends = box.take(free).join(slack_box).join(Box(np.zeros(2 * count), np.full(2 * count, np.inf)))
        self._slacks, self._elastic = (
            slice(len(free), len(ends.lower) - 2 * count),
            len(ends.lower) - 2 * count,
        )
        # Each unknown after the variables is in one row, with this sign.
        self._owners = np.concatenate([self._ranged, np.arange(count), np.arange(count)])
        self._signs = np.repeat([-1.0, 1.0], [len(self._ranged) + count, count])
        below, above = (np.flatnonzero(np.isfinite(end)) for end in ends)
        self._bounded, self._ends = (
            np.concatenate([below, above]),
            np.append(ends.lower[below], ends.upper[above]),
        )
        self._inward = np.repeat([1.0, -1.0], [len(below), len(above)])
        self._is_elastic = self._bounded >= self._elastic
        self._pull = _DAMPING * sum_by(self._bounded, self._inward * ~self._is_elastic, len(ends.lower))

        slacks = _inside((numeric.values(self._point)[rows] * self._scales)[self._ranged], slack_box, margin)
        elastic = np.full(2 * count, self._barrier / self._penalty)
        self._now = self._measured(np.concatenate([self._point[free], slacks, elastic]))
        cold = np.where(self._is_elastic, self._penalty, 1.0)
        self._duals = np.minimum(self._barrier / self._now.gaps, np.maximum(cold, 10)) if is_near else cold
        self._multipliers = np.zeros(count)
        self._first_violation = max(1.0, self._now.violation)
        self._filter: list[tuple[float, float]] = []
        self._last_stretch = np.inf

    def minimize(self, deadline: Deadline) -> Floats:
        """A local minimizer, or where the violation is locally least."""
        numeric, system, size = self._numeric, self._system, len(self._system.free)
        short = flat = resets = 0
        for step in range(_MOST_STEPS):
            self._point[system.free] = self._now.unknowns[:size]
            if deadline.expired or not np.abs(self._point).max() < _FAR:
                break
            gradient, jacobian = system.derivatives(numeric.jacobian_entries(self._point), self._scales)
            pushes = np.concatenate(
                [
                    system.transposed(jacobian, self._multipliers),
                    self._signs * self._multipliers[self._owners],
                ]
            )
            if not self._lower_barrier(self._weight * gradient, pushes, is_stalled=flat >= 8):
                break
            before, flat = self._now, flat % 8
            length = self._step(self._weight * gradient, jacobian, pushes, step % 3 > 0, deadline)
            short = short + 1 if length < 1e-2 else 0
            is_flat = abs(self._now.merit - before.merit) < 1e-9 * max(1, abs(before.merit))
            flat = flat + 1 if is_flat and self._now.violation < 1e-7 else 0
            if short >= _CREEPING_STEPS and self._now.violation <= 1e-4:
                short, flat = 0, 8
            elif not length or (short >= _SHORT_STEPS and self._now.violation > 1e-4):
                if (resets := resets + 1) > _MOST_RESETS:
                    break
                short, flat = 0, 8 * (self._now.violation < 1e-6)
                if not flat:
                    self._soften(is_first=self._penalty == _HARD_PENALTY and self._last_stretch == np.inf)
        self._point[system.free] = self._now.unknowns[:size]
        return self._point

    def _measured(self, unknowns: Floats) -> _Iterate:
        system, size = self._system, len(self._system.free)
        self._point[system.free] = unknowns[:size]
        values = self._numeric.values(self._point)
        rows = self._scales * values[system.rows] - self._levels
        residuals = rows + sum_by(self._owners, self._signs * unknowns[size:], len(rows))
        gaps = self._inward * (unknowns[self._bounded] - self._ends)
        merit = self._weight * values[0] + self._penalty * unknowns[self._elastic :].sum()
        merit += self._barrier * (self._pull @ unknowns - np.log(gaps).sum())
        return _Iterate(unknowns, rows, residuals, gaps, float(np.abs(residuals).sum()), float(merit))

    def _slope(self, gradient: Floats, duals: Floats) -> Floats:
        slope = self._barrier * self._pull - sum_by(self._bounded, self._inward * duals, len(self._pull))
        slope[: len(gradient)] += gradient
        slope[self._elastic :] += self._penalty
        return slope

    def _lower_barrier(self, gradient: Floats, pushes: Floats, is_stalled: bool) -> bool:
        """Moves on once the present barrier problem is solved. False after the last one."""
        total = np.abs(self._multipliers).sum() + self._duals[~self._is_elastic].sum()
        scale = max(1.0, total / (100 * (len(gradient) + len(self._multipliers))))
        while True:
            now = self._now
            stationarity = np.abs(self._slope(gradient, self._duals) + pushes).max()
            centrality = np.abs(self._duals * now.gaps - self._barrier).max(initial=0)
            error = max(max(stationarity, centrality) / scale, np.abs(now.residuals).max(initial=0))
            if error > 10 * self._barrier and not is_stalled:
                return True
            is_stalled, stretch = False, now.unknowns[self._elastic :].max(initial=0)
            is_stretched = stretch > max(100 * self._barrier / self._penalty, 1e-9) and self._barrier < 1e-2
            if is_stretched and self._penalty <= _HARD_PENALTY:
                if stretch > 0.9 * self._last_stretch:
                    return False
                self._last_stretch, self._penalty = stretch, 100 * self._penalty
                self._barrier = max(self._barrier, min(0.01 * self._penalty * stretch, 1e3))
                self._take_up_violation()
                return True
            if self._barrier <= _LAST_BARRIER or not np.isfinite(error):
                return False
            self._barrier = max(_LAST_BARRIER, min(0.2 * self._barrier, self._barrier**1.5))
            self._filter, self._now = [], self._measured(now.unknowns)

    def _soften(self, is_first: bool) -> None:
        if is_first:
            self._penalty, self._duals = _SOFT_PENALTY, np.minimum(self._duals, _SOFT_PENALTY)
        self._multipliers = np.clip(self._multipliers, -self._penalty, self._penalty) * (not is_first)
        if self._now.violation > 1e-4:
            self._barrier = min(10 * self._barrier, 100.0)
        self._take_up_violation()

    def _take_up_violation(self) -> None:
        """Sets p and n to the minimizers of the barrier function that make every row hold."""
        unknowns, misses, ratio = (
            self._now.unknowns.copy(),
            self._now.rows.copy(),
            self._barrier / self._penalty,
        )
        misses[self._ranged] -= unknowns[self._slacks]
        both = ratio + ratio**2 / (np.hypot(ratio, misses) + np.abs(misses))
        unknowns[self._elastic :] = np.tile(both, 2) / 2 + np.maximum(np.append(misses, -misses), 0.0)
        self._filter, self._now = [], self._measured(unknowns)
        self._duals = np.where(self._is_elastic, self._barrier / self._now.gaps, self._duals)

    def _step(
        self, gradient: Floats, jacobian: Floats, pushes: Floats, expects_shift: bool, deadline: Deadline
    ) -> float:
        """Returns the length of the step, which is 0 if none is acceptable."""
        system, now, size, count = self._system, self._now, len(gradient), len(self._multipliers)
        curvature = sum_by(self._bounded, self._duals / now.gaps, len(now.unknowns))
        descent = self._slope(gradient, self._barrier / now.gaps)
        slope, softness = descent + pushes, 1 / curvature[size:]
        weights = np.zeros(self._numeric.row_count)
        weights[0], weights[system.rows] = self._weight, self._multipliers * self._scales
        hessian = self._numeric.hessian_entries(self._point, weights)
        diagonal = np.append(curvature[:size], -sum_by(self._owners, softness, count))
        if not system.factor(hessian, jacobian, diagonal, expects_shift, deadline):
            return 0.0
        eliminated = sum_by(self._owners, self._signs * slope[size:] * softness, count)
        keep = max(0.99, 1 - self._barrier)

        def direction(residuals: Floats) -> tuple[Floats, Floats, float]:
            solved = system.solve(np.append(-slope[:size], eliminated - residuals))
            rest = -(slope[size:] + self._signs * solved[size:][self._owners]) * softness
            move = np.append(solved[:size], rest)
            return move, solved[size:], _longest_step(now.gaps, self._inward * move[self._bounded], keep)

        move, turn, length = direction(now.residuals)
        fall = float(descent @ move)
        for attempt in range(25):
            deadline.spend(2 * costs.evaluation(len(self._numeric.term_row)))
            trial = self._measured(now.unknowns + length * move)
            if self._accepts(trial, length, fall):
                break
            if not attempt and trial.violation >= now.violation:
                # A second-order correction, for rows that curve away from the step.
                bent, bent_turn, bent_length = direction(length * now.residuals + trial.residuals)
                trial = self._measured(now.unknowns + bent_length * bent)
                if self._accepts(trial, length, fall):
                    move, turn, length = bent, bent_turn, bent_length
                    break
            length /= 2
        else:
            return 0.0
        change = (self._barrier - self._duals * self._inward * move[self._bounded]) / now.gaps - self._duals
        duals, centre = (
            self._duals + _longest_step(self._duals, change, keep) * change,
            self._barrier / trial.gaps,
        )
        self._duals, self._now = np.clip(duals, centre / 1e10, centre * 1e10), trial
        self._multipliers = self._multipliers + length * turn
        return length

    def _accepts(self, trial: _Iterate, length: float, fall: float) -> bool:
        """The filter of Wächter and Biegler (2006), with their constants."""
        now, noise = self._now, 1e-14 * abs(self._now.merit)
        if not (trial.violation < 1e4 * self._first_violation and np.isfinite(trial.merit)):
            return False
        if any(trial.violation >= violation and trial.merit >= merit for violation, merit in self._filter):
            return False
        is_feasible = now.violation <= 1e-4 * self._first_violation
        if is_feasible and fall < 0 and length * min(-fall, 1e100) ** 2.3 > now.violation**1.1:
            return trial.merit <= now.merit + 1e-8 * length * fall + noise
        corner = (1 - 1e-5) * now.violation, now.merit - 1e-8 * now.violation
        if is_better := trial.violation <= corner[0] or trial.merit <= corner[1] + noise:
            self._filter.append(corner)
        return is_better
