"""Numbers from Python and NumPy as the exact numbers of a model. A float is the decimal that it prints as."""

from __future__ import annotations

import math
import numbers
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from polyrelax.api.modelling.scalars import Entry, joined
from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.precision import LAST_DIGITS, ROUNDED_DIGITS, Number, from_float, ratio
from polyrelax.parse.arithmetic import is_too_large, read_number, settle

# From this many numbers on, each distinct one is converted once, and with NumPy.
_MANY = 200
# The powers of ten that a double holds exactly.
TENS = np.array([10**places for places in range(23)], object)
_DOUBT = 1e-9
# Arrays of this length stay in the processor's cache.
_CHUNK = 2**14


def is_sparse(value: object) -> bool:
    return sparse.issparse(value)


def _out_of_range() -> ModelError:
    return ModelError(f"numbers must be at most {MAX_MAGNITUDE:g} in size, and not NaN")


def _from_decimal(value: Decimal) -> Number:
    if value.is_nan():
        raise _out_of_range()
    size = math.inf if value.is_infinite() else read_number(str(value.copy_abs()))
    return -size if value.is_signed() else size


def exact_real(value: Any) -> Number:
    number: Number
    if isinstance(value, float):
        if math.isnan(value):
            raise _out_of_range()
        number = from_float(float(value))
    elif isinstance(value, int | np.integer | np.bool_) and not isinstance(value, np.timedelta64):
        number = int(value)
    elif isinstance(value, np.floating):
        number = _from_decimal(Decimal(np.format_float_scientific(value, unique=True)))
    elif isinstance(value, Decimal):
        number = _from_decimal(value)
    elif isinstance(value, Fraction):
        number = settle(value)
    elif isinstance(value, numbers.Rational) and not isinstance(value, np.timedelta64):
        number = settle(ratio(int(value.numerator), int(value.denominator)))
    else:
        kind = type(value).__name__
        raise ModelError(f"expected real numbers, complex ones or an expression of the model, not {kind}")
    if type(number) is not float and is_too_large(number):
        raise _out_of_range()
    return number


def exact_constant(value: Any) -> Entry:
    if isinstance(value, complex | np.complexfloating):
        return joined(exact_real(value.real), exact_real(value.imag))
    return exact_real(value)


def _halves(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Veltkamp's split into two doubles of 26 bits, whose products are exact."""
    spread = values * (2**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def _printed_digits(sizes: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The digits and decimal places that doubles from 1e-6 to 1e14 print with. The digits are 0 in doubt.

    A double prints as the nearest decimal of 15, 16 or 17 digits: the first within half its spacing.
    """
    digits, places = np.zeros((2, len(sizes)), np.int64)
    leading = np.clip(np.floor(np.log10(sizes)).astype(np.int64), -6, 13)
    # Below a power of two, doubles are twice as dense as above it.
    left = np.flatnonzero(np.frexp(sizes)[0] != 0.5)
    for count in (15, 16, 17):
        size, shift = sizes[left], count - 1 - leading[left]
        scale = TENS.astype(float)[shift]
        (a, b), (c, d), product = _halves(size), _halves(scale), size * scale
        whole = np.rint(product)
        rest = (product - whole) + (((a * c - product) + a * d + b * c) + b * d)
        step = np.rint(rest)
        nearest, miss = whole.astype(np.int64) + step.astype(np.int64), np.abs(rest - step)
        reach = np.spacing(size) * scale / 2
        is_clear = (np.abs(miss - reach) > _DOUBT) & (miss < 0.5 - _DOUBT) & (nearest < 10**count)
        fits = is_clear & (miss < reach)
        digits[left[fits]], places[left[fits]] = nearest[fits], shift[fits]
        left = left[is_clear & ~fits]
    return digits, places


def decimals(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """The digits, places and errors of what `exact_real` makes of doubles. Digits of 0 leave one to it."""
    sizes = np.abs(values)
    digits, places = np.zeros((2, len(values)), np.int64)
    usual = np.flatnonzero((sizes > 1e-6) & (sizes < 1e14))
    for chunk in np.split(usual, range(_CHUNK, len(usual), _CHUNK)):
        digits[chunk], places[chunk] = _printed_digits(sizes[chunk])
    is_rounded = (digits >= 10 ** (ROUNDED_DIGITS - 1)) & (digits % 10 != 0)
    return np.where(values < 0, -digits, digits), places, np.where(is_rounded, LAST_DIGITS * sizes, 0)


def _converted(values: NDArray[Any]) -> NDArray[Any]:
    if values.dtype != np.float64 or len(values) < _MANY:
        return np.fromiter(map(exact_real, values), object)
    digits, places, errors = decimals(values)
    exact, known = np.empty(len(values), object), digits != 0
    parts = digits[known], TENS[places[known]], errors[known]
    exact[known] = np.fromiter(map(ratio, *(part.tolist() for part in parts)), object)
    exact[~known] = np.fromiter(map(exact_real, values[~known].tolist()), object)
    return exact


def exact_array(array: NDArray[Any]) -> NDArray[Any]:
    """The entries for a dense array of NumPy's numbers."""
    if array.dtype.kind in "biu":
        return (array.astype(np.int64) if array.dtype.kind == "b" else array).astype(object)
    if array.dtype.kind == "c":
        parts = (exact_array(part).flat for part in (array.real, array.imag))
        return np.fromiter(map(joined, *parts), object).reshape(array.shape)
    # Numbers are faster to use in the order in which they were made, which outweighs a few repeats.
    if array.size < _MANY or len(distinct := np.unique(array)) > 0.9 * array.size:
        return _converted(array.ravel()).reshape(array.shape)
    return _converted(distinct)[np.searchsorted(distinct, array)]
