"""Chooses which products become variables, so that few are needed."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from itertools import product

from polyrelax.model.polynomial import Monomial, powers

Pair = tuple[int, int]
Split = tuple[Monomial, Monomial]

# Past this many divisors, only a few natural splits of a monomial are weighed.
_ENUMERATED_DIVISORS = 128


def _split_by(factors: list[tuple[int, int]], taken: Sequence[int]) -> Split:
    left: list[int] = []
    right: list[int] = []
    for (variable, exponent), count in zip(factors, taken, strict=True):
        left += [variable] * count
        right += [variable] * (exponent - count)
    return tuple(left), tuple(right)


def _splits(monomial: Monomial) -> list[Split]:
    """Ways to write a monomial as a product of two nonconstant ones."""
    # Naming each variable by its first position lets all monomials of one shape share the work.
    at = monomial.__getitem__
    shape = tuple(map(monomial.index, monomial))
    return [(tuple(map(at, left)), tuple(map(at, right))) for left, right in _splits_of_shape(shape)]


@lru_cache(maxsize=4096)
def _splits_of_shape(shape: Monomial) -> list[Split]:
    factors = powers(shape)
    if math.prod(exponent + 1 for _, exponent in factors) <= _ENUMERATED_DIVISORS:
        every = (_split_by(factors, taken) for taken in product(*(range(e + 1) for _, e in factors)))
        return [(left, right) for left, right in every if left and left <= right]
    cuts = [(shape[:at], shape[at:]) for at in sorted({1, len(shape) // 2, len(shape) - 1})]
    halves = _split_by(factors, [e // 2 for _, e in factors]), _split_by(factors, [e % 2 for _, e in factors])
    return [*cuts, *filter(all, halves)]


def _chain_length(monomial: Monomial) -> int:
    """How many multiplications build a monomial from nothing, by repeated squaring."""
    if len(monomial) <= 3:
        return len(monomial) - 1
    exponents = Counter(monomial).values()
    return max(exponents).bit_length() - 1 + sum(exponent.bit_count() for exponent in exponents) - 1


class _Planner:
    def __init__(self, monomials: Sequence[Monomial], variable_count: int) -> None:
        self.definitions: list[Pair] = []
        self._variable_count = variable_count
        self._variable_of: dict[Monomial, int] = {}
        self._demand: Counter[Monomial] = Counter()
        for monomial in monomials:
            self._demand.update({factor for split in _splits(monomial) for factor in split})

    def product_for(self, monomial: Monomial) -> Pair:
        if len(monomial) == 2:
            return monomial[0], monomial[1]
        left, right = min(_splits(monomial), key=self._price)
        return self._variable_for(left), self._variable_for(right)

    def _price(self, split: Split) -> tuple[int, bool, int, int]:
        """Fewest new variables first, then squares, then factors that other monomials can share."""
        left, right = split
        new_variables = appeal = 0
        for factor in (left,) if left == right else split:
            if len(factor) > 1 and factor not in self._variable_of:
                new_variables += _chain_length(factor)
                appeal += self._demand[factor] + (factor[::2] == factor[1::2])
        return new_variables, left != right, -appeal, abs(len(left) - len(right))

    def _variable_for(self, monomial: Monomial) -> int:
        if len(monomial) == 1:
            return monomial[0]
        if monomial not in self._variable_of:
            self.definitions.append(self.product_for(monomial))
            self._variable_of[monomial] = self._variable_count + len(self.definitions) - 1
        return self._variable_of[monomial]


def plan_products(monomials: Sequence[Monomial], variable_count: int) -> tuple[list[Pair], list[Pair]]:
    """The two earlier variables whose product is each new one, and two whose product is each monomial.

    Low degrees go first, so that higher ones can build on their variables.
    """
    ordered = sorted(monomials, key=lambda monomial: (len(monomial), monomial))
    planner = _Planner(ordered, variable_count)
    products = [planner.product_for(monomial) for monomial in ordered]
    return planner.definitions, products
