"""Exact polynomials and intervals. A polynomial is whole coefficients over one denominator."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import groupby
from typing import NamedTuple

from polyrelax.model.errors import LimitError
from polyrelax.model.limits import (
    MAX_CERTIFICATE_BITS,
    MAX_CERTIFICATE_STEPS,
    MAX_CERTIFICATE_TERMS,
    MAX_DEGREE,
)

Monomial = tuple[int, ...]
# An end is a Fraction, or the float inf or -inf, which is only ever compared.
End = Fraction | float
Interval = tuple[End, End]


class Scaled(NamedTuple):
    terms: dict[Monomial, int]
    denominator: int


class Algebra:
    """Counts its steps before it takes them, so that no file runs without end."""

    def __init__(self, steps: int = MAX_CERTIFICATE_STEPS) -> None:
        self._steps_left = steps

    def spend(self, steps: int, bits: int = 0) -> None:
        self._steps_left -= steps * (1 + bits // 512)
        if self._steps_left < 0 or bits > MAX_CERTIFICATE_BITS:
            raise LimitError("checking this certificate would take too many steps, or too long numbers")

    def _expand(self, terms: int, degree: int, bits: int) -> None:
        if terms * (1 + degree // 4 + bits // 256) > MAX_CERTIFICATE_TERMS or degree > 2 * MAX_DEGREE:
            raise LimitError("a product in this certificate has too many terms, or too high a degree")
        self.spend(terms * (1 + degree // 8), bits)

    def polynomial(self, terms: Mapping[Monomial, Fraction]) -> Scaled:
        return self.sum(Scaled({monomial: c.numerator}, c.denominator) for monomial, c in terms.items())

    def product(self, left: Scaled, right: Scaled) -> Scaled:
        denominator = left.denominator * right.denominator
        size = sum(max(map(int.bit_length, factor.terms.values()), default=0) for factor in (left, right))
        degree = sum(max(map(len, factor.terms), default=0) for factor in (left, right))
        self._expand(len(left.terms) * len(right.terms), degree, max(size, denominator.bit_length()))
        terms: dict[Monomial, int] = {}
        for first, a in left.terms.items():
            for second, b in right.terms.items():
                monomial = tuple(sorted(first + second)) if first and second else first or second
                terms[monomial] = terms.get(monomial, 0) + a * b
        return Scaled(terms, denominator)

    def sum(self, parts: Iterable[Scaled]) -> Scaled:
        groups: dict[int, dict[Monomial, int]] = {}
        for part in parts:
            self.spend(len(part.terms))
            group = groups.setdefault(part.denominator, {})
            for monomial, coefficient in part.terms.items():
                group[monomial] = group.get(monomial, 0) + coefficient
        common = 1
        for denominator, group in groups.items():
            common = math.lcm(common, denominator)
            self.spend(len(group), common.bit_length())
        total: dict[Monomial, int] = {}
        for denominator, group in groups.items():
            factor = common // denominator
            for monomial, coefficient in group.items():
                total[monomial] = total.get(monomial, 0) + factor * coefficient
        return Scaled({monomial: c for monomial, c in total.items() if c}, common)

    def squares(self, basis: Sequence[Monomial], rows: Sequence[Sequence[int]]) -> Scaled:
        """The sum over the rows of (row . basis)^2."""
        bits = max((entry.bit_length() for row in rows for entry in row), default=0)
        self._expand(len(basis) ** 2 // 2, 2 * max(map(len, basis), default=0), 2 * bits)
        self.spend(len(basis) ** 2 * len(rows) // 16, 2 * bits)
        columns = list(zip(*rows, strict=True))
        terms: dict[Monomial, int] = {}
        for i, first in enumerate(columns):
            for j in range(i, len(columns)):
                monomial = tuple(sorted(basis[i] + basis[j]))
                entry = sum(map(int.__mul__, first, columns[j]))
                terms[monomial] = terms.get(monomial, 0) + (entry if i == j else 2 * entry)
        return Scaled(terms, 1)

    def substituted(self, polynomial: Scaled, values: Mapping[int, Scaled]) -> Scaled:
        """With some variables replaced by polynomials."""

        def expanded(monomial: Monomial, coefficient: int) -> Scaled:
            term = Scaled(
                {tuple(v for v in monomial if v not in values): coefficient}, polynomial.denominator
            )
            for variable in monomial:
                if variable in values:
                    term = self.product(term, values[variable])
            return term

        return self.sum(map(expanded, polynomial.terms, polynomial.terms.values())) if values else polynomial

    def range_of(self, monomial: Monomial, box: Sequence[Interval]) -> Interval:
        interval: Interval = (Fraction(1), Fraction(1))
        for variable, run in groupby(monomial):
            count, (lower, upper) = len(list(run)), box[variable]
            self.spend(4, len(monomial) * max(_bits(lower), _bits(upper)))
            ends = [lower**count, upper**count, *([Fraction(0)] if lower < 0 < upper else [])]
            corners = [_times(a, b) for a in interval for b in (min(ends), max(ends))]
            interval = min(corners), max(corners)
        return interval

    def least_value(self, polynomial: Scaled, box: Sequence[Interval]) -> End:
        """A lower bound on the box, term by term. A square a x^2 makes up for endless terms in x."""
        lowest, slopes, spent = dict[Monomial, Fraction](), dict[int, Fraction](), dict[int, Fraction]()
        for monomial, coefficient in polynomial.terms.items():
            end = self.range_of(monomial, box)[coefficient < 0] if coefficient else Fraction(0)
            if not isinstance(end, float):
                lowest[monomial] = coefficient * end
                continue
            endless = [v for v in monomial if math.inf in map(abs, box[v])]
            if len(endless) > 2:
                return -math.inf
            lower, upper = self.range_of(tuple(v for v in monomial if v not in endless), box)
            size = abs(coefficient) * Fraction(max(-lower, upper))
            for v in endless:
                # |x y| <= (x^2 + y^2)/2, and a x^2 - b |x| >= -b^2/(4 a).
                slopes[v] = slopes.get(v, Fraction(0)) + size * (len(endless) == 1)
                spent[v] = spent.get(v, Fraction(0)) + size / 2 * (len(endless) == 2)
                self.spend(4, max(_bits(slopes[v]), _bits(spent[v])))
        for v, slope in slopes.items():
            if (left := polynomial.terms.get((v, v), 0) - spent[v]) < 0 or (slope and not left):
                return -math.inf
            lowest[v, v] = slope and -(slope**2) / (4 * left)
        total = self.sum(map(constant, lowest.values()))
        return Fraction(total.terms.get((), 0), total.denominator * polynomial.denominator)


def constant(value: Fraction) -> Scaled:
    return Scaled({(): value.numerator}, value.denominator)


def negated(polynomial: Scaled) -> Scaled:
    return Scaled({monomial: -c for monomial, c in polynomial.terms.items()}, polynomial.denominator)


def _bits(end: End) -> int:
    return 0 if isinstance(end, float) else max(end.numerator.bit_length(), end.denominator.bit_length())


def _times(first: End, second: End) -> End:
    if not (first and second):
        return Fraction(0)
    if isinstance(first, float) or isinstance(second, float):
        return math.inf if (first > 0) == (second > 0) else -math.inf
    return first * second
