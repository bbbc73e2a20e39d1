"""Quotients, roots, extremes and conditions as the user stated them, beside their polynomial form.

Operation k has the variable number `own + k`, and its operands are polynomials in the variables before it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from polyrelax.model.caching import cached_property
from polyrelax.model.limits import MAX_ROOT, SHORT_PLACES
from polyrelax.model.polynomial import Monomial, Polynomial, monomial_text
from polyrelax.model.precision import from_float

if TYPE_CHECKING:
    from polyrelax.model.problem import Problem

# A divisor or base below this share of its size magnifies what a row is missed by.
STEEP = 1e-2
_LONGEST_TEXT, _SHOWN_TERMS = 160, 20
# A sum this much smaller than its terms is worked out again without rounding.
_CANCELLED = 1e-6
_LAST_DIGITS = Fraction(1, 2**51)


class Operator(StrEnum):
    QUOTIENT = "quotient"
    POWER = "power"
    NORM = "norm"
    ABS = "abs"
    MAX = "max"
    MIN = "min"
    COPY = "copy"
    # 1 where its operand is 0 or more, and else 0.
    STEP = "step"
    # The place of the largest operand, and whether that is `parameter`. Only the second becomes a variable.
    PLACE = "argmax"
    FLAG = "flag"


class Operation(NamedTuple):
    """The `parameter` of a power is its exponent, which is positive."""

    operator: Operator
    operands: tuple[Polynomial, ...]
    parameter: int | Fraction = 0

    @property
    def is_enclosed(self) -> bool:
        """Whether it is a power, such as p^pi, that polynomial rows can only hold in a thin band."""
        order = self.parameter.denominator
        return order > MAX_ROOT and 10**SHORT_PLACES % order != 0


@dataclass(frozen=True)
class Statement:
    """`problem` has a variable for each operation. A row with a condition holds only where that is 1."""

    problem: Problem
    operations: tuple[Operation, ...]
    conditions: Mapping[int, Polynomial] = field(default_factory=dict)
    # The rows from this one on spell out `sets`, which are semi-continuous variables and ordered sets.
    typed_rows: int = 0
    sets: tuple[str, ...] = ()

    @property
    def own(self) -> int:
        return len(self.problem.variables) - len(self.operations)


@dataclass(frozen=True)
class Algebraic:
    """The way back from a polynomial form, whose further variables are the numbers in `kept`."""

    statement: Statement
    # Those of the statement, then those that only the polynomial form needs.
    operations: tuple[Operation, ...]
    kept: tuple[int, ...]
    # Variables that an equation defines, with its number, in the order in which they can be worked out.
    defined: tuple[tuple[int, int], ...]
    # The quotients and roots whose divisor or base may come near 0, each with the size of that.
    steep: Mapping[int, float]
    # The quotients whose divisor may be 0.
    poles: tuple[int, ...]

    @property
    def own(self) -> int:
        return self.statement.own

    @cached_property
    def _doubles(self) -> list[list[list[tuple[Monomial, float]]]]:
        return [
            [[(m, float(c)) for m, c in operand.terms.items()] for operand in operation.operands]
            for operation in self.operations
        ]

    def operand(self, number: int, place: int, values: Sequence[float]) -> tuple[float, float]:
        """The value of one operand, and the size of its terms.

        It is 0 if the last digits of the values could make it so, as for x - 0.3 at the double of 0.3.
        """
        at = number - self.own
        terms = [c * math.prod([values[v] for v in m]) for m, c in self._doubles[at][place]]
        total, size = sum(terms), sum(map(abs, terms))
        if not abs(total) < _CANCELLED * size < math.inf:
            return total, size
        exact, moves = Fraction(0), defaultdict[int, Fraction](Fraction)
        for monomial, coefficient in self.operations[at].operands[place].terms.items():
            exact += (term := Fraction(coefficient) * math.prod(Fraction(values[v]) for v in monomial))
            for variable in monomial:
                moves[variable] += term
        return 0.0 if abs(exact) <= _LAST_DIGITS * sum(map(abs, moves.values())) else float(exact), size

    def _holds(self, number: int, values: Sequence[float]) -> bool:
        """A comparison that the last digits decide is judged on the decimals that the values print as."""
        operand = self.operations[number - self.own].operands[0].exactly()
        terms = (c * math.prod(from_float(float(values[v])) for v in m) for m, c in operand.terms.items())
        return sum(terms) >= 0

    def values(self, own: Sequence[float], held: Mapping[int, float] | None = None) -> list[float]:
        """The user's values, then that of each operation but those `held`: NaN where it is not defined."""
        values = list(own[: self.own])
        for number, operation in enumerate(self.operations, self.own):
            operands = [self.operand(number, place, values)[0] for place in range(len(operation.operands))]
            if held and number in held:
                values.append(held[number])
            elif operation.operator is Operator.STEP and operands[0] == 0:
                values.append(float(self._holds(number, values)))
            else:
                values.append(applied(operation, operands))
        return values

    def lifted(self, given: Mapping[int, float]) -> dict[int, float]:
        """Some of the user's values, with those of the polynomial form that follow from them."""
        values = self.values([given.get(index, math.nan) for index in range(self.own)])
        added = {index: values[number] for index, number in enumerate(self.kept, self.own)}
        return dict(given) | {index: value for index, value in added.items() if math.isfinite(value)}

    def open_quotients(self) -> list[str]:
        """Those whose rows may hold at 0/0."""
        return [self.texts[k] for k in self.poles if self.operations[k - self.own].operands[0].degree]

    @cached_property
    def texts(self) -> list[str]:
        """Each variable and operation, in the user's terms."""
        texts = self.statement.problem.names[: self.own]
        for operation in self.operations:
            text = _text(operation, texts)
            texts.append(text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}...")
        return texts


def applied(operation: Operation, operands: Sequence[float]) -> float:
    first = operands[0]
    if not all(map(math.isfinite, operands)):
        return math.nan
    match operation.operator:
        case Operator.QUOTIENT:
            return first / operands[1] if operands[1] else math.nan
        case Operator.POWER:
            try:
                return math.pow(first, operation.parameter) if first >= 0 else math.nan
            except OverflowError:
                return math.nan
        case Operator.NORM | Operator.ABS:
            return math.hypot(*operands)
        case Operator.MAX:
            return max(operands)
        case Operator.MIN:
            return min(operands)
        case Operator.STEP:
            return float(first >= 0)
        case Operator.PLACE:
            return float(operands.index(max(operands)))
        case Operator.FLAG:
            return float(first == operation.parameter)
    return first


def _sum_text(polynomial: Polynomial, texts: Sequence[str], is_factor: bool = False) -> str:
    pieces = []
    for monomial, coefficient in list(polynomial.terms.items())[:_SHOWN_TERMS]:
        size = f"{abs(float(coefficient)):.12g}"
        factors = [size] * (size != "1" or not monomial) + [monomial_text(monomial, texts)] * bool(monomial)
        pieces.append(f"{'-' if coefficient < 0 else '+'} {'*'.join(factors)}")
    text = " ".join(pieces + ["+ ..."] * (len(polynomial) > _SHOWN_TERMS)).removeprefix("+ ") or "0"
    text = f"-{text[2:]}" if text.startswith("- ") else text
    is_whole = len(polynomial) == 1 and all(
        (not m and c > 0) or (len(m) == c == 1) for m, c in polynomial.terms.items()
    )
    return f"({text})" if is_factor and not is_whole else text


def _text(operation: Operation, texts: Sequence[str]) -> str:
    operator, operands, parameter = operation
    if operator is Operator.QUOTIENT:
        return f"({_sum_text(operands[0], texts, True)}/{_sum_text(operands[1], texts, True)})"
    if operator is Operator.POWER and 2 * parameter != 1:
        exponent = repr(float(parameter)) if parameter.denominator > 10**SHORT_PLACES else parameter
        return f"({_sum_text(operands[0], texts, True)}^({exponent}))"
    listed = ", ".join(_sum_text(operand, texts) for operand in operands[:_SHOWN_TERMS])
    listed += ", ..." * (len(operands) > _SHOWN_TERMS)
    if operator is Operator.STEP:
        return f"(whether {listed} >= 0)"
    if operator is Operator.PLACE:
        return f"the place of the largest in [{listed}]"
    if operator is Operator.FLAG:
        return f"(whether {listed} is {parameter + 1})"
    return f"{({Operator.POWER: 'sqrt', Operator.COPY: ''}).get(operator, operator)}({listed})"
