"""Sequential penalized relaxation (Conic, Algorithm 1; Parabolic II, 3.2).

A round minimizes the relaxed objective plus eta * (tr X - 2 c'x + c'c) around a centre c, and its x is
the next centre. Once eta is large enough, X = xx', so x is feasible, and the objective does not rise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from polyrelax.conic.program import Outcome
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.relax import Relaxation

_TIGHT_TRACE = 1e-7
_STOPPING_GAIN = 1e-4
_TRIAL_ROUNDS = 10
_LADDER_REACH = 36
_MOST_ROUNDS = 5000
# Once an eta works, the search for a smaller one ends after this much work.
_ETA_WORK = 15.0


@dataclass(frozen=True)
class Round:
    """`excess` is tr(X - xx'), and `objective` the relaxed objective without the penalty."""

    number: int
    eta: float
    point: Floats
    excess: float
    objective: float
    is_tight: bool

    @property
    def merit(self) -> float:
        """What a plain round never raises."""
        return self.objective + self.eta * self.excess


def ladder(step: int) -> float:
    """..., 0.5, 1, 2, 5, 10, ..., with 1 at step 0."""
    return float(f"{(1, 2, 5)[step % 3]}e{step // 3}")


class Penalization:
    """`observe` sees each round and says whether its point is feasible."""

    def __init__(
        self,
        relaxation: Relaxation,
        solver: ConeSolver,
        deadline: Deadline,
        observe: Callable[[Round], bool],
        generator: np.random.Generator,
    ) -> None:
        self._generator, self._primal = generator, np.zeros(0)
        self._relaxation, self._solver, self._deadline, self._observe = relaxation, solver, deadline, observe
        self._variables, self._squares = relaxation.squares()
        self._infeasible = False

    def run(self, start: Floats, eta: float | None, rounds: int | None, momentum: float) -> Round | None:
        """Chooses eta if none is given. With `rounds`, the paper's stopping rule gives way to that count.

        With `momentum`, the centre runs ahead along the last move (Parabolic II, 2.3). A round that this
        makes worse is dropped, and the next one is plain.
        """
        if eta is not None:
            last = self.step(start, eta, 1)
        else:
            last = self._choose_eta(start, min(_TRIAL_ROUNDS, rounds or _TRIAL_ROUNDS))
        if last is None:
            return None
        move, streak = np.zeros_like(start), 0
        for number in range(last.number + 1, (rounds or _MOST_ROUNDS) + 1):
            push = min(momentum, streak / (streak + 1))
            if (current := self.step(last.point + push * move, last.eta, number)) is None:
                break
            if push and (current.merit > last.merit or last.is_tight > current.is_tight):
                streak = 0
                continue
            gain = last.objective - current.objective
            # A large constant in the objective would hide every gain.
            size = min(abs(current.objective), abs(current.objective - self._relaxation.program.offset))
            converged = last.is_tight and current.is_tight and gain <= _STOPPING_GAIN * size
            finished = _stands_still(last.point, current.point) or (converged and not rounds)
            move, streak, last = current.point - last.point, 0 if finished else streak + 1, current
            if finished and not push:
                break
        return last

    def step(self, centre: Floats, eta: float, number: int) -> Round | None:
        """None if time is up, or the penalized relaxation has no solution."""
        if self._deadline.expired or self._infeasible:
            return None
        program = self._relaxation.program
        cost = program.cost.copy()
        cost[self._squares] += eta
        cost[self._variables] -= 2 * eta * centre[self._variables]
        solution = self._solver.solve(self._deadline, cost)
        self._infeasible = solution.outcome is Outcome.INFEASIBLE
        if not solution.has_point or self._deadline.expired:
            return None
        point, self._primal = self._relaxation.point(solution.primal), solution.primal
        norm = float(point[self._variables] @ point[self._variables])
        excess = float(solution.primal[self._squares].sum()) - norm
        objective = float(program.cost @ solution.primal) + program.offset
        if excess < -1e-3 * max(1.0, norm):
            # No solution has a negative trace, so the solver has failed.
            return None
        tight = excess < _TIGHT_TRACE
        feasible = self._observe(Round(number, eta, point, excess, objective, tight))
        # The solver's own error can keep the trace above the paper's threshold.
        tight = tight or (feasible and excess < 100 * _TIGHT_TRACE * max(1.0, norm))
        return Round(number, eta, point, excess, objective, tight)

    def _trial(self, start: Floats, eta: float, rounds: int) -> Round | None:
        """The first tight round, if one comes soon enough."""
        centre, excess = start, math.inf
        for number in range(1, rounds + 1):
            current = self.step(centre, eta, number)
            if current is None or current.is_tight:
                return current
            # Give up if even twice the present pace would not bring the trace to zero in time.
            hopeless = number > 2 and current.excess > 2 * (rounds - number) * (excess - current.excess)
            is_stuck = _stands_still(centre, current.point, 1e-4)
            if is_stuck and number == 1:
                # A symmetric start is a fixed point at every eta.
                noise = self._generator.standard_normal(len(centre))
                centre = (
                    current.point
                    + np.sqrt(np.maximum(self._relaxation.distribution(self._primal).variance, 0.0)) * noise
                )
                continue
            if hopeless or is_stuck:
                break
            centre, excess = current.point, current.excess
        return None

    def _choose_eta(self, start: Floats, rounds: int) -> Round | None:
        """The smallest eta on the ladder that is soon tight: by doubling strides, then by bisection."""
        first = step = round(3 * math.log10(self._first_guess()))
        fails: int | None = None
        works: int | None = None
        best = None
        stride, until = 1, self._deadline.spent + _ETA_WORK
        while abs(step - first) <= _LADDER_REACH and not (self._deadline.expired or self._infeasible):
            if best is not None and self._deadline.spent > until:
                break
            if (tight := self._trial(start, ladder(step), rounds)) is not None:
                works, best = step, tight
            else:
                fails = step
            if works is not None and fails is not None:
                if works - fails == 1:
                    break
                step = (works + fails + 1) // 2
            else:
                step += stride if works is None else -stride
                stride = min(2 * stride, 6)
                if step < first - 12:
                    break
        return best

    def _first_guess(self) -> float:
        """The largest row sum of the objective's matrix, above which the penalized one is dominant."""
        lifting = self._relaxation.lifting
        first, second = np.divmod(self._relaxation.keys, lifting.order)
        weights = np.abs(self._relaxation.program.cost) / 2
        sums = np.bincount(first, weights, lifting.order) + np.bincount(second, weights, lifting.order)
        return float(sums[1:].max(initial=0)) or 1.0


def _stands_still(before: Floats, after: Floats, tolerance: float = 1e-7) -> bool:
    return bool(np.abs(after - before).max(initial=0) <= tolerance * max(1.0, np.abs(after).max(initial=0)))
