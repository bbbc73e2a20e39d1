"""Writes an expanded quartic as squares again, given a point at which they all vanish.

A term c x^4 can only come from the square of x^2 + r. The terms that x^2 divides give r, but for its
constant, which makes the square vanish at the point. All arithmetic is exact, so a wrong guess is harmless.
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from fractions import Fraction

from polyrelax.model.polynomial import Monomial, Polynomial, exact, multiply

_LONGEST_SQUARE = 40
_DENOMINATOR, _NEAR = 1000, 1e-4


class _Rest:
    def __init__(self, polynomial: Polynomial) -> None:
        self.terms = {monomial: exact(c) for monomial, c in polynomial.terms.items()}
        self._holding: dict[int, set[Monomial]] = {}
        for monomial in self.terms:
            self._note(monomial)

    def _note(self, monomial: Monomial) -> None:
        for variable in monomial:
            self._holding.setdefault(variable, set()).add(monomial)

    def holding(self, variable: int) -> list[Monomial]:
        return [monomial for monomial in self._holding.get(variable, ()) if monomial in self.terms]

    def take_square(self, weight: int | Fraction, root: dict[Monomial, int | Fraction]) -> None:
        pairs, terms = list(root.items()), self.terms
        for at, (first, a) in enumerate(pairs):
            scale = weight * a
            for second, b in pairs[at:]:
                monomial, part = multiply(first, second), _plain(scale * b)
                if monomial not in terms:
                    self._note(monomial)
                if left := terms.pop(monomial, 0) - (part if second is first else 2 * part):
                    terms[monomial] = left


def _plain(number: int | Fraction) -> int | Fraction:
    """Whole numbers are far faster as such."""
    return number.numerator if number.denominator == 1 else number


def least_value_by_squares(polynomial: Polynomial, point: Sequence[float]) -> int | Fraction | None:
    """The constant that is left of it after squares with positive weights, or None if more is left."""
    rest = _Rest(polynomial)
    for variable in sorted(polynomial.variables()):
        if not (weight := rest.terms.get((variable,) * 4, 0)):
            continue
        root: dict[Monomial, int | Fraction] = {(variable, variable): 1}
        for monomial in rest.holding(variable):
            if monomial.count(variable) in (2, 3) and len(monomial) > 2:
                at = monomial.index(variable)
                root[monomial[:at] + monomial[at + 2 :]] = _plain(Fraction(rest.terms[monomial], 2 * weight))
        # The square of a term x y of r is divisible by x^2 as well.
        for monomial in [m for m in root if m.count(variable) == 1]:
            for other in [m for m in root if m.count(variable) == 1 and len(m) + len(monomial) > 2]:
                share = multiply(
                    *(m[: m.index(variable)] + m[m.index(variable) + 1 :] for m in (monomial, other))
                )
                root[share] = root.get(share, 0) - Fraction(root[monomial] * root[other], 2)
        value = float(Polynomial({m: float(c) for m, c in root.items()}).evaluate(point))
        root[()] = _plain(
            Fraction(-value).limit_denominator(_DENOMINATOR)
            if abs(value - round(value)) > _NEAR
            else Fraction(-round(value))
        )
        if weight < 0 or len(root) > _LONGEST_SQUARE:
            return None
        rest.take_square(weight, {monomial: c for monomial, c in root.items() if c})
    if any(len(monomial) > 2 for monomial in rest.terms):
        return None
    # What is left is a quadratic, in which Lagrange's reduction needs no guess.
    heapq.heapify(
        queue := [(len(rest.holding(v)), v) for v in {v for monomial in rest.terms for v in monomial}]
    )
    while queue:
        if held := rest.holding(variable := heapq.heappop(queue)[1]):
            weight = rest.terms.get((variable, variable), 0)
            if weight <= 0 or len(held) > _LONGEST_SQUARE or weight.denominator.bit_length() > 4096:
                return None
            root = {
                tuple(v for v in m if v != variable): Fraction(rest.terms[m], 2 * weight)
                for m in held
                if m.count(variable) == 1
            }
            rest.take_square(weight, root | {(variable,): 1})
    return rest.terms.get((), 0)
