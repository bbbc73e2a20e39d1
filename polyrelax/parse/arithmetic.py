"""Arithmetic on constants: exact where the result is rational, and never unbounded in cost."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from functools import partial

from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_EXACT_BITS, MAX_MAGNITUDE
from polyrelax.model.polynomial import Number
from polyrelax.model.polynomial import is_infinite as is_infinite
from polyrelax.model.precision import (
    Rounded,
    as_rounded,
    error_of,
    from_digits,
    inverse,
    irrational,
    shortened,
)
from polyrelax.model.rationals import floor_root, possibly_above

_MAX_DIGITS = int(MAX_EXACT_BITS * math.log10(2))
_MAX_WHOLE = int(MAX_MAGNITUDE)
_HALF = Fraction(1, 2)
# The only rational sines at rational multiples of pi (Niven's theorem), by twelfths of a turn.
_RATIONAL_SINES: dict[int, Number] = {0: 0, 1: _HALF, 3: 1, 5: _HALF, 6: 0, 7: -_HALF, 9: -1, 11: -_HALF}


def overflow() -> LimitError:
    return LimitError(f"a number here is too large (the limit is {MAX_MAGNITUDE:g}); rescale the model")


def finite(number: Number) -> Number:
    if is_infinite(number):
        raise ModelError("inf can only be a bound or a whole side of a constraint; use a finite number here")
    return number


def shown(number: Number) -> str:
    """A number for a message."""
    if max(number, -number) > MAX_MAGNITUDE and not is_infinite(number):
        return "a huge number"
    return f"{float(number):.12g}"


def read_number(text: str) -> Number:
    """The exact value of an unsigned decimal literal."""
    if len(text) < 19 and text.isdigit():
        return int(text)
    mantissa, _, exponent = text.lower().partition("e")
    whole, _, decimals = mantissa.partition(".")
    if len(text) > 2 * _MAX_DIGITS:
        raise LimitError(f"this number has more than {_MAX_DIGITS} digits; round it")
    digits, shift = int(whole + decimals), int(exponent or 0) - len(decimals)
    if shift > _MAX_DIGITS:
        raise overflow()
    if shift < -_MAX_DIGITS:
        raise LimitError(f"this number has more than {_MAX_DIGITS} decimal places; round it")
    # A whole number that is written out in full is exact at any length.
    return settle(digits if text.isdigit() else from_digits(digits, shift))


def settle(number: Number) -> Number:
    """The form in which a result is kept. Rounding very long fractions keeps a long sum linear in time."""
    if type(number) is int:
        if number.bit_length() > MAX_EXACT_BITS:
            raise overflow()
        return number
    if isinstance(number, float):
        if not math.isfinite(number):
            raise overflow()
        return number
    numerator, denominator = number.as_integer_ratio()
    if denominator == 1 and (type(number) is not Rounded or numerator.bit_length() > MAX_EXACT_BITS):
        return settle(numerator)
    if numerator.bit_length() <= MAX_EXACT_BITS >= denominator.bit_length():
        return number
    try:
        return shortened(float(number))
    except OverflowError:
        raise overflow() from None


def is_too_large(number: Number) -> bool:
    """Whether it passes the limit on coefficients. Comparing a fraction with a float would be slow."""
    if isinstance(number, float):
        return not -MAX_MAGNITUDE <= number <= MAX_MAGNITUDE
    top, bottom = number.as_integer_ratio()
    return not -_MAX_WHOLE <= top <= _MAX_WHOLE and abs(top) > _MAX_WHOLE * bottom


def possibly_too_large(numbers: Iterable[Number]) -> list[Number]:
    """A quick sieve, which keeps all that `is_too_large`."""
    return possibly_above(numbers, _MAX_WHOLE)


def whole(number: Number) -> int | None:
    """The integer that a number equals, if any."""
    if isinstance(number, float):
        return int(number) if number.is_integer() else None
    return number.numerator if number.denominator == 1 else None


def divide(dividend: Number, divisor: Number) -> Number:
    if divisor == 0:
        raise ModelError("division by zero; change the divisor, or leave this case out with 'if'")
    if isinstance(dividend, float) or isinstance(divisor, float):
        return settle(dividend / divisor)
    return settle(dividend * inverse(divisor))


def remainder(dividend: Number, divisor: Number) -> Number:
    if divisor == 0:
        raise ModelError("modulo by zero; change the divisor")
    return settle(dividend % divisor)


def raise_to(base: Number, exponent: Number) -> Number:
    if base == 0 and exponent < 0:
        raise ModelError("division by zero: 0 is raised to a negative power; change the base")
    count = whole(exponent)
    if count is None:
        if base < 0:
            raise ModelError("a negative number has no real root or fractional power; check the sign")
        if isinstance(exponent, Fraction) and (root := _exact_root(base, exponent.denominator)) is not None:
            return raise_to(root, exponent.numerator)
    elif not isinstance(base, float):
        if base in (0, 1, -1):
            return 1 if count == 0 else base if count % 2 else base * base
        bits = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
        if bits * abs(count) <= MAX_EXACT_BITS:
            return settle(base**count if count >= 0 else inverse(base) ** -count)
    return settle((irrational if count is None else shortened)(math.pow(base, exponent)))


def _exact_root(number: Number, order: int) -> Number | None:
    if isinstance(number, float) or order > MAX_EXACT_BITS:
        return None
    root = Fraction(floor_root(number.numerator, order), floor_root(number.denominator, order))
    if root**order != number:
        return None
    return as_rounded(root) if error_of(number) else settle(root)


def _rational_sine(angle: Number, shift: int) -> Number | None:
    """sin(angle + shift pi/6), if the angle is a multiple of pi/6 up to rounding and the sine rational."""
    if angle != 0 and (type(angle) is int or not -1e6 < angle < 1e6):
        return None
    twelfths = angle * 6 / math.pi
    if not math.isclose(twelfths, round(twelfths), rel_tol=1e-15):
        return None
    return _RATIONAL_SINES.get((round(twelfths) + shift) % 12)


def _sine(function: Callable[[float], float], shift: int, angle: Number) -> Number:
    exact = _rational_sine(angle, shift)
    return irrational(function(float(angle)), error_of(angle)) if exact is None else exact


_sin, _cos = partial(_sine, math.sin, 0), partial(_sine, math.cos, 3)


def _log(number: Number) -> Number:
    if number <= 0:
        raise ModelError(f"log needs a positive number, not {shown(number)}")
    if isinstance(number, Fraction) and float(number) == 0:
        return irrational(math.log(number.numerator) - math.log(number.denominator))
    return 0 if number == 1 else irrational(math.log(number))


def _log10(number: Number) -> Number:
    power = round(float(approximate := _log(number)) / math.log(10))
    return power if number == Fraction(10) ** power else irrational(float(approximate) / math.log(10))


def _inverse(function: Callable[[float], float], reach: float = 1.0) -> Callable[[Number], Number]:
    def angle(number: Number) -> Number:
        if not -reach <= number <= reach:
            raise ModelError(f"{function.__name__} needs a number from -1 to 1, not {shown(number)}")
        return irrational(function(float(number))) or 0

    return angle


FUNCTIONS: dict[str, Callable[[Number], Number]] = {
    "sqrt": lambda number: raise_to(number, _HALF),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda angle: divide(_sin(angle), _cos(angle)),
    "asin": _inverse(math.asin),
    "acos": _inverse(math.acos),
    "atan": _inverse(math.atan, math.inf),
    "exp": lambda number: 1 if number == 0 else irrational(math.exp(number)),
    "log": _log,
    "ln": _log,
    "log10": _log10,
    "abs": lambda number: -number if number < 0 else number,
    "floor": math.floor,
    "ceil": math.ceil,
}
CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf, "infinity": math.inf}
