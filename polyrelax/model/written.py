"""How a polynomial was written. Expanding its products of sums loses their signs and ranges."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from polyrelax.model.precision import Number as Number

# Variable indices in ascending order, repeated for powers: x0^2 x3 is (0, 0, 3), and 1 is ().
Monomial = tuple[int, ...]

# Past these, only the expansion is kept.
_DEEPEST, MOST_PRODUCTS = 20, 50_000


class Product(NamedTuple):
    """coefficient * monomial * each sum to its power."""

    coefficient: Number
    monomial: Monomial
    sums: tuple[tuple[Written, int], ...]


class Written(NamedTuple):
    """The sum of plain terms and of products. Equal parts are shared, so this is a graph."""

    terms: Mapping[Monomial, Number]
    products: tuple[Product, ...] = ()
    depth: int = 0

    def scaled(self, factor: Number) -> Written:
        products = (product._replace(coefficient=factor * product.coefficient) for product in self.products)
        return Written({m: factor * c for m, c in self.terms.items()}, tuple(products), self.depth)

    def lifted_products(self, variable_of: Callable[[Written], int]) -> list[tuple[Monomial, Number]]:
        """The products as plain terms, with a variable in the place of each sum."""
        return [
            (
                tuple(sorted([*monomial, *(v for part, k in sums for v in [variable_of(part)] * k)])),
                coefficient,
            )
            for coefficient, monomial, sums in self.products
        ]


class Expansion(dict[Monomial, Number]):
    """Terms that remember how they were written. A copy of them forgets it."""

    __slots__ = ("written",)
    written: Written


class Renumbering:
    """Gives the variables from `least` on new numbers, in the same order. Shared parts stay shared."""

    def __init__(self, numbers: Mapping[int, int], least: int) -> None:
        self._numbers, self._least = numbers, least
        self._done: dict[int, tuple[Written, Written]] = {}

    def _monomial(self, monomial: Monomial) -> Monomial:
        is_met = monomial and monomial[-1] >= self._least
        return tuple(self._numbers.get(variable, variable) for variable in monomial) if is_met else monomial

    def terms(self, terms: Mapping[Monomial, Number]) -> dict[Monomial, Number]:
        return {self._monomial(monomial): coefficient for monomial, coefficient in terms.items()}

    def knows(self, written: Written) -> bool:
        """False if it holds a variable that has cancelled out of the expansion, and has no number."""
        monomials = [*written.terms, *(product.monomial for product in written.products)]
        if any(v >= self._least and v not in self._numbers for monomial in monomials for v in monomial):
            return False
        parts = (
            part for product in written.products for part, _ in product.sums if id(part) not in self._done
        )
        return all(self.knows(part) and self.written(part) for part in parts)

    def written(self, written: Written) -> Written:
        if id(written) not in self._done:
            products = tuple(
                Product(c, self._monomial(m), tuple((self.written(part), k) for part, k in sums))
                for c, m, sums in written.products
            )
            self._done[id(written)] = written, Written(self.terms(written.terms), products, written.depth)
        return self._done[id(written)][1]


def as_written(terms: Mapping[Monomial, Number]) -> Written:
    return terms.written if isinstance(terms, Expansion) else Written(terms)


def remembering(terms: dict[Monomial, Number], written: Written) -> dict[Monomial, Number]:
    if not 0 < len(written.products) <= MOST_PRODUCTS or written.depth > _DEEPEST:
        return terms
    expansion = Expansion(terms)
    expansion.written = written
    return expansion


def written_product(coefficient: Number, monomial: Monomial, sums: Iterable[tuple[Written, int]]) -> Written:
    factors = tuple(sums)
    if len(factors) == 1 and factors[0][1] == 1 and not monomial:
        return factors[0][0].scaled(coefficient)
    depth = 1 + max((factor.depth for factor, _ in factors), default=0)
    return Written({}, (Product(coefficient, monomial, factors),), depth)


def written_sum(parts: Iterable[Written]) -> Written:
    terms: dict[Monomial, Number] = {}
    products: list[Product] = []
    depth = 0
    for part in parts:
        for monomial, coefficient in part.terms.items():
            terms[monomial] = terms[monomial] + coefficient if monomial in terms else coefficient
        products += part.products
        depth = max(depth, part.depth)
    return Written(terms, tuple(products), depth)
