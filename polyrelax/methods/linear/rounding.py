"""Rounds the root LP's solution, and solves for the continuous variables. No MILP has to start for that."""

from __future__ import annotations

import numpy as np

from polyrelax.local.discrete import round_point
from polyrelax.methods.linear.root import linear_root, set_up_cost
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps


def _steps(context: Context) -> Steps:
    yield set_up_cost(context)
    if (relaxed := (yield from linear_root(context)).primal) is None:
        return
    numeric, refiner, before = context.numeric, Refiner(context), np.zeros(0)
    start = numeric.box.clip(relaxed[: numeric.size])
    for is_upward in (True, False):
        yield 0.0
        rounded = round_point(numeric, start, numeric.box, context.deadline, is_upward)
        if not np.array_equal(rounded, before):
            refiner.complete(before := rounded, is_near=True)


def _suits(context: Context) -> bool:
    discrete, is_large = context.numeric.discrete, not context.findings.is_small
    is_mixed = bool(discrete.any() and not discrete.all())
    return context.settings.polish and is_large and is_mixed and context.numeric.row_count > 1


ROUTE = Route(name="rounding", method="local", goal=Goal.POINTS, steps=_steps, suits=_suits, weight=3.0)
