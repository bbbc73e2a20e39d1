"""Proves a model unbounded, by a feasible curve along which the objective falls for ever."""

from __future__ import annotations

import math

from polyrelax.model import costs
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem
from polyrelax.run.context import Context
from polyrelax.run.curves import Curve, describe_curve, find_falling_curve
from polyrelax.run.findings import Findings
from polyrelax.run.route import WAIT, Goal, Route, Steps


def may_be_unbounded(findings: Findings) -> bool:
    """A numerical bound does not rule it out, and gives way to a curve."""
    is_decided = findings.infeasibility_proof or findings.unboundedness_proof
    return not (findings.has_safe_bound or is_decided or findings.numeric.box.is_finite)


def look_for_curve(context: Context) -> None:
    findings = context.findings
    if not may_be_unbounded(findings):
        return
    problem = findings.problem.as_minimization()
    points = [*(candidate.point for candidate in findings.minimizers[:1]), *list(findings.last_points)[-3:]]
    if curve := find_falling_curve(NumericProblem(problem), points, context.generator, context.deadline):
        report(context, problem, curve)


def report(context: Context, problem: Problem, curve: Curve) -> None:
    findings = context.findings
    if findings.stated is not None and not findings.stated.is_defined_along(curve):
        return
    findings.deciding_method, shown = "ray", curve[: len(findings.given.own_names)]
    findings.unboundedness_proof = (
        f"The objective improves without limit along {describe_curve(problem, shown)}, "
        "which is feasible for all large whole t."
    )


def _steps(context: Context) -> Steps:
    """Tries again whenever the best value has fallen far."""
    findings = context.findings
    while may_be_unbounded(findings):
        yield 0.01 + 10 * costs.rewriting(context.model.terms)
        tried = findings.value
        look_for_curve(context)
        while not (findings.value < tried - abs(tried) or findings.value < tried == math.inf):
            yield WAIT


ROUTE = Route(
    name="rays",
    method="ray",
    goal=Goal.BOUND,
    steps=_steps,
    used_by=("auto", "global", "lasserre", "local"),
    weight=lambda context: 5.0 if context.findings.is_small else 0.3,
)
