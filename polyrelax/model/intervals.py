"""Interval arithmetic on arrays. Ends may be infinite, and zero times infinity is zero."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrelax.model.arrays import Floats, Indices

_HUGE = float(np.finfo(float).max)


class Box(NamedTuple):
    lower: Floats
    upper: Floats

    @property
    def magnitude(self) -> Floats:
        return np.maximum(np.abs(self.lower), np.abs(self.upper))

    @property
    def width(self) -> Floats:
        return self.upper - self.lower

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())

    def join(self, other: Box) -> Box:
        return Box(np.concatenate([self.lower, other.lower]), np.concatenate([self.upper, other.upper]))

    def completed(self, other: Box) -> Box:
        """With the other's end wherever its own is infinite."""
        return Box(*(np.where(np.isinf(own), end, own) for own, end in zip(self, other, strict=True)))

    def take(self, indices: Indices | slice) -> Box:
        return Box(self.lower[indices], self.upper[indices])

    def copy(self) -> Box:
        return Box(self.lower.copy(), self.upper.copy())

    def clip(self, point: Floats) -> Floats:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def flat_point(self) -> Floats:
        """The flat start of Conic (52): the middle, else the one finite end, else zero."""
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        total = np.where(has_lower, self.lower, 0.0) + np.where(has_upper, self.upper, 0.0)
        return np.where(has_lower & has_upper, total / 2, total)


def _after_overflow(lower: Floats, upper: Floats) -> Box:
    """An end that overflowed must not exclude the finite numbers it stands for."""
    return Box(np.minimum(lower, _HUGE), np.maximum(upper, -_HUGE))


def product(left: Box, right: Box) -> Box:
    with np.errstate(invalid="ignore", over="ignore"):
        corners = np.array([a * b for a in left for b in right])
    corners[np.isnan(corners)] = 0.0
    return _after_overflow(corners.min(axis=0), corners.max(axis=0))


def power(base: Box, exponents: Indices) -> Box:
    """Tight also for even powers of an interval around zero."""
    with np.errstate(over="ignore"):
        at_lower, at_upper = base.lower**exponents, base.upper**exponents
    touches_zero = (exponents % 2 == 0) & (exponents > 0) & (base.lower < 0) & (base.upper > 0)
    lower = np.where(touches_zero, 0.0, np.minimum(at_lower, at_upper))
    return _after_overflow(lower, np.maximum(at_lower, at_upper))


def quotient(numerator: Box, divisor: Box) -> Box:
    """An interval that holds every x with x * d = n for some d and n of the two."""
    excludes_zero = (numerator.lower > 0) | (numerator.upper < 0)
    positive = (divisor.lower > 0) | ((divisor.lower == 0) & (divisor.upper > 0) & excludes_zero)
    negative = (divisor.upper < 0) | ((divisor.upper == 0) & (divisor.lower < 0) & excludes_zero)
    with np.errstate(divide="ignore", over="ignore"):
        inverse = Box(
            np.where(divisor.upper == 0, -np.inf, 1 / divisor.upper),
            np.where(divisor.lower == 0, np.inf, 1 / divisor.lower),
        )
    ratio = product(numerator, inverse)
    known = positive | negative
    return Box(np.where(known, ratio.lower, -np.inf), np.where(known, ratio.upper, np.inf))


def root(value: Box, exponents: Indices, current: Box) -> Box:
    """The hull of the x in `current` whose power lies in `value`; its ends cross if there is none."""
    low = np.sign(value.lower) * np.abs(value.lower) ** (1 / exponents)
    high = np.sign(value.upper) * np.abs(value.upper) ** (1 / exponents)
    even = exponents % 2 == 0
    # The solutions of an even power are two mirror intervals. Drop one only where it is clearly outside.
    inner = np.maximum(low, 0.0)
    clear = inner * (1 - 1e-9)
    lower = np.where(even, np.where(current.lower > -clear, inner, -high), low)
    upper = np.where(even, np.where(current.upper < clear, -inner, high), high)
    return Box(lower, upper)
