"""Proves a model unbounded, by a feasible curve along which the objective falls for ever."""

from __future__ import annotations

import math

from polyrelax.model import costs
from polyrelax.run.context import Context
from polyrelax.run.route import WAIT, Goal, Route, Steps
from polyrelax.run.unbounded import look_for_curve, may_be_unbounded


def _steps(context: Context) -> Steps:
    """Tries again whenever the best value has fallen far."""
    findings = context.findings
    while may_be_unbounded(findings):
        yield 0.01 + 10 * costs.rewriting(context.model.terms)
        tried = findings.value
        look_for_curve(context)
        while not (findings.value < tried - abs(tried) or findings.value < tried == math.inf):
            yield WAIT


ROUTES = (
    Route(
        name="rays",
        method="ray",
        goal=Goal.BOUND,
        steps=_steps,
        used_by=("auto", "global", "lasserre", "local"),
        weight=lambda context: 5.0 if context.findings.is_small else 0.3,
    ),
)
