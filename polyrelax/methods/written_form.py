"""Solves the model with a variable for each written factor, where that may beat the expansion."""

from __future__ import annotations

from polyrelax.model import costs
from polyrelax.presolve.written import has_factors, with_factors
from polyrelax.run.context import Context
from polyrelax.run.nested import solve_nested
from polyrelax.run.route import Goal, Route, Steps

# Unless it is small, it must have this many times fewer terms, or that many and a lower degree.
_SMALLER, _SMALLER_IF_LOWER = 3.0, 1.5
_FIRST_WORK = 0.05


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    yield _FIRST_WORK + costs.rewriting(context.model.terms)
    steps, terms = with_factors(context.model.problem), context.model.terms
    lifted = steps.problem
    is_lower = lifted.degree < context.model.degree and _SMALLER_IF_LOWER * lifted.term_count <= terms
    if is_lower or _SMALLER * lifted.term_count <= terms or lifted.is_small:
        context.findings.tell(f"as written: {len(lifted.variables)} variables, {lifted.term_count} terms")
        yield from solve_nested(
            context, lifted, ROUTES, "a search on the model as written", steps.restore, steps.reduce
        )


def _suits(context: Context) -> bool:
    """A quadratic's factors are linear, and its convex parts are found from the expansion."""
    settings = context.settings
    return (
        settings.leaves_relaxation_open
        and not settings.checkpoint
        and has_factors(context.model.problem)
        and context.model.degree > 2
    )


ROUTES = (
    Route(
        name="written form",
        method="global",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        is_as_written=True,
        is_nesting=True,
    ),
)
