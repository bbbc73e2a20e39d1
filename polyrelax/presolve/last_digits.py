"""Keeps a derived row valid when the last digits of the rounded numbers behind it move.

Intervals pad each row by a share of its terms, which covers those digits until constants cancel.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from polyrelax.model.precision import Number, Rounded, as_rounded, may_be_zero
from polyrelax.model.problem import Constraint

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
