"""Which way each operation is pushed. One that is only pushed down needs t >= f, and not t = f."""

from __future__ import annotations

import math
from collections import defaultdict
from enum import IntFlag
from fractions import Fraction

from polyrelax.model.algebraic.ranges import Ranges, is_endless
from polyrelax.model.algebraic.statement import Operation, Operator, Statement
from polyrelax.model.polynomial import Number, Polynomial, exact
from polyrelax.model.problem import Constraint

_PASSES = 4


class Push(IntFlag):
    NONE = 0
    DOWN = 1
    UP = 2
    BOTH = 3

    def times(self, sign: Number) -> Push:
        """Through a factor of that sign, where 0 stands for either."""
        if not self or self is Push.BOTH or sign > 0:
            return self
        return self ^ Push.BOTH if sign else Push.BOTH


def of_row(row: Constraint) -> Push:
    return Push((row.upper < math.inf) + 2 * (row.lower > -math.inf))


class Pushes:
    """In y == f(x), where all else pushes y down and no bound stops it, the equation pushes f down."""

    def __init__(self, statement: Statement, ranges: Ranges) -> None:
        self._statement, self._ranges, problem = statement, ranges, statement.problem
        self._polynomials = list(problem.polynomials())
        self._of_rows = [Push.DOWN.times(problem.sense.sign), *map(of_row, problem.constraints)]
        self.of_operation: dict[int, Push] = defaultdict(lambda: Push.NONE)
        # Each such y with the number of its equation, the outermost last.
        self.defined: list[tuple[int, int]] = []
        # For each end of a row's range, the sum of the finite terms and the number of the others.
        self._reaches: dict[int, list[tuple[Number, int]]] = {}
        self._follow_equations()
        for polynomial, push in zip(self._polynomials, self._of_rows, strict=True):
            self._spread(polynomial, push)
        for number, operation in reversed(list(enumerate(statement.operations, statement.own))):
            if operation.operator is not Operator.PLACE:
                # One that has cancelled out still has its domain.
                self.of_operation[number] = self.of_operation[number] or Push.BOTH
                for operand, sign in zip(operation.operands, self._slopes(operation), strict=True):
                    self._spread(operand, self.of_operation[number].times(sign))

    def _slopes(self, operation: Operation) -> list[int]:
        if operation.operator in (Operator.MAX, Operator.MIN):
            return [1] * len(operation.operands)
        if operation.operator is Operator.STEP:
            return [0]
        ranges = [self._ranges.of(operand) for operand in operation.operands]
        if operation.operator is Operator.QUOTIENT:
            dividend, divisor = ranges
            return [divisor.sign, 0 if divisor.has_zero else -dividend.sign]
        if operation.operator is Operator.POWER:
            return [int(ranges[0].lower >= 0)]
        return [each.sign for each in ranges]

    def _spread(self, polynomial: Polynomial, push: Push) -> None:
        for monomial, coefficient in polynomial.terms.items():
            for at, variable in enumerate(monomial):
                if variable >= self._statement.own:
                    slope = self._ranges.of_term(monomial[:at] + monomial[at + 1 :], coefficient)
                    self.of_operation[variable] |= push.times(slope.sign)

    def _follow_equations(self) -> None:
        statement, rows = self._statement, self._statement.problem.constraints
        barred = {v for operation in statement.operations for p in operation.operands for v in p.variables()}
        places: dict[int, list[tuple[int, Number]]] = defaultdict(list)
        for number, polynomial in enumerate(self._polynomials):
            for monomial, coefficient in polynomial.terms.items():
                if len(monomial) != 1 or number - 1 in statement.conditions:
                    barred.update(monomial)
                elif monomial[0] < statement.own and not statement.problem.variables[monomial[0]].is_discrete:
                    places[monomial[0]].append((number, coefficient))
        found: list[tuple[int, int]] = []
        for index in sorted(places.keys() - barred) * _PASSES:
            equations = [(k, c) for k, c in places[index] if self._of_rows[k] is Push.BOTH]
            pushes = {self._of_rows[k].times(c) for k, c in places[index]} - {Push.BOTH, Push.NONE}
            if len(equations) == len(pushes) == 1 and rows[equations[0][0] - 1].is_equality:
                (number, slope), push = equations[0], pushes.pop()
                if self._is_unstopped(index, number - 1, push):
                    self._of_rows[number] = push.times(-slope)
                    found.append((index, number - 1))
        moved: set[int] = set()
        for index, number in reversed(found):
            if any(v >= statement.own or v in moved for v in rows[number].body.variables()):
                moved.add(index)
                self.defined.append((index, number))

    def _is_unstopped(self, index: int, number: int, push: Push) -> bool:
        own, row = self._ranges.of_variable[index], self._statement.problem.constraints[number]
        if is_endless(end := own.lower if push is Push.DOWN else own.upper):
            return True
        if number not in self._reaches:
            terms = [self._ranges.of_term(m, c) for m, c in row.body.terms.items()]
            self._reaches[number] = [
                (sum(e for e in ends if not is_endless(e)), sum(map(is_endless, ends)))
                for ends in zip(*terms, strict=True)
            ]
        # The variable is furthest along its push where the other terms are at one end of their range.
        slope = exact(row.body.terms[index,])
        side = int((push is Push.DOWN) == (slope > 0))
        (rest, endless), term = self._reaches[number][side], self._ranges.of_term((index,), slope)[side]
        if endless > is_endless(term):
            return False
        reached = (exact(row.lower) - rest + (0 if is_endless(term) else term)) / Fraction(slope)
        return end <= reached if push is Push.DOWN else end >= reached
