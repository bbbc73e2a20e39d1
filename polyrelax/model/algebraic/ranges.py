"""Ranges of polynomials and operations, in rational arithmetic. Ends may be infinite."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from decimal import Decimal, localcontext
from fractions import Fraction
from typing import NamedTuple

from polyrelax.model.algebraic.statement import Operation, Operator, Statement
from polyrelax.model.polynomial import Monomial, Number, Polynomial, exact, exact_end, powers
from polyrelax.model.precision import Rational, error_of, inverse, ratio
from polyrelax.model.rationals import floor_root
from polyrelax.model.written import Written

_KEPT_BITS = 30
_FARTHEST = 10**60
_LARGEST_SQUARES = 12
_FINEST_STEP = Fraction(1, 10**6)
# Powers with larger numbers in their exponent are worked out in decimal, to within that doubt.
_LARGEST_EXACT, _DOUBT = 40, Fraction(1, 10**20)


class Range(NamedTuple):
    lower: Number
    upper: Number

    @property
    def sign(self) -> int:
        """That of its values other than 0, or 0 if they have both."""
        return 1 if self.lower >= 0 else -1 if self.upper <= 0 else 0

    @property
    def has_zero(self) -> bool:
        return self.lower <= 0 <= self.upper

    @property
    def sizes(self) -> Range:
        return Range(max(self.lower, -self.upper, 0), max(self.upper, -self.lower))

    def times(self, other: Range) -> Range:
        corners = [_product(a, b) for a in self for b in other]
        return Range(min(corners), max(corners))

    def power(self, exponent: int) -> Range:
        lower, upper = self if exponent % 2 else self.sizes
        return self if exponent == 1 else Range(lower**exponent, upper**exponent)

    def inverse(self) -> Range:
        if not self.sign or self.lower == self.upper == 0:
            return EVERYTHING
        upper, lower = (
            0 if is_endless(end) else 1 / Fraction(end) if end else self.sign * math.inf for end in self
        )
        return Range(lower, upper)

    def within(self, other: Range) -> Range:
        return Range(max(self.lower, other.lower), min(self.upper, other.upper))


EVERYTHING, NONNEGATIVE = Range(-math.inf, math.inf), Range(0, math.inf)


def is_endless(end: Number) -> bool:
    return isinstance(end, float)


def _product(first: Number, second: Number) -> Number:
    if first and second and (is_endless(first) or is_endless(second)):
        return math.inf if (first > 0) == (second > 0) else -math.inf
    return first * second if first and second else 0


def point(number: Number) -> Range:
    return Range(exact(number), exact(number))


def total(ranges: Iterable[Range]) -> Range:
    lowers, uppers = zip(point(0), *ranges, strict=True)
    return Range(
        -math.inf if any(map(is_endless, lowers)) else sum(lowers),
        math.inf if any(map(is_endless, uppers)) else sum(uppers),
    )


def term_range(monomial: Monomial, coefficient: Number, of_variable: Callable[[int], Range]) -> Range:
    found = point(coefficient)
    for variable, exponent in powers(monomial):
        found = found.times(of_variable(variable).power(exponent))
    return found


def short_above(end: Number) -> Number:
    """A number of few digits that is no less."""
    if not -_FARTHEST <= end <= _FARTHEST:
        return math.inf if end > 0 else -_FARTHEST
    numerator, denominator = end.as_integer_ratio()
    if max(numerator.bit_length(), denominator.bit_length()) <= _KEPT_BITS + 10:
        return end
    unit = Fraction(2) ** max(numerator.bit_length() - denominator.bit_length() - _KEPT_BITS, -200)
    return _marked(math.ceil(end / unit) * unit, error_of(end))


def _marked(end: Rational, error: float) -> Rational:
    """An end that comes from rounded numbers keeps their error, for presolve to allow for."""
    return ratio(*end.as_integer_ratio(), error) if error else end


def _raised(base: Number, exponent: int | Fraction, is_upper: bool) -> Number:
    power = _raised_outward(base, exponent, is_upper)
    if isinstance(power, float) or not base or not (error := error_of(base)):
        return power
    return _marked(power, float(power) * min(error / float(base), 1.0) * max(float(exponent), 1.0))


def _raised_outward(base: Number, exponent: int | Fraction, is_upper: bool) -> Number:
    base = short_above(base) if is_upper else -short_above(-base)
    if not base or is_endless(base):
        return base
    if max(exponent.as_integer_ratio()) > _LARGEST_EXACT:
        with localcontext(prec=30):
            ratios = base.as_integer_ratio(), exponent.as_integer_ratio()
            near = Fraction(pow(*(Decimal(above) / below for above, below in ratios)))
        return short_above(near * (1 + _DOUBT)) if is_upper else -short_above(near * (_DOUBT - 1))
    value, order = Fraction(base) ** exponent.numerator, exponent.denominator
    size = (value.numerator.bit_length() - value.denominator.bit_length()) // order
    scaled = value * Fraction(2) ** (order * (_KEPT_BITS - size))
    root = floor_root(math.floor(scaled), order)
    return (root + (is_upper and root**order < scaled)) * Fraction(2) ** (size - _KEPT_BITS)


def is_sum_of_squares(polynomial: Polynomial) -> bool:
    """Whether it is a small quadratic that is never negative, by elimination on its matrix."""
    variables = sorted(polynomial.variables())
    if polynomial.degree != 2 or len(variables) > _LARGEST_SQUARES:
        return False
    place, size = {variable: at for at, variable in enumerate(variables)}, len(variables) + 1
    matrix = [[Fraction(0)] * size for _ in range(size)]
    for monomial, coefficient in polynomial.terms.items():
        i, j = [*(place[variable] for variable in monomial), size - 1, size - 1][:2]
        matrix[i][j] += Fraction(coefficient)
        matrix[j][i] += Fraction(coefficient)
    for k, pivot in enumerate(matrix):
        if pivot[k] < 0 or (not pivot[k] and any(pivot[k:])):
            return False
        for row in matrix[k + 1 :]:
            if factor := row[k] and row[k] / pivot[k]:
                row[k:] = [own - factor * other for own, other in zip(row[k:], pivot[k:], strict=True)]
    return True


def remainder(dividend: Polynomial, divisor: Polynomial) -> tuple[Fraction, Fraction] | None:
    """The numbers a and c in dividend = a * divisor + c, if there are such."""
    leading = max(divisor.terms)
    ratio = Fraction(dividend.terms.get(leading, 0)) / Fraction(divisor.terms[leading])
    rest = dividend.exactly() - divisor.exactly().scaled(ratio)
    return None if rest.degree else (ratio, Fraction(rest.constant_term))


class Ranges:
    """Of the user's variables, by their bounds and the rows in one variable, and then of each operation."""

    def __init__(self, statement: Statement) -> None:
        problem = statement.problem
        self.of_variable = [
            Range(exact_end(variable.lower), exact_end(variable.upper))
            for variable in problem.variables[: statement.own]
        ]
        for number, row in enumerate(problem.constraints):
            if len(row.body) == 1 == row.body.degree and number not in statement.conditions:
                (((index,), slope),) = row.body.terms.items()
                ends = Range(exact_end(row.lower), exact_end(row.upper)).times(point(inverse(exact(slope))))
                if (
                    index < statement.own
                    and (both := self.of_variable[index].within(ends)).lower <= both.upper
                ):
                    self.of_variable[index] = both
        self._whole = {index for index, variable in enumerate(problem.variables) if variable.is_discrete}
        self._of_written: dict[int, tuple[Written, Range]] = {}
        for operation in statement.operations:
            self.add(operation)

    def add(self, operation: Operation, known: Range = EVERYTHING) -> None:
        if operation.operator is Operator.STEP:
            self._whole.add(len(self.of_variable))
        lower, upper = self._of_operation(operation)
        lower, upper = max(lower, known.lower), max(upper, known.lower)
        self.of_variable.append(Range(-short_above(-lower), short_above(upper)))

    def step_of(self, polynomial: Polynomial) -> Fraction:
        """A number of which all its values are whole multiples, or 0 if there is none of any use."""
        numbers = [Fraction(c) for c in polynomial.terms.values()]
        step = Fraction(
            math.gcd(*(c.numerator for c in numbers)), math.lcm(*(c.denominator for c in numbers))
        )
        is_useful = polynomial.variables() <= self._whole and step >= _FINEST_STEP * max(map(abs, numbers))
        return step if is_useful else Fraction(0)

    def of_term(self, monomial: Monomial, coefficient: Number) -> Range:
        return term_range(monomial, coefficient, self.of_variable.__getitem__)

    def of(self, polynomial: Polynomial) -> Range:
        found = total(self.of_term(m, c) for m, c in polynomial.terms.items())
        if (
            polynomial.written
            and (both := found.within(self._written(polynomial.written))).lower <= both.upper
        ):
            found = both
        return found.within(NONNEGATIVE) if found.lower < 0 and is_sum_of_squares(polynomial) else found

    def _written(self, written: Written) -> Range:
        if id(written) not in self._of_written:
            parts = [self.of_term(m, c) for m, c in written.terms.items()]
            for coefficient, monomial, sums in written.products:
                parts.append(self.of_term(monomial, coefficient))
                for factor, exponent in sums:
                    parts[-1] = parts[-1].times(self._written(factor).power(exponent))
            self._of_written[id(written)] = written, total(parts)
        return self._of_written[id(written)][1]

    def _of_operation(self, operation: Operation) -> Range:
        if operation.operator in (Operator.PLACE, Operator.FLAG):
            return Range(0, 1) if operation.operator is Operator.FLAG else NONNEGATIVE
        first, *others = ranges = [self.of(operand) for operand in operation.operands]
        match operation.operator:
            case Operator.QUOTIENT:
                inverse = others[0].inverse()
                if 0 < (step := self.step_of(operation.operands[1])) <= others[0].sizes.upper:
                    inverse = inverse.within(Range(-1 / step, 1 / step))
                if split := remainder(*operation.operands):
                    return total([point(split[0]), point(split[1]).times(inverse)])
                return first.times(inverse)
            case Operator.POWER:
                return _powers_of(first, operation.parameter)
            case Operator.NORM:
                return _powers_of(total(each.power(2) for each in ranges), Fraction(1, 2))
            case Operator.STEP:
                return Range(int(first.lower >= 0), int(first.upper >= 0))
            case Operator.ABS:
                return first.sizes
            case Operator.MAX | Operator.MIN:
                return Range(
                    *map(max if operation.operator is Operator.MAX else min, zip(*ranges, strict=True))
                )
        return first


def _powers_of(base: Range, exponent: int | Fraction) -> Range:
    return Range(_raised(max(base.lower, 0), exponent, False), _raised(max(base.upper, 0), exponent, True))
