"""Changes of variables x = shift + scale * t.

They are carried out in exact arithmetic, because a shift makes large coefficients cancel.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial, Number, Polynomial, powers, tracked
from polyrelax.presolve.sizes import power_of_two, typical_sizes

# A shift is given up if it multiplies the number of terms by more than this.
_TERM_GROWTH = 20


@dataclass(frozen=True)
class Frame:
    """A scale of zero fixes its variable."""

    shift: Floats
    scale: Floats

    def restore(self, point: Floats) -> Floats:
        return self.shift + self.scale * point

    def reduce(self, point: Floats) -> Floats:
        return (point - self.shift) / np.where(self.scale == 0, np.inf, self.scale)

    def ranges_of(self, box: Box) -> Box:
        """The box in t, rounded outwards."""
        scale = np.where(self.scale == 0, 1.0, self.scale)
        slack = 2 * EPSILON * np.where(self.shift == 0, 0.0, np.abs(self.shift)) / scale
        lower, upper = ((end - self.shift) / scale for end in box)
        return Box(lower - slack - 4 * EPSILON * np.abs(lower), upper + slack + 4 * EPSILON * np.abs(upper))


def rational(value: float) -> int | Fraction:
    return int(value) if value.is_integer() else Fraction(value)


class Substitution:
    """Rewrites polynomials in x as polynomials in t."""

    def __init__(self, frame: Frame) -> None:
        self.shift, self.scale = (list(map(rational, part.tolist())) for part in (frame.shift, frame.scale))
        self.moved = set(np.flatnonzero((frame.shift != 0) | (frame.scale != 1)).tolist())

    def __call__(self, polynomial: Polynomial) -> Polynomial:
        if not self.moved or self.moved.isdisjoint(polynomial.variables()):
            return polynomial
        kept = Polynomial({m: c for m, c in polynomial.terms.items() if m and self.moved.isdisjoint(m)})
        others = ((m, c) for m, c in polynomial.terms.items() if m not in kept.terms)
        return kept.plus_exactly(term for m, c in others for term in self._expanded(m, tracked(c)))

    def _expanded(self, monomial: Monomial, coefficient: Number) -> list[tuple[Monomial, Number]]:
        terms: list[tuple[Monomial, Number]] = [((), coefficient)]
        for variable, exponent in powers(monomial):
            a, b = self.shift[variable], self.scale[variable]
            kept = (exponent,) if not a else range(exponent + 1) if b else (0,)
            factors = [((variable,) * k, math.comb(exponent, k) * a ** (exponent - k) * b**k) for k in kept]
            terms = [(m + n, c if d == 1 else c * d) for m, c in terms for n, d in factors]
        return terms


def affordable(numeric: NumericProblem, shift: Floats) -> bool:
    table = numeric.monomials
    growth = np.log2(np.where(shift[table.variable] != 0, table.exponent + 1, 1))
    terms = np.exp2(np.minimum(np.bincount(table.owner, growth, len(table)), 100))[numeric.term_monomial]
    return bool(terms.sum() <= _TERM_GROWTH * len(terms) + 20_000)


def unit_frame(numeric: NumericProblem, box: Box) -> Frame:
    """Maps each finite range to about [-1, 1], by numbers that are short in binary.

    A variable without one is scaled by its coefficients. A binary becomes a spin, whose monomials are
    orthogonal, unless shifting would multiply the terms.
    """
    finite = np.isfinite(box.width)
    lower, upper = (np.where(finite, end, 0.0) for end in box)
    grain = power_of_two(upper - lower) / 32
    shift = np.where(finite, np.rint((lower + upper) / 2 / grain) * grain, box.clip(np.zeros(numeric.size)))
    scale = np.maximum(np.rint((upper - lower) / 2 / grain), 1) * grain
    if not finite.all():
        scale = np.where(finite, scale, power_of_two(typical_sizes(numeric)))
    two_valued = np.array([variable.is_two_valued for variable in numeric.problem.variables], bool)
    binary = two_valued & ~numeric.spin
    shift[two_valued], scale[two_valued] = 0.0, 1.0
    shift[binary] = scale[binary] = 0.5
    if not affordable(numeric, shift):
        scale, shift = scale + np.abs(shift), np.zeros(numeric.size)
    # Only a bound that is exactly a double may stand for its variable.
    for index in np.flatnonzero(numeric.box.lower == numeric.box.upper).tolist():
        variable = numeric.problem.variables[index]
        if variable.lower == variable.upper == float(variable.lower):
            shift[index], scale[index] = float(variable.lower), 0.0
    return Frame(shift, scale)
