"""Checks on the parts of a problem that is built in Python."""

from __future__ import annotations

import math
from fractions import Fraction

from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind, Sense, Variable
from polyrelax.model.settings import require_choice

SEMICONTINUOUS, COMPLEX = "semicontinuous", "complex"
_SENSES = {
    f"{stem}{ending}": sense
    for stem, sense in (("min", Sense.MINIMIZE), ("max", Sense.MAXIMIZE))
    for ending in ("imize", "imise", "")
}


def sense_named(name: str) -> Sense:
    require_choice("sense", str(name).lower(), _SENSES)
    return _SENSES[str(name).lower()]


def checked_number(number: Number) -> Number:
    if not -MAX_MAGNITUDE <= number <= MAX_MAGNITUDE:
        raise ModelError(f"numbers must be finite and at most {MAX_MAGNITUDE:g} in size")
    return number


def require_interval(what: str, lower: Number, upper: Number) -> None:
    if not lower <= upper or lower == math.inf or upper == -math.inf:
        lower, upper = (float(end) if isinstance(end, Fraction) else end for end in (lower, upper))
        raise ModelError(f"{what} has the lower bound {lower} and the upper bound {upper}")


def declare(name: str, lower: Number, upper: Number, kind: str) -> Variable:
    """The caller adds what makes a variable semi-continuous."""
    require_choice("kind", kind, [*map(str, Kind), SEMICONTINUOUS])
    variable = Variable(name, lower, upper, Kind.REAL if kind == SEMICONTINUOUS else Kind(kind))
    require_interval(f"variable '{name}'", variable.lower, variable.upper)
    return variable
