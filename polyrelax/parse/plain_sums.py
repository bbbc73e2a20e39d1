"""Expands plain sums, to the very terms, order and written form that their trees would give."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import lcm

from polyrelax.model.polynomial import Monomial, Number
from polyrelax.model.precision import Rounded
from polyrelax.model.rationals import ratios
from polyrelax.model.written import MOST_PRODUCTS, Product, Written, remembering
from polyrelax.parse import algebra, arithmetic
from polyrelax.parse.algebra import MOST_PARTS, Scalar, Terms
from polyrelax.parse.budget import Budget, check_terms
from polyrelax.parse.plain_text import PlainReader, Summand, Unusual

_Whole = dict[Monomial, int]


def expanded(text: str, variable: Callable[[str, tuple[int, ...]], int], budget: Budget) -> Scalar:
    """Errors have no place, so the caller turns to the tree of the sum for them."""
    reader = PlainReader(text, variable)
    if "(" not in text:
        return reader.terms()
    summands, numbers = reader.summands(), reader.numbers
    del reader
    # The error of a rounded number depends on the order of the operations.
    if Rounded in map(type, numbers) or not all(map(_is_term_or_squares, summands)):
        return _step_by_step(summands, budget)
    return _WholeTotal(summands, _common_denominator(numbers), budget).value()


def _step_by_step(summands: list[Summand], budget: Budget) -> Scalar:
    total = algebra.Total(budget)
    for is_subtracted, scale, monomial, base, bracket in summands:
        if isinstance(base, dict):
            value = algebra.power(base, 2, budget)
        elif base is not None:
            value = arithmetic.raise_to(base, 2)
        else:
            value = _step_by_step(bracket, budget) if bracket else {monomial: 1} if monomial else 1
        value = algebra.product([scale, value], budget)
        if len(summands) == 1:
            return value
        total.add(value, is_subtracted)
    return total.value()


def _is_square(summand: Summand) -> bool:
    return type(summand.base) is dict and len(summand.base) > 1 and summand.scale != 0


def _is_term_or_squares(summand: Summand) -> bool:
    if summand.bracket:
        is_kept = summand.scale != 0 and len(summand.bracket) <= MOST_PRODUCTS
        return is_kept and all(map(_is_square, summand.bracket))
    return summand.base is None or _is_square(summand)


def _common_denominator(numbers: Iterable[Number]) -> int:
    return lcm(*{number.as_integer_ratio()[1] for number in numbers})


def _whole(number: Number, unit: int) -> int:
    top, bottom = number.as_integer_ratio()
    return top * (unit // bottom)


class _WholeTotal:
    """As `algebra.Total`, in integers over one denominator, so that each coefficient is reduced only once.

    `unit` is a common denominator of the coefficients in the squares.
    """

    def __init__(self, summands: list[Summand], unit: int, budget: Budget) -> None:
        self._unit, self._budget = unit, budget
        self._outer = _common_denominator(summand.scale for summand in summands)
        self._inner = _common_denominator(part.scale for each in summands for part in each.bracket or ())
        self._denominator = self._outer * self._inner * unit * unit
        self._total: _Whole = {}
        # The written form, and the number of its parts, from the first square on.
        self._terms: Terms = {}
        self._products: list[Product] = []
        self._parts = 0
        # Each summand is let go as soon as it has been added.
        is_alone = len(summands) == 1
        summands.reverse()
        while summands:
            summand = summands.pop()
            scale = -summand.scale if summand.is_subtracted else summand.scale
            if summand.base is None and summand.bracket is None:
                self._add_term(summand.monomial if scale else (), scale)
            else:
                size = self._add_squares(summand.bracket or [Summand(False, 1, (), summand.base)], scale)
                budget.spend(size * ((summand.scale != 1) + (not is_alone)))
            self._parts = self._parts + 1 if 0 < self._parts < MOST_PARTS else 0
            check_terms(len(self._total))

    def value(self) -> Scalar:
        self._total = _without_zeros(self._total)
        terms = self._fractions()
        if len(terms) > 1 or terms.keys() - {()}:
            return (
                remembering(terms, Written(self._terms, tuple(self._products), 1)) if self._parts else terms
            )
        return terms.get((), 0)

    def _fractions(self) -> Terms:
        return dict(zip(self._total, ratios(self._total.values(), self._denominator), strict=True))

    def _add_term(self, monomial: Monomial, scale: Number) -> None:
        self._total[monomial] = self._total.get(monomial, 0) + _whole(scale, self._denominator)
        if self._parts:
            self._terms[monomial] = self._terms[monomial] + scale if monomial in self._terms else scale

    def _add_squares(self, squares: list[Summand], scale: Number) -> int:
        """Returns the number of their terms."""
        if not self._parts:
            self._terms, self._products, self._parts = self._fractions(), [], 1
        outer, bracket, steps = _whole(scale, self._outer), _Whole(), 0
        for is_subtracted, inner, _, base, _ in squares:
            assert isinstance(base, dict)
            signed = -inner if is_subtracted else inner
            size = self._add_square(bracket, base, outer * _whole(signed, self._inner))
            steps += size * ((inner != 1) + (len(squares) > 1))
            if len(self._products) <= MOST_PRODUCTS:
                coefficient = scale if type(signed) is int and signed == 1 else scale * signed
                self._products.append(Product(coefficient, (), ((Written(base), 2),)))
        self._budget.spend(steps)
        check_terms(len(bracket))
        if (size := _add(self._total, bracket)) < 2:
            raise Unusual
        return size

    def _add_square(self, total: _Whole, base: Terms, weight: int) -> int:
        """Returns the number of its terms."""
        degree = algebra.checked_power(base, 2, self._budget)
        self._budget.spend(algebra.steps_of(len(base) ** 2 // 2, degree))
        unit = self._unit
        terms = [(m, c * unit if type(c) is int else _whole(c, unit)) for m, c in base.items()]
        # Only in the square of a linear sum do all pairs give different monomials.
        square = total if degree == 2 else {}
        known = square.get
        while terms:
            first, scale = terms.pop(0)
            factor = weight * scale
            monomial = first + first if degree == 2 else tuple(sorted(first + first))
            square[monomial] = known(monomial, 0) + factor * scale
            factor += factor
            for second, coefficient in terms:
                if degree == 2:
                    monomial = first + second if first < second else second + first
                else:
                    monomial = tuple(sorted(first + second))
                square[monomial] = known(monomial, 0) + factor * coefficient
        return len(base) * (len(base) + 1) // 2 if degree == 2 else _add(total, square)


def _without_zeros(terms: _Whole) -> _Whole:
    return terms if all(terms.values()) else {monomial: top for monomial, top in terms.items() if top}


def _add(total: _Whole, terms: _Whole) -> int:
    """Adds the terms that are not zero, and counts them."""
    terms = _without_zeros(terms)
    for monomial, top in terms.items():
        total[monomial] = total[monomial] + top if monomial in total else top
    return len(terms)
