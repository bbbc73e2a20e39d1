"""Comparisons, logic and if-then-else. A truth is a polynomial in steps [p >= 0] whose value is 0 or 1."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from polyrelax.model.algebraic.ranges import EVERYTHING, NONNEGATIVE, Range, term_range, total
from polyrelax.model.algebraic.statement import Operator
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar, as_terms
from polyrelax.parse.operations import FIRST, Operations

RELATIONS = ("<", "<=", "==", ">=", ">", "!=")


class Logic:
    """`bounds` are those of the user's variables, if known. They spare the guards that are not needed."""

    def __init__(self, operations: Operations, bounds: Sequence[Range] = ()) -> None:
        self._operations, self._budget, self._bounds = operations, operations.budget, bounds
        self._truths: set[Hashable] = set()
        self.has_guards = False

    def _minus(self, left: Scalar, right: Scalar) -> Scalar:
        return algebra.minus(left, right, self._budget)

    def _noted(self, truth: Scalar) -> Scalar:
        self._truths.add(frozenset(as_terms(truth).items()))
        return truth

    def _at_least(self, left: Scalar, right: Scalar) -> Scalar:
        if not isinstance(gap := self._minus(left, right), dict):
            return int(gap >= 0)
        return self._noted(self._operations.variable(Operator.STEP, [gap]))

    def comparison(self, relation: str, left: Scalar, right: Scalar) -> Scalar:
        if relation in (">=", "<="):
            return self._at_least(left, right) if relation == ">=" else self._at_least(right, left)
        if relation == "==":
            # One of the two always holds.
            both = [self._at_least(left, right), self._at_least(right, left), -1]
            return self._noted(algebra.total(both, self._budget))
        return self.negation(self.comparison({"<": ">=", ">": "<=", "!=": "=="}[relation], left, right))

    def truth(self, value: Scalar) -> Scalar:
        """Any number but 0 is true."""
        is_truth = frozenset(as_terms(value).items()) in self._truths
        return value if is_truth else self.comparison("!=", value, 0)

    def negation(self, value: Scalar) -> Scalar:
        if not isinstance(value, dict):
            return int(not value)
        return self._noted(self._minus(1, self.truth(value)))

    def conjunction(self, values: Sequence[Scalar]) -> Scalar:
        """A later part need only be defined where the earlier ones hold, as in x != 0 and 1/x < 2."""
        so_far = self.truth(values[0])
        for value in values[1:]:
            both = [so_far, self._guarded(self.truth(value), so_far)]
            so_far = self._at_least(algebra.total(both, self._budget), 2)
        return so_far

    def disjunction(self, values: Sequence[Scalar]) -> Scalar:
        return self.negation(self.conjunction([self.negation(value) for value in values]))

    def choice(self, condition: Scalar, then: Scalar, otherwise: Scalar) -> Scalar:
        holds = self.truth(condition)
        branches = ((holds, then), (self.negation(holds), otherwise))
        parts = [
            algebra.product([on, self._guarded(value, on)], self._budget) for on, value in branches if on
        ]
        return algebra.total(parts, self._budget)

    def _guarded(self, value: Scalar, guard: Scalar) -> Scalar:
        """Equal to the value where the guard is 1, and defined wherever it is 0."""
        if not isinstance(guard, dict):
            return value if guard else 0
        made, inner, waiting = self._operations.made, set[int](), [as_terms(value)]
        while waiting:
            inner |= (fresh := {v for monomial in waiting.pop() for v in monomial if v >= FIRST} - inner)
            waiting += (operand.terms for v in fresh for operand in made[v - FIRST].operands)
        self._budget.spend(len(inner))
        images: dict[int, Scalar] = {}
        for number in sorted(inner):
            operator, operands, parameter = made[number - FIRST]
            given = [algebra.simplified(operand.terms) for operand in operands]
            parts = [self._substituted(part, images) for part in given]
            if operator is Operator.POWER and self._range(parts[0]).lower < 0:
                parts[0], self.has_guards = algebra.product([guard, parts[0]], self._budget), True
            elif operator is Operator.QUOTIENT and self._range(parts[1]).has_zero:
                shift = algebra.product([guard, self._minus(parts[1], 1)], self._budget)
                parts[1], self.has_guards = self._minus(shift, -1), True
            if parts != given:
                images[number] = self._operations.variable(operator, parts, parameter)
        return self._substituted(value, images)

    def _substituted(self, value: Scalar, images: dict[int, Scalar]) -> Scalar:
        if not isinstance(value, dict) or not any(v in images for monomial in value for v in monomial):
            return value
        terms = ([c, *(images.get(v, {(v,): 1}) for v in monomial)] for monomial, c in value.items())
        return algebra.total((algebra.product(factors, self._budget) for factors in terms), self._budget)

    def _range(self, value: Scalar) -> Range:
        return total(term_range(m, c, self._range_of_variable) for m, c in as_terms(value).items())

    def _range_of_variable(self, variable: int) -> Range:
        if variable < FIRST:
            return self._bounds[variable] if self._bounds else EVERYTHING
        operator = self._operations.made[variable - FIRST].operator
        return NONNEGATIVE if operator in (Operator.POWER, Operator.ABS, Operator.STEP) else EVERYTHING
