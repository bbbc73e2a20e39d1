"""Ever slower coolings, from random points and from the best one."""

from __future__ import annotations

from itertools import count

import numpy as np

from polyrelax.local.discrete import round_point
from polyrelax.methods.annealing.coolings import Annealer
from polyrelax.model import costs
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import random_start

_FIRST_SWEEPS, _MOST_SWEEPS, _GROWTH = 4, 4000, 1.35
# Starting temperatures, as shares of a typical move's cost. The low ones keep much of the best point.
_HEATS = (0.6, 0.12, 0.6, 0.06)
# With continuous variables, it gives up after this many coolings that found no feasible point.
_TRIES = 3


def _steps(context: Context) -> Steps:
    numeric, sweeps, failures = context.numeric, float(_FIRST_SWEEPS), 0
    yield 5e-3 + costs.assembly(context.model.terms * context.model.degree)
    annealer, refiner, box = Annealer(numeric), Refiner(context), numeric.box
    context.deadline.spend(costs.assembly(context.model.terms * context.model.degree / 2))
    for turn in count():
        heat, start = _HEATS[turn % len(_HEATS)], context.incumbent()
        if start is None or (heat == _HEATS[0] and numeric.row_count == 1):
            start = random_start(context)
            start = round_point(numeric, start, box, context.deadline) if numeric.discrete.any() else start
        point = annealer.cool(start, box, round(sweeps), heat, context.generator, context.deadline)
        candidate, sweeps = context.offer(point), min(_GROWTH * sweeps, _MOST_SWEEPS)
        if not numeric.discrete.all():
            failures = 0 if candidate.is_feasible else failures + 1
            if failures == _TRIES:
                return
            if numeric.row_count > 1 and candidate is context.findings.best:
                refiner.complete(point, is_near=True)
        yield 0.0


def _suits(context: Context) -> bool:
    """A continuous variable must have two ends, and be in no power and no equation."""
    numeric, table = context.numeric, context.numeric.monomials
    (rows, columns), (lower, upper) = numeric.jacobian_pattern, numeric.sides
    is_tied = np.isinf(numeric.box.width)
    is_tied[table.variable[table.exponent > 1]] = is_tied[columns[(lower == upper)[rows]]] = True
    has_steps = numeric.discrete.any() or numeric.row_count == 1
    return bool(context.settings.polish and has_steps and not (is_tied & ~numeric.discrete).any())


ROUTE = Route(
    name="annealing",
    method="local",
    goal=Goal.POINTS,
    steps=_steps,
    suits=_suits,
    weight=lambda context: 1.0 if context.findings.is_small or context.model.is_convex else 3.0,
    is_endless=True,
    runs_aside=True,
)
