"""Solves the model with a variable for each written factor, where that may beat the expansion."""

from __future__ import annotations

import math

from polyrelax.model import costs
from polyrelax.model.problem import Constraint
from polyrelax.presolve.written import has_factors, with_factors
from polyrelax.run.context import Context
from polyrelax.run.nested import solve_nested
from polyrelax.run.route import Goal, Route, Steps

# Unless it is small, it must have this many times fewer terms, or that many and a lower degree.
_SMALLER, _SMALLER_IF_LOWER = 3.0, 1.5
_FIRST_WORK = 0.05
# With more variables, no tree closes the gap of a packing.
_MOST_PACKED = 100
_PACKING_ROUTES = ("presolve", "lp tree", "tightening lp tree")


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    yield _FIRST_WORK + costs.rewriting(context.model.terms)
    steps, terms = with_factors(context.model.problem), context.model.terms
    lifted = steps.problem
    is_lower = lifted.degree < context.model.degree and _SMALLER_IF_LOWER * lifted.term_count <= terms
    is_packing = context.model.degree == 2 and len(lifted.variables) <= _MOST_PACKED
    if is_packing or is_lower or _SMALLER * lifted.term_count <= terms or lifted.is_small:
        context.findings.tell(f"as written: {len(lifted.variables)} variables, {lifted.term_count} terms")
        # Points of a packing are found as well without the differences.
        routes = [route for route in ROUTES if not is_packing or route.name in _PACKING_ROUTES]
        yield from solve_nested(
            context, lifted, routes, "a search on the model as written", steps.restore, steps.reduce
        )


def _keeps_apart(row: Constraint) -> bool:
    """Whether it holds squares of sums from below, as in (x - u)^2 + (y - v)^2 >= 1.

    A tree should branch on such a difference, which decides on which side of each other two items lie.
    """
    products = row.body.written.products if row.body.written else ()
    return any(
        (row.lower > -math.inf if coefficient > 0 else row.upper < math.inf) and sums[0][0] == sums[-1][0]
        for coefficient, monomial, sums in products
        if not monomial and sum(power for _, power in sums) == 2
    )


def _suits(context: Context) -> bool:
    """A quadratic's factors are linear, and its convex parts are found from the expansion."""
    settings, problem = context.settings, context.model.problem
    if not settings.leaves_relaxation_open or settings.checkpoint or not has_factors(problem):
        return False
    return context.model.degree > 2 or any(
        _keeps_apart(row) for row in problem.constraints if not row.is_equality
    )


ROUTES = (
    Route(
        name="written form",
        method="global",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        weight=lambda context: 10.0 if context.model.degree == 2 else 1.0,
        is_as_written=True,
        is_nesting=True,
    ),
)
