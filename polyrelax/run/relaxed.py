"""Passes on to the findings what the solution of a conic relaxation proves."""

from __future__ import annotations

import math

from polyrelax.conic.program import ConeProgram, Outcome, Solution
from polyrelax.conic.safe.bounds import Bound
from polyrelax.conic.safe.cancellation import confirmed_bound
from polyrelax.conic.safe.rays import ray_kind
from polyrelax.model import costs
from polyrelax.run.context import Context


def report(context: Context, program: ConeProgram, solution: Solution, how: str) -> Bound | None:
    """Gives the findings whatever a relaxation's solution proves."""
    if context.findings.is_settled and not program.ranges.is_finite:
        # The repair of its dual could take longer than the whole search did.
        return None
    if solution.outcome is Outcome.INFEASIBLE and (kind := ray_kind(program, solution.dual)):
        context.prove(Bound(math.inf, kind), f"a checked dual ray of {how}")
    if (bound := confirmed_bound(program, solution)) is not None:
        context.prove(bound, how)
    context.deadline.spend(
        costs.correction(
            program.cones.semidefinite,
            program.matrix.nnz,
            program.ranges.is_finite,
            bound is None and solution.has_point,
        )
    )
    return bound


def has_served(context: Context, program: ConeProgram, partial: Solution, how: str) -> bool:
    """Reports a solver's progress. More is useless once it proves the point, or plainly never will."""
    findings, bound = context.findings, report(context, program, partial, how)
    if findings.is_settled or bound is None or findings.best is None:
        return findings.is_settled
    gap = findings.value - (value := program.value(partial.primal))
    return gap > 3 * findings.tolerance and abs(value - bound.value) < 0.01 * gap
