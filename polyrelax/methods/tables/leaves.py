"""Judges the points that an enumeration in doubles cannot rule out, so that its rounding loses none."""

from __future__ import annotations

import math
from fractions import Fraction

from polyrelax.conic.safe.bounds import Bound
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.check import exact_misses
from polyrelax.model.polynomial import rounded_down
from polyrelax.run.context import Context


class Leaves:
    """Values in doubles are off by `error` at most. Where that matters, they are worked out exactly."""

    def __init__(self, context: Context, error: float) -> None:
        self._context, self.error, self._least = context, error, math.inf

    @property
    def _target(self) -> float:
        """The bound that will be proved."""
        context = self._context
        best = min(self._least, context.findings.value, context.outside_value, context.model.cutoff)
        if best == math.inf:
            return best
        slack = min(0.5 * context.settings.tolerance(best), 3 * self.error + 1e-13 * abs(best))
        return context.model.grid.threshold(best - slack)

    @property
    def level(self) -> float:
        """A point whose value in doubles is this or more need not be looked at."""
        return self._target + self.error

    def take(self, point: Floats, value: float) -> None:
        context = self._context
        if len(context.numeric.exact_rows) and exact_misses(context.numeric, point).any():
            context.deadline.spend(costs.check(context.model.terms))
            return
        if self.error < 0.01 * context.settings.tolerance(value):
            least = value - self.error
        else:
            exactly = context.model.problem.objective.exactly()
            # An end of a continuous variable may stand for a number that is no double.
            variables = zip(context.model.problem.variables, point.tolist(), strict=True)
            ends = [
                Fraction(x if v.is_discrete else v.lower if x == float(v.lower) else v.upper)
                for v, x in variables
            ]
            least = rounded_down(exactly.evaluate(ends))
            context.deadline.spend(3 * costs.rewriting(context.model.terms))
        if least <= self._least:
            self._least = least
            context.offer(point)

    def prove(self, how: str, unseen: float = math.inf) -> None:
        """`unseen` is a bound in doubles on the points that are still to come."""
        self._context.prove(Bound(min(self._target, unseen - self.error)), how)
