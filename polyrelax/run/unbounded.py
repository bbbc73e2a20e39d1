"""Looks for a curve that proves the model unbounded, and tells the findings of it."""

from __future__ import annotations

from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem
from polyrelax.run.context import Context
from polyrelax.run.curves import Curve, describe_curve, find_falling_curve
from polyrelax.run.findings import Findings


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
        report_curve(context, problem, curve)


def report_curve(context: Context, problem: Problem, curve: Curve) -> None:
    findings = context.findings
    if findings.algebraic_judge is not None and not findings.algebraic_judge.is_defined_along(curve):
        return
    findings.deciding_method, shown = "ray", curve[: len(findings.given.own_names)]
    findings.unboundedness_proof = (
        f"The objective improves without limit along {describe_curve(problem, shown)}, "
        "which is feasible for all large whole t."
    )
