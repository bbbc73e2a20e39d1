"""Solves a polynomial in free variables along its own axes: the linear factors of its highest part.

That part vanishes on their zeros, which leaves the hierarchy's dual no interior, and so no safe bound. With
the factors as variables, the Newton polytope removes the monomials that are to blame.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from polyrelax.model.polynomial import Polynomial, exact
from polyrelax.model.problem import Problem
from polyrelax.run.context import Context
from polyrelax.run.curves import composed
from polyrelax.run.nested import solve_nested
from polyrelax.run.route import Goal, Route, Steps

_MOST_VARIABLES, _HIGHEST_DEGREE = 4, 12
# Most such models are solved before this much work, and so never load SymPy.
_FIRST_WORK = 0.02
_MOST_WORK = 1.5


def along_its_axes(problem: Problem) -> Problem | None:
    """The same values in other coordinates, if the highest part has as many linear factors as variables."""
    import sympy

    size, degree = len(problem.variables), problem.degree
    symbols = sympy.symbols(f"x:{size}")
    highest = {
        tuple(map(monomial.count, range(size))): sympy.Rational(exact(coefficient))
        for monomial, coefficient in problem.objective.terms.items()
        if len(monomial) == degree
    }
    factors = [f for f, _ in sympy.Poly.from_dict(highest, symbols).factor_list()[1] if f.total_degree() == 1]
    forms = sympy.Matrix([[factor.coeff_monomial(symbol) for symbol in symbols] for factor in factors])
    if len(factors) != size or not forms.det():
        return None
    old = [
        Polynomial({(k,): Fraction(entry.p, entry.q) for k, entry in enumerate(line) if entry})
        for line in forms.inv().tolist()
    ]
    return replace(problem, objective=composed(problem.objective, old), start={})


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    yield _FIRST_WORK
    if (turned := along_its_axes(context.model.problem)) is None:
        return
    if context.schedule is not None:
        context.schedule.take_over(context)
    routes = (route for route in ROUTES if route.name in ("presolve", "first starts", "lasserre"))
    yield from solve_nested(
        context.after(_MOST_WORK), turned, routes, "the lasserre relaxation, in other coordinates"
    )


def _suits(context: Context) -> bool:
    numeric, model = context.numeric, context.model
    is_free = (numeric.box.lower == -float("inf")).all() and (numeric.box.upper == float("inf")).all()
    is_few = 1 < numeric.size <= _MOST_VARIABLES and 2 < model.degree <= _HIGHEST_DEGREE
    if not (is_free and is_few) or numeric.row_count > 1 or numeric.discrete.any():
        return False
    highest = sum(len(monomial) == model.degree for monomial in numeric.monomial_list)
    return context.settings.relaxation is None and highest > 1


ROUTES = (
    Route(
        name="own axes",
        method="lasserre",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        weight=10.0,
        is_nesting=True,
    ),
)
