"""Keeps a derived row valid when the last digits of the rounded numbers behind it move.

Intervals pad each row by a share of its terms, which covers those digits until constants cancel.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from polyrelax.model.precision import ROUNDED_DIGITS, Number, Rounded, as_rounded, error_of, may_be_zero
from polyrelax.model.problem import Constraint, Problem, Variable

_COVERED = 2e-12
# In the expansion of a power, errors cancel with the terms, so their sum would far overstate the doubt.
_MOST_IN_A_POWER = 1e-10


def has_cancelled(number: Number) -> bool:
    """Whether its error is more than the padding of intervals covers."""
    return type(number) is Rounded and number.error > _COVERED * abs(float(number))


def loosened(row: Constraint) -> Constraint:
    """A side in which rounded numbers have cancelled moves outward by its error."""

    def ceiling(side: Number) -> Number:
        if not (isinstance(side, Rounded) and has_cancelled(side)):
            return side
        move = side.error
        if row.body.degree > 1:
            move = min(move, _MOST_IN_A_POWER * min(abs(float(c)) for c in row.body.terms.values()))
        moved = Fraction(side) + Fraction(move)
        return as_rounded(max(moved, Fraction(0)) if may_be_zero(side) else moved)

    if not (has_cancelled(row.lower) or has_cancelled(row.upper)):
        return row
    return replace(row, lower=-ceiling(-row.lower), upper=ceiling(row.upper))


def with_loose_bounds(variable: Variable) -> Variable:
    """The same for the bounds of a continuous variable."""

    def ceiling(end: Number) -> Number:
        is_moved = isinstance(end, Rounded) and has_cancelled(end)
        return as_rounded(Fraction(end) + Fraction(error_of(end))) if is_moved else end

    if variable.is_discrete or not (has_cancelled(variable.lower) or has_cancelled(variable.upper)):
        return variable
    return replace(variable, lower=-ceiling(-variable.lower), upper=ceiling(variable.upper))


def loosened_problem(problem: Problem) -> Problem:
    variables, rows = map(with_loose_bounds, problem.variables), map(loosened, problem.constraints)
    return replace(problem, variables=tuple(variables), constraints=tuple(rows))


def with_short_sides(problem: Problem) -> Problem:
    """A file cannot say that 2.9999999999999556 may be 3, so it gets the shortest side within the error."""

    def shortest(side: Number) -> Number:
        if not has_cancelled(side):
            return side
        decimals = (Fraction(f"{float(side):.{digits}e}") for digits in range(ROUNDED_DIGITS))
        return next(
            (own for own in (Fraction(0), *decimals) if abs(float(own - side)) <= error_of(side)), side
        )

    rows = (
        replace(row, lower=shortest(row.lower), upper=shortest(row.upper))
        if (has_cancelled(row.lower) or has_cancelled(row.upper)) and row.body.degree == 1
        else row
        for row in problem.constraints
    )
    return replace(problem, constraints=tuple(rows))
