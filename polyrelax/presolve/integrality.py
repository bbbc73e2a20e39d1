"""Continuous variables that an equation makes whole."""

from __future__ import annotations

from dataclasses import replace

from polyrelax.model.polynomial import exact
from polyrelax.model.problem import Kind, Problem

_PASSES = 3


def implied_integers(problem: Problem) -> set[int]:
    """Those alone among whole variables in an equation, with a coefficient that divides all its numbers."""
    whole = {index for index, variable in enumerate(problem.variables) if variable.is_discrete}
    found: set[int] = set()
    rows = [row for row in problem.constraints if row.is_equality and not row.is_rounded] if whole else []
    for _ in range(_PASSES):
        count = len(found)
        for row in rows:
            others = [m for m in row.body.terms if not whole.issuperset(m)]
            if len(others) == 1 and len(others[0]) == 1:
                divisor = exact(row.body.terms[others[0]])
                if all(exact(number) % divisor == 0 for number in (row.lower, *row.body.terms.values())):
                    whole.add(others[0][0])
                    found.add(others[0][0])
        if len(found) == count:
            break
    return found


def with_whole_factors(problem: Problem) -> Problem:
    """Declares them integer where they make up a product, as in trim loss. It can then be made linear."""
    implied = implied_integers(problem)
    monomials = (m for p in problem.polynomials() for m in p.terms if len(m) > 1) if implied else ()
    if not (whole := {v for m in monomials if m[0] != m[-1] and implied.issuperset(m) for v in m}):
        return problem
    variables = (
        replace(own, kind=Kind.INTEGER) if at in whole else own for at, own in enumerate(problem.variables)
    )
    return replace(problem, variables=tuple(variables))
