"""The tightest box that intervals and growth arguments give, and a problem restricted to it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Kind, Problem, Variable
from polyrelax.presolve.growth import enclose
from polyrelax.presolve.polyhedron import enclose_polyhedron
from polyrelax.presolve.propagation import by_quotients, tighten

_GROWTH_ROUNDS = 3
_POLYHEDRON_WORK = 0.15


def feasible_box(
    numeric: NumericProblem, cutoff: float = math.inf, deadline: Deadline | None = None
) -> Box | None:
    """Holds every feasible point of a minimization that is no worse than `cutoff`. None if there is none."""
    box = tighten(numeric, numeric.box, cutoff)
    for _ in range(_GROWTH_ROUNDS):
        if box is None or box.is_finite:
            break
        endless = np.isinf(box.magnitude)
        table = numeric.monomials
        degrees = table.degrees
        curved = np.bincount(table.owner, table.exponent * endless[table.variable], len(table)) > 1
        for row in np.unique(numeric.term_row[curved[numeric.term_monomial]]).tolist()[:200]:
            if row == 0:
                box = enclose(numeric.problem.objective, cutoff, box)
            else:
                constraint = numeric.problem.constraints[row - 1]
                box = enclose(constraint.body, float(constraint.upper), box)
                box = enclose(-constraint.body, -float(constraint.lower), box)
        box = by_quotients(numeric, box, cutoff)
        # Bounds by LP are worth their cost for the factors of products, and for all of a small model.
        is_wanted = (
            numeric.problem.is_small or np.isinf(box.width[table.variable[degrees[table.owner] > 1]]).any()
        )
        if is_wanted:
            box = enclose_polyhedron(numeric, box, (deadline or Deadline()).after(_POLYHEDRON_WORK))
        box = tighten(numeric, box, cutoff)
        if box is not None and (np.isinf(box.magnitude) == endless).all():
            break
    return box


def restricted(problem: Problem, box: Box) -> Problem:
    """Takes over the bounds of `box` that are clearly tighter. An integer in [0, 1] becomes binary."""
    variables = (
        _narrowed(variable, lower, upper)
        for variable, lower, upper in zip(
            problem.variables, box.lower.tolist(), box.upper.tolist(), strict=True
        )
    )
    return replace(problem, variables=tuple(variables))


def _narrowed(variable: Variable, lower: float, upper: float) -> Variable:
    if variable.kind is not Kind.INTEGER and (lower, upper) == (variable.lower, variable.upper):
        return variable
    if variable.is_discrete:
        is_binary = variable.kind is Kind.INTEGER and lower >= 0 and upper <= 1
        low, high = max(lower, variable.lower), min(upper, variable.upper)
        return replace(variable, lower=low, upper=high, kind=Kind.BINARY if is_binary else variable.kind)
    if lower == upper and lower in (variable.lower, variable.upper):
        return replace(variable, lower=lower, upper=upper)
    # A derived bound touches the feasible set where a constraint does, which makes optima degenerate.
    width = upper - lower if math.isfinite(upper - lower) else 0.0
    lower -= 1e-6 * width + 1e-9 * abs(lower)
    upper += 1e-6 * width + 1e-9 * abs(upper)
    if lower <= variable.lower and upper >= variable.upper:
        return variable
    return Variable(variable.name, max(variable.lower, lower), min(variable.upper, upper))
