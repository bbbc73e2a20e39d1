"""Collects the quotients, roots, extremes and conditions of a model, for every reader.

Each stands in the polynomials as a variable with a very high number, until all real ones are known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from polyrelax.model.algebraic.statement import Operation, Operator, Statement
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_ROOT, MAX_VARIABLES, SHORT_PLACES
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.precision import note_lost_digits
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.model.written import Renumbering
from polyrelax.parse import algebra, arithmetic
from polyrelax.parse.algebra import Scalar, Terms, as_terms
from polyrelax.parse.budget import Budget, check_degree

FIRST = 2**40
_HALF = Fraction(1, 2)
_ONE = Polynomial.constant(1)


def indicated(variable: Variable, index: int, value: Number) -> Polynomial:
    """What is 1 where a binary has that value, and 0 elsewhere."""
    if (
        not (variable.is_discrete and variable.lower >= 0 and variable.upper <= 1)
        or variable.kind is Kind.SPIN
    ):
        raise ModelError(f"a condition needs a binary variable, and {variable.name!r} is not one")
    if value not in (0, 1):
        raise ModelError(f"a binary variable is 0 or 1, never {arithmetic.shown(value)}")
    return Polynomial.variable(index) if value else _ONE - Polynomial.variable(index)


class Operations:
    """Equal operations share one variable. `at` is the place that a reader has reached."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget
        self.at = 0
        # Whether what is made now restricts the model to its domain, even if it cancels out.
        self.is_binding = True
        self.made: list[Operation] = []
        self._places: list[int] = []
        self._binding: set[int] = set()
        self._number_of: dict[Hashable, int] = {}
        self._conditions: dict[int, Polynomial] = {}
        self._set_rows: list[tuple[Constraint, Polynomial | None]] = []
        self._sets: list[str] = []

    def variable(
        self, operator: Operator, operands: Sequence[Scalar], parameter: int | Fraction = 0
    ) -> Terms:
        """The variable of an operation as it stands, which is not simplified."""
        parts = [as_terms(operand) for operand in operands]
        self.budget.spend(sum(map(len, parts)))
        key = operator, parameter, *(frozenset(part.items()) for part in parts)
        if (number := self._number_of.setdefault(key, len(self.made))) == len(self.made):
            if number == MAX_VARIABLES:
                raise LimitError(f"the model has more than {MAX_VARIABLES:,} quotients, roots and extremes")
            self.budget.keep(sum(map(len, parts)))
            if any(arithmetic.is_too_large(c) for part in parts for c in part.values()):
                raise arithmetic.overflow()
            self.made.append(Operation(operator, tuple(map(Polynomial, parts)), parameter))
            self._places.append(self.at)
        if self.is_binding and operator in (Operator.QUOTIENT, Operator.POWER):
            self._binding.add(number)
        return {(FIRST + number,): 1}

    def use(self, value: object) -> None:
        """Of a named expression, whose domain counts from its first use."""
        if self.is_binding and isinstance(value, dict):
            self._binding.update(v - FIRST for monomial in value for v in monomial if v >= FIRST)

    def quotient(self, dividend: Scalar, divisor: Scalar) -> Scalar:
        if not isinstance(divisor, dict):
            if divisor == 0:
                raise ModelError("division by zero; change the divisor")
            return algebra.product([dividend, arithmetic.divide(1, arithmetic.finite(divisor))], self.budget)
        (above, dividend), (below, divisor) = _unit(dividend), _unit(divisor)
        monomial = next(iter(terms := as_terms(divisor)))
        if dividend == 1 and len(terms) == 1 and len(monomial) > 1 and len(set(monomial)) == 1:
            # As a power of 1/x, 1/x^2 is plainly convex.
            factors = [self.variable(Operator.QUOTIENT, [1, {monomial[:1]: 1}])] * len(monomial)
        else:
            factors = [self.variable(Operator.QUOTIENT, [dividend, divisor])]
        return algebra.product([arithmetic.divide(above, below), *factors], self.budget)

    def power(self, base: Scalar, exponent: Scalar) -> Scalar:
        if isinstance(exponent, dict):
            raise ModelError("not a polynomial, quotient or root: the exponent contains a variable")
        if not isinstance(base, dict):
            return arithmetic.raise_to(arithmetic.finite(base), arithmetic.finite(exponent))
        if arithmetic.finite(exponent) < 0:
            return self.quotient(1, self.power(base, -exponent))
        check_degree(math.ceil(exponent))
        if (count := arithmetic.whole(exponent)) is None and (ratio := self._ratio(exponent)).denominator > 1:
            return self.variable(Operator.POWER, [base], ratio)
        return algebra.power(base, round(exponent) if count is None else count, self.budget)

    def _ratio(self, exponent: Number) -> Fraction:
        """Files give 1/3 as 0.333333333333333."""
        given = Fraction(exponent)
        for ratio in (given.limit_denominator(MAX_ROOT), round(given, SHORT_PLACES)):
            if ratio and abs(ratio - given) <= 1e-12 * given:
                if ratio != given:
                    note_lost_digits()
                return ratio
        return given

    def absolute(self, value: Scalar) -> Scalar:
        if not isinstance(value, dict):
            return max(arithmetic.finite(value), -value)
        scale, unit = _unit(value)
        return algebra.product([max(scale, -scale), self.variable(Operator.ABS, [unit])], self.budget)

    def norm(self, values: Sequence[Scalar]) -> Scalar:
        if len(values) == 1:
            return self.absolute(values[0])
        if not (constants := [v for v in values if not isinstance(v, dict)]) or len(constants) < len(values):
            return self.variable(Operator.NORM, values) if values else 0
        return self.power(arithmetic.settle(sum(arithmetic.finite(c) * c for c in constants)), _HALF)

    def extreme(self, name: str, values: Sequence[Scalar]) -> Scalar:
        """`name` is min or max."""
        if not values:
            raise ModelError(f"{name} needs at least one value")
        pick, idle = (min, math.inf) if name == "min" else (max, -math.inf)
        constant = pick((value for value in values if not isinstance(value, dict)), default=idle)
        varying = list(
            {frozenset(value.items()): value for value in values if isinstance(value, dict)}.values()
        )
        operands: list[Scalar] = [*varying, constant] if constant != idle or not varying else [*varying]
        return operands[0] if len(operands) == 1 else self.variable(Operator(name), operands)

    def apply(self, name: str, operands: Sequence[Scalar]) -> Scalar:
        """An operator or a function by name, for the readers of formats, which each spell them their way."""
        first = operands[0]
        match name:
            case "sum":
                return algebra.total(operands, self.budget)
            case "minus":
                return algebra.minus(first, operands[1], self.budget)
            case "negate":
                return algebra.negated(first, self.budget)
            case "product":
                return algebra.product(list(operands), self.budget)
            case "quotient":
                return self.quotient(first, operands[1])
            case "power":
                return self.power(first, operands[1])
            case "square" | "sqrt":
                return self.power(first, 2 if name == "square" else _HALF)
            case "abs" | "norm":
                return self.norm(operands)
            case "min" | "max":
                return self.extreme(name, operands)
        if isinstance(first, dict):
            raise ModelError(f"not a polynomial, quotient or root: {name} of a variable is not supported")
        return arithmetic.FUNCTIONS[name](first)

    def only_if(self, row: int, condition: Polynomial) -> None:
        self._conditions[row] = condition

    def _choice(self, operands: Sequence[Scalar], name: str) -> list[Polynomial]:
        """Binaries, of which that of the largest operand is 1."""
        place, count = self.variable(Operator.PLACE, operands), len(operands) if len(operands) > 2 else 1
        flags = [Polynomial(self.variable(Operator.FLAG, [place], k)) for k in range(count)]
        if count == 1:
            return [flags[0], _ONE - flags[0]]
        every = Polynomial.from_terms(term for flag in flags for term in flag.terms.items())
        self._set_rows.append((Constraint(every, 1, 1, name), None))
        return flags

    def semicontinuous(self, index: int, variable: Variable) -> Variable:
        """The variable with 0 among its values."""
        lower, upper = variable.lower, variable.upper
        if lower <= 0 <= upper:
            return variable
        near, own, name = lower if lower > 0 else upper, Polynomial.variable(index), f"{variable.name}_semi"
        is_on, is_off = self._choice([{(index,): 2 if near > 0 else -2}, max(near, -near)], name)
        self._set_rows.append((Constraint(own, 0, 0, name), is_off))
        beyond = (
            Constraint(own, lower=near, name=name) if near > 0 else Constraint(own, upper=near, name=name)
        )
        self._set_rows.append((beyond, is_on))
        self._sets.append(
            f"{variable.name} is 0, or in [{arithmetic.shown(lower)}, {arithmetic.shown(upper)}]"
        )
        return replace(variable, lower=min(lower, 0), upper=max(upper, 0))

    def ordered_set(self, order: int, members: Sequence[int], name: str) -> None:
        """At most `order` of the variables are not 0, and those are neighbours."""
        if len(set(members)) < len(members):
            raise ModelError("a variable occurs twice in this set")
        if len(members) <= order:
            return
        windows = [members[first : first + order] for first in range(len(members) - order + 1)]
        flags = self._choice([{(v, v): 1 for v in window} for window in windows], name)
        for at, index in enumerate(members):
            if is_outside := _ONE - sum(flags[max(at - order + 1, 0) : at + 1], Polynomial()):
                self._set_rows.append((Constraint(Polynomial.variable(index), 0, 0, name), is_outside))
        self._sets.append(f"{name} is an ordered set of type {order}, with {len(members)} variables")

    def piecewise(self, argument: Scalar, corners: Sequence[tuple[Number, Number]]) -> Scalar:
        """The line through the corners, which goes on straight beyond the first and last."""
        pairs = list(pairwise(corners))
        if not pairs or any(left[0] >= right[0] for left, right in pairs):
            raise ModelError("a piecewise-linear function needs two or more rising breakpoints, and no jump")
        total, before = algebra.Total(self.budget), None
        total.add(corners[0][1])
        for (start, low), (end, high) in pairs:
            slope = arithmetic.divide(high - low, end - start)
            beyond = algebra.difference(argument, start, self.budget)
            ramp = beyond if before is None else self.extreme("max", [algebra.simplified(beyond), 0])
            total.add(algebra.product([slope - (before or 0), ramp], self.budget))
            before = slope
        return total.value()

    def finish(self, problem: Problem, place_of: Callable[[int], Place | None] = lambda _: None) -> Problem:
        """The polynomial form, or the problem itself if it is one."""
        if not (self.made or self._conditions):
            return problem
        rows = [(row, self._conditions.get(number)) for number, row in enumerate(problem.constraints)]
        typed = [part for row, condition in rows for part in _by_sides(row, condition)]
        rows, own = typed + self._set_rows, len(problem.variables)
        parts = [problem.objective, *(part for row, given in rows for part in (row.body, given) if part)]
        used = self._binding | {v - FIRST for part in parts for v in part.variables() if v >= FIRST}
        for number in reversed(range(len(self.made))):
            if number in used:
                used.update(
                    v - FIRST for p in self.made[number].operands for v in p.variables() if v >= FIRST
                )
        order = sorted(used)
        renumbering = Renumbering({FIRST + number: index for index, number in enumerate(order, own)}, FIRST)
        made = [self.made[number] for number in order]
        stated = replace(
            problem,
            variables=(*problem.variables, *(Variable(f"({o.operator} {k})") for k, o in enumerate(made, 1))),
            objective=problem.objective.renumbered(renumbering),
            constraints=tuple(replace(row, body=row.body.renumbered(renumbering)) for row, _ in rows),
        )
        statement = Statement(
            stated,
            tuple(o._replace(operands=tuple(p.renumbered(renumbering) for p in o.operands)) for o in made),
            {number: given.renumbered(renumbering) for number, (_, given) in enumerate(rows) if given},
            len(typed),
            tuple(self._sets),
        )
        if not (used or self._conditions):
            return stated
        from polyrelax.model.algebraic.form import polynomial_form

        return polynomial_form(statement, place_of=lambda at: place_of(self._places[order[at]]))


def _unit(value: Scalar) -> tuple[Number, Scalar]:
    """Takes the coefficient out of a single term, so that its multiples share an operation."""
    if not isinstance(value, dict):
        return arithmetic.finite(value), 1
    if len(value) > 1:
        return 1, value
    ((monomial, coefficient),) = value.items()
    return coefficient, {monomial: 1}


def _by_sides(row: Constraint, condition: Polynomial | None) -> list[tuple[Constraint, Polynomial | None]]:
    """A row with a condition has one side, or is an equation."""
    if condition is None or (math.isinf(row.lower) and math.isinf(row.upper)):
        return [(row, None)]
    if row.is_equality or math.isinf(row.lower) or math.isinf(row.upper):
        return [(row, condition)]
    return [(replace(row, upper=math.inf), condition), (replace(row, lower=-math.inf), condition)]
