"""Judges a point of a polynomial form on the expressions that the user wrote."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from polyrelax.model.algebraic.definitions import switched
from polyrelax.model.algebraic.statement import STEEP, Algebraic, Operator
from polyrelax.model.arrays import EPSILON, Floats, Indices
from polyrelax.model.caching import cached_property
from polyrelax.model.check import check_point, shortfalls, strict_tolerances
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.run.branches import Branches

_NUDGES = 6
# A base this far below 0, beside its terms, is taken for an error of rounding.
_SLIGHTLY = 1e-6
# The share of a quotient that the misses of rows may account for.
_BY_QUOTIENT = 1e-5
_AT_BOUND = 1e-7
# The violation that a point is given whose value the tolerance decides.
_LEANING = 1e-5


def _are_short(polynomial: Polynomial, values: list[float]) -> bool:
    return all((1024 * values[variable]).is_integer() for variable in polynomial.variables())


class AlgebraicJudge:
    """`numeric` has the rows as stated, in the user's variables and their operations."""

    def __init__(self, algebraic: Algebraic) -> None:
        statement = algebraic.statement
        self._algebraic, self._own = algebraic, algebraic.own
        rows = [
            switched(row, statement.conditions[number]) if number in statement.conditions else row
            for number, row in enumerate(statement.problem.constraints)
        ]
        self.numeric = NumericProblem(replace(statement.problem, constraints=tuple(rows)))
        self._box = self.numeric.box.take(slice(self._own))
        self._places = np.array([*range(self._own), *algebraic.kept], np.int64)
        self._roots = [
            number
            for number, operation in enumerate(statement.operations, self._own)
            if operation.operator is Operator.POWER
        ]
        has_steps = any(operation.operator is Operator.STEP for operation in statement.operations)
        self._branches = Branches(algebraic, self.numeric) if has_steps else None

    def values(self, point: Floats) -> Floats:
        """Those of the user's variables as they are, and of the stated operations."""
        return np.array(self._algebraic.values(point[: self._own].tolist())[: self.numeric.size])

    def followed(self, point: Floats) -> Floats:
        """A point of the polynomial form, with its operations worked out wherever they are defined."""
        values = np.array(self._algebraic.values(point[: self._own].tolist()))[self._places]
        return np.where(np.isfinite(values), values, point)

    def judged(self, point: Floats) -> tuple[Floats, float, float]:
        """The point with its operations worked out, its objective, and its violation.

        Its own values may move a hair, onto a bound or into the domain of an operation.
        """
        own = point[: self._own]
        best = self._judged(own, point)
        if self._algebraic.steep or self._roots:
            lower, upper = self._box
            reach = _AT_BOUND * np.minimum(upper - lower, 1.0)
            snapped = np.where(own - lower <= reach, lower, np.where(upper - own <= reach, upper, own))
            if (snapped != own).any():
                best = min(best, self._judged(snapped, point), key=self._rank)
        if best[2] == _LEANING:
            # Only the vanishing base itself may be feasible, and that is often at a round number.
            best = min(best, self._judged(self._box.clip(np.round(own, 3)), point), key=self._rank)
        if best[2] == math.inf and self._algebraic.poles:
            # Where a divisor vanishes, the points beside it may be as good.
            inward = _AT_BOUND * (self._box.flat_point() - own) * ~self.numeric.discrete[: self._own]
            best = min(best, self._judged(own + inward, point), key=self._rank)
        return best

    def _rank(self, judged: tuple[Floats, float, float]) -> tuple[float, float]:
        return max(judged[2], 1e-8), self.numeric.problem.sense.sign * judged[1]

    def _judged(self, own: Floats, given: Floats) -> tuple[Floats, float, float]:
        own = self._branches.settled(own, given) if self._branches else own
        values = self._settled(self._in_domain(own))
        if not np.isfinite(values).all():
            return given, self.numeric.problem.sense.sign * math.inf, math.inf
        verdict = check_point(self.numeric, stated := values[: self.numeric.size])
        is_doubtful = verdict.is_feasible and self.leans_on_tolerance(stated)
        return values[self._places], verdict.objective, _LEANING if is_doubtful else verdict.max_violation

    def holds_strictly(self, point: Floats) -> bool:
        tolerances = strict_tolerances(self.numeric, values := self.values(point))
        return bool((np.abs(shortfalls(self.numeric, values, tolerances)) <= tolerances).all())

    def completed(self, own: Floats) -> Floats:
        """As `values`, but a point that rounding has put outside the domain of a root is moved back."""
        return np.array(self._in_domain(own)[: self.numeric.size])

    def _in_domain(self, own: Floats) -> list[float]:
        algebraic, point = self._algebraic, own.tolist()
        values = algebraic.values(point)
        for attempt in range(_NUDGES):
            outside = [number for number in self._roots if not values[number] > 0]
            if not sum(self._nudge(point, values, number, 4**attempt) for number in outside):
                break
            values = algebraic.values(point)
        return values

    def _settled(self, values: list[float]) -> Floats:
        """A variable that an equation defines follows its operations, which the form may only bound."""
        for index, number in self._algebraic.defined:
            row = self.numeric.problem.constraints[number]
            rest = sum(
                float(c) * math.prod([values[v] for v in m])
                for m, c in row.body.terms.items()
                if m != (index,)
            )
            value = (float(row.lower) - rest) / float(row.body.terms[index,])
            values[index] = min(max(value, self._box.lower[index]), self._box.upper[index])
        return np.array(values)

    def _nudge(self, point: list[float], values: list[float], number: int, margin: float) -> bool:
        """One Newton step that takes the base of a root just above 0."""
        base, size = self._algebraic.operand(number, 0, values)
        _, (operand,), exponent = self._algebraic.operations[number - self._own]
        # Summed in another order, a long base of 0 may come out negative. A nudge adds 1e-7 to its root.
        is_fragile = (
            base == 0 < size and len(operand) > 2 and 2 * exponent >= 1 and not _are_short(operand, values)
        )
        if not (is_fragile or 0 < -base <= _SLIGHTLY * max(size, 1.0)):
            return False
        slopes: dict[int, float] = {}
        for monomial, coefficient in operand.terms.items():
            for at, v in enumerate(monomial):
                if v < self._own and not self.numeric.discrete[v]:
                    others = math.prod(values[other] for other in monomial[:at] + monomial[at + 1 :])
                    slopes[v] = slopes.get(v, 0.0) + float(coefficient) * others
        lower, upper = self._box
        slopes = {v: slope for v, slope in slopes.items() if point[v] != (upper if slope > 0 else lower)[v]}
        if not (length := sum(slope * slope for slope in slopes.values())):
            return False
        step = (4 * margin * EPSILON * size - base) / length
        moved = {
            v: float(min(max(point[v] + step * slope, lower[v]), upper[v])) for v, slope in slopes.items()
        }
        if any(abs(value - point[v]) > 1e-5 * max(abs(value), 1.0) for v, value in moved.items()):
            return False
        for v, value in moved.items():
            point[v] = value
        return True

    def leans_on_tolerance(self, values: Floats) -> bool:
        """x = 0 and y = 1e-9 meet x == y within the tolerance, but x/y is not 0 on that line."""
        if self._branches and self._branches.leans_on_tolerance(values):
            return True
        algebraic, numeric, listed = self._algebraic, self.numeric, values.tolist()
        allowed, elsewhere = np.full(numeric.row_count, np.inf), math.inf
        may_round = np.ones(numeric.row_count, bool)
        for number, size in algebraic.steep.items():
            operator, operands, exponent = algebraic.operations[number - self._own]
            share = abs(algebraic.operand(number, len(operands) - 1, listed)[0]) / size
            if 0 < share < STEEP and share ** float(exponent) > _SLIGHTLY:
                factor, rows = (
                    _BY_QUOTIENT if operator is Operator.QUOTIENT else STEEP,
                    self._rows_near(number),
                )
                allowed[rows] = np.minimum(allowed[rows], factor * share ** self._degrees[rows])
                may_round[rows] &= share > _SLIGHTLY
                elsewhere = min(elsewhere, factor * share)
        if elsewhere == math.inf:
            return False
        sizes = abs(numeric.coefficients) @ np.abs(numeric.monomials.values(values))
        allowed = np.minimum(allowed, elsewhere) + 16 * EPSILON * sizes * may_round
        # A defined variable only records the value of its row.
        allowed[[0, *(number + 1 for _, number in algebraic.defined)]] = np.inf
        return bool((np.abs(shortfalls(numeric, values, allowed)) > allowed).any())

    def vanishing(self, point: Floats) -> str:
        """The text of a quotient whose divisor is close to 0, if there is one."""
        algebraic, values = self._algebraic, self.values(point).tolist()
        near = (
            k for k in algebraic.poles if abs(algebraic.operand(k, 1, values)[0]) < 1e-4 * algebraic.steep[k]
        )
        return next((algebraic.texts[number] for number in near), "")

    def is_defined_along(self, curve: list[Polynomial]) -> bool:
        """Whether a curve of the polynomial form is one of the model: that is exact, and no divisor is 0."""
        if any(operation.is_enclosed for operation in self._algebraic.statement.operations):
            return False
        images = dict(zip(self._places.tolist(), curve, strict=True))
        if self._branches and not self._branches.follow(images):
            return False
        for number in self._algebraic.poles:
            divisor = self._algebraic.operations[number - self._own].operands[1].exactly()
            terms = (
                reduce(mul, map(images.__getitem__, m), Polynomial.constant(c))
                for m, c in divisor.terms.items()
            )
            if not (divisor.variables() <= images.keys() and sum(terms, Polynomial())):
                return False
        return True

    @cached_property
    def _degrees(self) -> Floats:
        return np.array([max(row.degree, 1) for row in self.numeric.problem.polynomials()], float)

    @cached_property
    def _rows_of(self) -> list[Indices]:
        rows, columns = self.numeric.jacobian_pattern
        ends = np.cumsum(np.bincount(columns, minlength=self.numeric.size))
        return np.split(rows[np.argsort(columns, kind="stable")], ends[:-1])

    def _rows_near(self, number: int) -> Indices:
        """The rows that hold a continuous variable on which the operation depends, some more than once."""
        met, waiting = set[int](), [number]
        while waiting:
            operands = self._algebraic.operations[waiting.pop() - self._own].operands
            met |= (fresh := set[int]().union(*(operand.variables() for operand in operands)) - met)
            waiting += (v for v in fresh if v >= self._own)
        return np.concatenate(
            [np.zeros(1, np.int64), *(self._rows_of[v] for v in met if not self.numeric.discrete[v])]
        )
