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
from math import gcd
from typing import Any

# In a model, a float is an infinite end, or stands for its binary value.
Number = int | Fraction | float
Rational = int | Fraction

ROUNDED_DIGITS = 15
# The share of a rounded number that its last digits may be off by: a unit in the fifteenth digit.
LAST_DIGITS = 1e-14
_LONG = 10 ** (ROUNDED_DIGITS - 1)
_new = object.__new__


class Rounded(Fraction):
    """A rational that lies within `error` of the number that was meant."""

    __slots__ = ("error",)
    error: float
    _numerator: int
    _denominator: int

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, (int, Fraction)):
            return super().__add__(other)
        top, bottom = other.as_integer_ratio()
        own = self._denominator
        return _rounded(self._numerator * bottom + top * own, own * bottom, self.error + error_of(other))

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, (int, Fraction)):
            return super().__mul__(other)
        top, bottom = other.as_integer_ratio()
        error = self.error * _size(top, bottom)
        if type(other) is Rounded:
            error += other.error * (_size(self._numerator, self._denominator) + self.error)
        return _rounded(self._numerator * top, self._denominator * bottom, error) if top or error else 0

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Any:
        return self * inverse(other) if isinstance(other, (int, Fraction)) else super().__truediv__(other)

    def __rtruediv__(self, other: Any) -> Any:
        return inverse(self) * other if isinstance(other, (int, Fraction)) else super().__rtruediv__(other)

    def __pow__(self, exponent: Any, modulo: None = None) -> Any:
        if type(exponent) is not int:
            return super().__pow__(exponent)
        if exponent <= 0:
            return inverse(self**-exponent) if exponent else 1
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def __neg__(self) -> Rounded:
        return _reduced(-self._numerator, self._denominator, self.error)

    def __pos__(self) -> Rounded:
        return self

    def __abs__(self) -> Rounded:
        return self if self._numerator >= 0 else -self

    def __float__(self) -> float:
        return self._numerator / self._denominator

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduced, (self._numerator, self._denominator, self.error)

    def __copy__(self) -> Rounded:
        return self

    def __deepcopy__(self, memo: Any) -> Rounded:
        return self


def _size(top: int, bottom: int) -> float:
    try:
        return abs(top / bottom)
    except OverflowError:
        return 1e308


def _reduced(top: int, bottom: int, error: float) -> Rounded:
    number = _new(Rounded)
    number._numerator, number._denominator, number.error = top, bottom, error
    return number


def _rounded(top: int, bottom: int, error: float) -> Rounded:
    number, common = _new(Rounded), gcd(top, bottom)
    number._numerator, number._denominator, number.error = top // common, bottom // common, error
    return number


def ratio(top: int, bottom: int, error: float = 0.0) -> Rational:
    """top / bottom for a positive `bottom`, rounded if it has an error.

    Readers make millions of these, and the constructor of Fraction takes four times as long.
    """
    if error:
        return _rounded(top, bottom, error)
    if (common := gcd(top, bottom)) == bottom:
        return top // bottom
    number: Any = _new(Fraction)
    number._numerator, number._denominator = top // common, bottom // common
    return number  # type: ignore[no-any-return]


def inverse(number: Rational) -> Rational:
    top, bottom = number.as_integer_ratio()
    if not top:
        raise ZeroDivisionError("division by zero")
    top, bottom = (bottom, top) if top > 0 else (-bottom, -top)
    if type(number) is not Rounded:
        return ratio(top, bottom)
    size = _size(top, bottom)
    share = number.error * size
    return _reduced(top, bottom, size * share / (1 - share) if share < 1 else 1e308)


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
    return _reduced(top, bottom, error + LAST_DIGITS * _size(top, bottom))


def from_digits(digits: int, exponent: int) -> Rational:
    """digits * 10^exponent. Zeros at the end are not counted among its digits."""
    top, bottom = (digits * 10**exponent, 1) if exponent >= 0 else (digits, 10**-exponent)
    while not -_LONG < digits < _LONG:
        if digits % 10:
            return _rounded(top, bottom, LAST_DIGITS * _size(top, bottom))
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
    return _reduced(top, bottom, LAST_DIGITS * abs(value))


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
