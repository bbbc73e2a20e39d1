"""Sums, products and powers of polynomials, with their cost checked before it is paid.

Operands are shared, so nothing here changes one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

from polyrelax.model.limits import MAX_TERMS
from polyrelax.model.polynomial import Monomial, Number
from polyrelax.model.written import Expansion, Written, as_written, remembering, written_product, written_sum
from polyrelax.parse.arithmetic import finite, raise_to, settle
from polyrelax.parse.budget import Budget, check_degree, check_terms

# Always has a variable and no zero coefficient: a constant is a plain number.
Terms = dict[Monomial, Number]
Scalar = Number | Terms

_FACTORS_PER_STEP = 8
_SMALL_POWER = 1000
MOST_PARTS = 200_000


def as_terms(value: Scalar) -> Terms:
    return value if isinstance(value, dict) else {(): finite(value)} if value else {}


def simplified(terms: Terms) -> Scalar:
    if not all(terms.values()):
        terms = {monomial: coefficient for monomial, coefficient in terms.items() if coefficient}
    if not terms:
        return 0
    return terms[()] if len(terms) == 1 and () in terms else terms


def negated(value: Scalar, budget: Budget) -> Scalar:
    if not isinstance(value, dict):
        return -value
    budget.spend(len(value))
    terms = {monomial: -coefficient for monomial, coefficient in value.items()}
    return remembering(terms, value.written.scaled(-1)) if isinstance(value, Expansion) else terms


class Total:
    """A running sum."""

    __slots__ = ("_budget", "_parts", "_terms")

    def __init__(self, budget: Budget) -> None:
        self._budget = budget
        self._terms: Terms = {}
        # From the first written product on, what has been added.
        self._parts: list[Written] = []

    def add(self, value: Scalar, subtract: bool = False) -> None:
        total = self._terms
        if not isinstance(value, dict):
            value = {(): finite(value)}
        elif len(value) > 1:
            self._budget.spend(len(value))
        if self._parts or type(value) is Expansion:
            self._parts = self._parts or [Written(dict(total))]
            self._parts.append(as_written(value).scaled(-1) if subtract else as_written(value))
            if len(self._parts) > MOST_PARTS:
                self._parts = []
        if not (total or subtract):
            total.update(value)
            return
        for monomial, coefficient in value.items():
            if monomial in total:
                known = total[monomial]
                total[monomial] = settle(known - coefficient if subtract else known + coefficient)
            else:
                total[monomial] = -coefficient if subtract else coefficient
        if len(total) > MAX_TERMS:
            check_terms(len(total))

    def value(self) -> Scalar:
        value = simplified(self._terms)
        return (
            remembering(value, written_sum(self._parts)) if self._parts and isinstance(value, dict) else value
        )


def total(values: Iterable[Scalar], budget: Budget) -> Scalar:
    running = Total(budget)
    for value in values:
        running.add(value)
    return running.value()


def difference(left: Scalar, right: Scalar, budget: Budget) -> Terms:
    running = Total(budget)
    running.add(left)
    running.add(right, subtract=True)
    return as_terms(running.value())


def minus(left: Scalar, right: Scalar, budget: Budget) -> Scalar:
    return total([left, negated(right, budget)], budget)


def sum_of_squares(parts: Iterable[Scalar], budget: Budget) -> Scalar:
    return total(
        (power(part, 2, budget) if isinstance(part, dict) else part * part for part in parts), budget
    )


def product(factors: list[Scalar], budget: Budget) -> Scalar:
    if len(factors) == 2 and type(term := factors[1]) is dict and len(term) == 1:
        # Most products in a file are a number times a variable.
        ((monomial, scale),), first = term.items(), factors[0]
        if type(scale) is int and scale == 1 and not isinstance(first, (dict, float)):
            return {monomial: first} if first else 0
    coefficient: Number = 1
    variables: list[int] = []
    sums: list[Terms] = []
    for factor in factors:
        if not isinstance(factor, dict):
            scale = finite(factor)
        elif len(factor) == 1:
            ((monomial, scale),) = factor.items()
            variables += monomial
        else:
            sums.append(factor)
            continue
        # Products of fractions are slow, and most factors are bare variables.
        if type(scale) is not int or scale != 1:
            coefficient = (
                scale if type(coefficient) is int and coefficient == 1 else settle(coefficient * scale)
            )
    if not coefficient:
        return 0
    degree = len(variables)
    for factor in sums:
        degree += _degree(factor)
        check_degree(degree)
    check_degree(degree)
    variables.sort()
    if not sums:
        return {tuple(variables): coefficient} if variables else coefficient
    if len(sums) > 2:
        _check_independent_factors(sums)
    result = sums[0]
    for factor in sums[1:]:
        result = _multiply(result, factor, degree, budget)
    if variables:
        result = _multiply(result, {tuple(variables): coefficient}, degree, budget)
    elif coefficient != 1:
        budget.spend(len(result))
        result = {monomial: settle(coefficient * scale) for monomial, scale in result.items()}
    if len(sums) == 1 and not variables and (coefficient == 1 or not isinstance(sums[0], Expansion)):
        return simplified(result)
    return _as_product(simplified(result), coefficient, tuple(variables), [(factor, 1) for factor in sums])


def _as_product(
    value: Scalar, coefficient: Number, monomial: Monomial, sums: list[tuple[Terms, int]]
) -> Scalar:
    """A negative index is the imaginary unit, which has no range."""
    if not isinstance(value, dict) or any(m and m[0] < 0 for m in value):
        return value
    return remembering(value, written_product(coefficient, monomial, ((as_written(s), k) for s, k in sums)))


def power(base: Terms, exponent: int, budget: Budget) -> Scalar:
    if exponent == 0:
        return 1
    degree = checked_power(base, exponent, budget)
    if len(base) == 1:
        ((monomial, coefficient),) = base.items()
        scale = 1 if coefficient == 1 else raise_to(coefficient, exponent)
        return {tuple(sorted(monomial * exponent)): scale} if scale else 0
    result = _square(base, degree, budget) if exponent == 2 else base
    for _ in range(exponent - 1 if exponent > 2 else 0):
        result = _multiply(result, base, degree, budget)
    return _as_product(simplified(result), 1, (), [(base, exponent)])


def checked_power(base: Terms, exponent: int, budget: Budget) -> int:
    """The degree of a power that is within the limits."""
    degree = _degree(base) * exponent
    check_degree(degree)
    if len(base) ** exponent > _SMALL_POWER:
        _check_power(base, exponent, budget)
    return degree


def _degree(terms: Terms) -> int:
    return max(map(len, terms))


def steps_of(pairs: int, degree: int) -> int:
    return pairs * (1 + degree // _FACTORS_PER_STEP)


def _multiply(left: Terms, right: Terms, degree: int, budget: Budget) -> Terms:
    pairs = len(left) * len(right)
    if pairs > MAX_TERMS:
        # Pairs that share a variable may merge, so only the others are sure to be terms.
        _check_independent_factors([left, right])
    budget.spend(steps_of(pairs, degree))
    result: Terms = {}
    for first, scale in left.items():
        for second, coefficient in right.items():
            monomial = tuple(sorted(first + second))
            term = scale * coefficient
            result[monomial] = settle(result[monomial] + term if monomial in result else term)
        if len(result) > MAX_TERMS:
            check_terms(len(result))
    return result


def _square(base: Terms, degree: int, budget: Budget) -> Terms:
    """Takes each pair of terms once: sums of squares are the commonest large models."""
    budget.spend(steps_of(len(base) ** 2 // 2, degree))
    terms = list(base.items())
    result: Terms = {}
    for position, (first, scale) in enumerate(terms):
        factor, doubled = scale, 2 * scale
        for second, coefficient in terms[position:]:
            monomial = tuple(sorted(first + second))
            term = factor * coefficient
            result[monomial] = settle(result[monomial] + term if monomial in result else term)
            factor = doubled
    return result


def _check_independent_factors(factors: list[Terms]) -> None:
    """Factors with no variable in common multiply out with no merging, so their sizes multiply."""
    seen: set[int] = set()
    count = 1
    for factor in factors:
        variables = {variable for monomial in factor for variable in monomial}
        if seen.isdisjoint(variables):
            seen |= variables
            count *= len(factor)
            check_terms(count)


def _check_power(base: Terms, exponent: int, budget: Budget) -> None:
    variable_count = len({variable for monomial in base for variable in monomial})
    degree = _degree(base)

    def size(count: int) -> int:
        """At most the multisets of the base's terms, and at most all monomials of that degree."""
        return min(
            math.comb(len(base) + count - 1, count),
            math.comb(variable_count + degree * count, degree * count),
        )

    check_terms(size(exponent))
    budget.foresee(steps_of(len(base) * sum(map(size, range(1, exponent))), degree * exponent))
