"""Monomial bases, and the blocks and equations that are built on them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise

from polyrelax.lasserre.system import Condition, System
from polyrelax.model.polynomial import Monomial, Polynomial

ONE = Condition(Polynomial.constant(1.0))


@dataclass(frozen=True)
class Block:
    """The matrix of the moments of weight * a * b, for a and b in the basis, is PSD."""

    weight: Condition
    basis: Sequence[Monomial]

    def products(self, system: System) -> list[Monomial]:
        """a * b over the upper triangle, row after row."""
        return [system.product(a, b) for a, b in combinations_with_replacement(self.basis, 2)]


@dataclass(frozen=True)
class Vanishing:
    """The moment of weight * m is zero, for each m of the multipliers."""

    weight: Condition
    multipliers: Sequence[Monomial]


def monomials_up_to(system: System, variables: Sequence[int], degree: int) -> list[Monomial]:
    """By rising degree, and with no square of a binary or spin variable (Survey 2.7)."""
    once = system.two_valued
    every = (m for size in range(degree + 1) for m in combinations_with_replacement(variables, size))
    return [m for m in every if not once or not any(a == b and a in once for a, b in pairwise(m))]


def count_up_to(system: System, variables: Sequence[int], degree: int) -> int:
    once = len(system.two_valued.intersection(variables))
    others = len(variables) - once
    return sum(
        math.comb(once, k) * math.comb(others + degree - k, others) for k in range(min(once, degree) + 1)
    )
