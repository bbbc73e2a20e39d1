"""A least-squares objective that came expanded. No solver has the digits to prove a long one zero."""

from __future__ import annotations

from polyrelax.conic.safe.bounds import Bound
from polyrelax.methods.squares.recognition import least_value_by_squares
from polyrelax.model import costs
from polyrelax.model.polynomial import rounded_down
from polyrelax.run.context import Context
from polyrelax.run.route import WAIT, Goal, Route, Steps

_TRIES = 4


def _steps(context: Context) -> Steps:
    findings, tried, cost = context.findings, None, 3 * costs.rewriting(context.model.terms)
    for _ in range(_TRIES):
        while findings.best is None or (
            tried is not None and findings.value > tried - max(0.5 * abs(tried), findings.tolerance)
        ):
            yield WAIT
        yield cost
        assert findings.best is not None
        tried = findings.value
        level = least_value_by_squares(context.model.problem.objective, findings.best.point.tolist())
        context.deadline.spend(cost)
        if level is not None:
            return context.prove(Bound(rounded_down(level)), "writing the objective as squares")


def _suits(context: Context) -> bool:
    objective = context.model.problem.objective
    is_quartic = objective.degree == 4 and any(
        monomial[:1] * 4 == monomial for monomial in objective.terms if monomial
    )
    return context.settings.leaves_relaxation_open and is_quartic and not context.numeric.discrete.all()


ROUTE = Route(
    name="squares",
    method="presolve",
    goal=Goal.BOUND,
    steps=_steps,
    suits=_suits,
    weight=20.0,
    is_as_written=True,
)
