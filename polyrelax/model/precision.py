"""The one number system of a model: rationals, of which those that were rounded before we saw them know it.

A number is rounded if it is an irrational constant, or has 15 digits or more, as a program writes 1/3.
Arithmetic on it is exact too, and its result is rounded in turn, so a derived row inherits the mark.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from fractions import Fraction

from polyrelax.model.rationals import Rational as Rational
from polyrelax.model.rationals import Rounded as Rounded
from polyrelax.model.rationals import inverse as inverse
from polyrelax.model.rationals import ratio as ratio
from polyrelax.model.rationals import rounded, size

# In a model, a float is an infinite end, or stands for its binary value.
Number = int | Fraction | float

ROUNDED_DIGITS = 15
# The share of a rounded number that its last digits may be off by: a unit in the fifteenth digit.
LAST_DIGITS = 1e-14
_LONG = 10 ** (ROUNDED_DIGITS - 1)


def error_of(number: Number) -> float:
    """How far the number that was meant may lie from this one."""
    if type(number) is Rounded:
        return number.error
    return error_of(from_binary(number)) if type(number) is float and math.isfinite(number) else 0.0


def may_be_zero(number: Number) -> bool:
    """Whether it is what is left of rounded numbers that cancel."""
    return type(number) is Rounded and abs(float(number)) <= number.error


def as_rounded(number: Number, error: float = 0.0) -> Rounded:
    """Marks a value as rounded in its last digits, and as off by `error` besides."""
    top, bottom = number.as_integer_ratio()
    return rounded(top, bottom, error + LAST_DIGITS * size(top, bottom))


def from_digits(digits: int, exponent: int) -> Rational:
    """digits * 10^exponent. Zeros at the end are not counted among its digits."""
    top, bottom = (digits * 10**exponent, 1) if exponent >= 0 else (digits, 10**-exponent)
    while not -_LONG < digits < _LONG:
        if digits % 10:
            return ratio(top, bottom, LAST_DIGITS * size(top, bottom))
        digits //= 10
    return ratio(top, bottom)


def from_float(value: float) -> Number:
    """The decimal that a float prints as. An infinite one stays."""
    if value.is_integer() and abs(value) <= 2**53:
        return int(value)
    if not math.isfinite(value):
        return value
    mantissa, _, exponent = float.__repr__(value).partition("e")
    whole, _, decimals = mantissa.partition(".")
    return from_digits(int(whole + decimals), (int(exponent) if exponent else 0) - len(decimals))


def from_binary(value: float) -> Rational:
    """The binary value of a finite float. That of 0.1 has 55 digits, so it is rounded, and 0.25 is not."""
    top, bottom = value.as_integer_ratio()
    places = bottom.bit_length() - 1
    if abs(top) * 5**places < _LONG if 0 < places < 21 else not places and abs(top) <= 2**53:
        return ratio(top, bottom)
    return rounded(top, bottom, LAST_DIGITS * abs(value))


@dataclass
class Reading:
    """`in_doubles` reads as the releases did that wrote checkpoints of versions 1 and 2."""

    in_doubles: bool = False
    has_lost_digits: bool = False


_READING: ContextVar[Reading | None] = ContextVar("reading", default=None)


@contextmanager
def reading(in_doubles: bool = False) -> Iterator[Reading]:
    token = _READING.set(current := Reading(in_doubles))
    try:
        yield current
    finally:
        _READING.reset(token)


def reads_doubles() -> bool:
    return (current := _READING.get()) is not None and current.in_doubles


def note_lost_digits() -> None:
    """Records that the model which is being read is no longer exactly the one that was typed."""
    if (current := _READING.get()) is not None:
        current.has_lost_digits = True


def irrational(nearest: float, error: float = 0.0) -> Number:
    """The double is taken for the constant. `error` is what its arguments may have moved it by."""
    return nearest if reads_doubles() or not math.isfinite(nearest) else as_rounded(nearest, error)


def shortened(nearest: float) -> Number:
    """Stands for a fraction that is too long to keep."""
    note_lost_digits()
    return irrational(nearest)
