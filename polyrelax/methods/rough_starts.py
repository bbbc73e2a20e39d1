"""Many rough solves, from soft to stiff. Only one that promises a better point gets a Newton solve."""

from __future__ import annotations

import math
from itertools import count

from polyrelax.local.lagrangian import ROUGH, AugmentedLagrangian
from polyrelax.model import costs
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import random_start, shaken_start

# Powers of 10. Which first penalty finds the deepest minima differs by model, so the best one is kept.
_FIRST_PENALTIES, _PENALTIES = (0.7, -0.7, 2.0), (-1.5, 2.5)
# It gives up after this many solves in a row that ended far from feasible, once there is a point.
_TRIES = 5
# Where one takes more work than this, Newton steps get there sooner. Equations make it converge slowly.
_QUICK, _QUICK_WITH_EQUATIONS = 0.4, 0.06
# A rough value may be this far off, as a share of the value.
_ROUGHNESS = 5e-3


def _most_work(context: Context) -> float:
    terms = context.model.terms
    step = costs.lagrangian_step(terms, terms * context.model.degree // 2, context.numeric.size)
    return ROUGH.rounds * ROUGH.steps * step


def _steps(context: Context) -> Steps:
    findings, generator = context.findings, context.generator
    yield 0.05 + _most_work(context) / 3
    solver, refiner = AugmentedLagrangian(context.numeric), Refiner(context)
    lowest, favourite, failures, tried = math.inf, 0.0, 0, list[float]()
    for turn in count():
        if turn < len(_FIRST_PENALTIES):
            power = _FIRST_PENALTIES[turn]
        else:
            power = generator.normal(favourite, 0.3) if turn % 3 else generator.uniform(*_PENALTIES)
        start = shaken_start(context) if turn > 2 and turn % 2 else random_start(context)
        cutoff = findings.value + _ROUGHNESS * abs(findings.value)
        end = solver.estimate(start, 10**power, cutoff, context.deadline)
        failures = 0 if end.is_nearly_feasible else failures + 1
        if failures >= _TRIES and findings.best is not None:
            return
        if end.is_nearly_feasible and end.value < lowest:
            lowest, favourite = end.value, power
        # Each solve that gained nothing halves the benefit of the doubt.
        margin = _ROUGHNESS * abs(end.value) * 0.5 ** len(tried)
        is_new = all(abs(end.value - value) > findings.tolerance for value in tried)
        if end.is_nearly_feasible and end.value - margin < findings.value - findings.tolerance and is_new:
            before = findings.value
            # A repair is far quicker than the Newton solve, which may not end in time.
            context.offer(end.point)
            refiner.complete(end.point, is_near=True)
            tried = [] if findings.value < before - findings.tolerance else [*tried, end.value]
        yield 0.0


def _suits(context: Context) -> bool:
    numeric = context.numeric
    is_continuous = context.settings.polish and not numeric.discrete.any()
    limit = _QUICK_WITH_EQUATIONS if (numeric.sides.width == 0).mean() > 0.25 else _QUICK
    return is_continuous and numeric.row_count > 2 and _most_work(context) <= limit


ROUTES = (
    Route(
        name="rough starts",
        method="local",
        goal=Goal.POINTS,
        steps=_steps,
        suits=_suits,
        weight=0.6,
        is_endless=True,
        runs_aside=True,
    ),
)
