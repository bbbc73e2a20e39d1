"""Arithmetic on one entry of an array: a number, a polynomial, or a complex pair of those."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Monomial
from polyrelax.parse import algebra, imaginary
from polyrelax.parse.algebra import Scalar, as_terms, simplified
from polyrelax.parse.arithmetic import finite, settle, whole
from polyrelax.parse.budget import Budget, check_degree
from polyrelax.parse.operations import Operations


@dataclass(frozen=True, slots=True)
class Complex:
    """Its imaginary part is not 0. With the parts apart, each remembers how it was written."""

    real: Scalar
    imag: Scalar


Entry = Scalar | Complex


def joined(real: Scalar, imag: Scalar) -> Entry:
    if not imag:
        return real
    return Complex(*(part if isinstance(part, dict) else finite(part) for part in (real, imag)))


def real_part(value: Entry) -> Scalar:
    return value.real if isinstance(value, Complex) else value


def imaginary_part(value: Entry) -> Scalar:
    return value.imag if isinstance(value, Complex) else 0


def conjugate(value: Entry) -> Entry:
    return Complex(value.real, algebra.negated(value.imag, Budget())) if isinstance(value, Complex) else value


def require_real(value: Entry, what: str) -> Scalar:
    """As in the language, what rounded data leave of an imaginary part is no fault."""
    if not isinstance(value, Complex):
        return value
    units = {imaginary.UNIT + monomial: c for monomial, c in as_terms(value.imag).items()}
    try:
        imaginary.require_real(as_terms(value.real) | units, what)
    except ModelError:
        raise ModelError(f"{what} must be real, but this has an imaginary part; take .real or abs") from None
    return value.real


def negated(value: Entry) -> Entry:
    if isinstance(value, Complex):
        return Complex(algebra.negated(value.real, Budget()), algebra.negated(value.imag, Budget()))
    return algebra.negated(value, Budget())


def total(values: Sequence[Entry]) -> Entry:
    real = algebra.total(map(real_part, values), budget := Budget())
    return joined(real, algebra.total((v.imag for v in values if isinstance(v, Complex)), budget))


def added(first: Entry, second: Entry) -> Entry:
    """Python's sum() adds one term at a time, so the longer operand is copied whole."""
    if type(first) is dict and type(second) is dict and len(first) > 8 * len(second):
        terms = first | {m: settle(first[m] + c) if m in first else c for m, c in second.items()}
        return terms if all(terms[m] for m in second) else simplified(terms)
    if isinstance(first, Complex) or isinstance(second, Complex):
        return total([first, second])
    return algebra.total([first, second], Budget())


def real_product(first: Scalar, second: Scalar, budget: Budget) -> Scalar:
    if first is second and isinstance(first, dict):
        return algebra.power(first, 2, budget)
    return algebra.product([first, second], budget)


def times(first: Entry, second: Entry) -> Entry:
    budget = Budget()
    if not (isinstance(first, Complex) or isinstance(second, Complex)):
        return real_product(first, second, budget)
    a, b, c, d = real_part(first), imaginary_part(first), real_part(second), imaginary_part(second)
    real = algebra.Total(budget)
    real.add(real_product(a, c, budget))
    real.add(real_product(b, d, budget), subtract=True)
    imag = algebra.total([real_product(a, d, budget), real_product(b, c, budget)], budget)
    return joined(real.value(), imag)


def product(values: Sequence[Entry]) -> Entry:
    result: Entry = algebra.product([v for v in values if not isinstance(v, Complex)], Budget())
    for value in values:
        if isinstance(value, Complex):
            result = times(result, value)
    return result


class Roots:
    """The quotients, powers, norms and extremes of entries, each of which may need an operation."""

    def __init__(self, operations: Operations) -> None:
        self._operations = operations
        # Python has no abs2, so abs(z)**2 must be the polynomial, which Hermitian relaxations look for.
        self._moduli: dict[Monomial, list[Scalar]] = {}

    def quotient(self, dividend: Entry, divisor: Entry) -> Entry:
        if isinstance(divisor, Complex):
            dividend = times(dividend, conjugate(divisor))
            divisor = algebra.sum_of_squares([divisor.real, divisor.imag], Budget())
        real = self._operations.quotient(real_part(dividend), divisor)
        if isinstance(dividend, Complex):
            return joined(real, self._operations.quotient(dividend.imag, divisor))
        return real

    def power(self, base: Entry, exponent: Entry) -> Entry:
        exponent = require_real(exponent, "an exponent")
        count = None if isinstance(exponent, dict) else whole(finite(exponent))
        if count is not None and isinstance(base, Complex):
            check_degree(abs(count))
            result = product([base] * abs(count))
            return result if count >= 0 else self.quotient(1, result)
        base = require_real(base, "the argument of a root")
        if self._moduli and count and count % 2 == 0 and isinstance(base, dict) and len(base) == 1:
            ((monomial, scale),) = base.items()
            if monomial in self._moduli:
                squares = algebra.sum_of_squares(self._moduli[monomial], budget := Budget())
                square = algebra.product([scale, scale, squares], budget)
                return self._operations.power(square, count // 2)
        return self._operations.power(base, exponent)

    def norm(self, values: Sequence[Entry]) -> Scalar:
        if Complex not in map(type, values):
            return self._operations.norm(list(map(real_part, values)))
        parts = [part for value in values for part in (real_part(value), imaginary_part(value)) if part]
        if isinstance(modulus := self._operations.norm(parts), dict) and len(parts) > 1:
            self._moduli[next(iter(modulus))] = parts
        return modulus

    def extreme(self, name: str, values: Sequence[Entry]) -> Scalar:
        return self._operations.extreme(name, [require_real(v, f"the argument of {name}") for v in values])
