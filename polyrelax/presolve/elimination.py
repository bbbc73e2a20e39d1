"""Removes fixed and defined variables, and turns simple rows into bounds and kinds.

Each step stays valid if the last digits of rounded numbers move: x == sqrt(2) must allow x^2 == 2.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.last_digits import has_cancelled, loosened
from polyrelax.model.polynomial import (
    Monomial,
    Number,
    Polynomial,
    exact,
    is_infinite,
    powers,
    tracked,
    tracked_end,
)
from polyrelax.model.precision import Rounded, error_of, inverse, may_be_zero
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.presolve.reformulation import Reformulation

_PASSES = 6
_SMALLEST_PIVOT = 1e-3
# A substitution may add this many terms.
_FILL = 12
# A sum whose terms are this much larger than itself, as in (x - 1000)^6, is worked out exactly.
_CANCELLED = 1e7


def eliminate(problem: Problem) -> Reformulation:
    """An equivalent minimization. The arithmetic is exact."""
    if not problem.constraints and all(v.lower < v.upper and v == _on_its_grid(v) for v in problem.variables):
        return Reformulation(problem)
    return _State(problem).simplified().finish()


def leans_on_last_digits(problem: Problem) -> bool:
    """Whether some step would differ if its rounded numbers were taken for exact."""
    return _State(problem).simplified().met_last_digits


def _on_its_grid(variable: Variable) -> Variable:
    """Rounds the bounds of a discrete variable inward, which doubles cannot do beyond 2^53."""

    def ceiling(end: Number) -> Number:
        if is_infinite(end):
            return end
        return math.ceil(exact(end) - Fraction(error) if (error := error_of(end)) else end)

    if not variable.is_discrete or all(
        is_infinite(end) or (end == int(end) and type(end) is not Rounded)
        for end in (variable.lower, variable.upper)
    ):
        return variable
    return replace(variable, lower=ceiling(variable.lower), upper=-ceiling(-variable.upper))


class _State:
    """Row 0 is the objective."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._variables = list(map(_on_its_grid, problem.variables))
        self._objective = problem.objective
        self._rows: dict[int, Constraint] = dict(enumerate(map(loosened, problem.constraints), 1))
        self._definitions: dict[int, Polynomial] = {}
        # Substituting one of these would leave a coefficient whose sign rests on last digits.
        self._kept: set[int] = set()
        self.met_last_digits = False

    def simplified(self) -> _State:
        for _ in range(_PASSES):
            if not self._simplify():
                break
        return self

    def _simplify(self) -> bool:
        changed = [
            self._absorb(number, row) for number, row in list(self._rows.items()) if len(row.body) <= 2
        ]
        rows = dict(self._rows)
        while (chosen := self._choose_definitions()) and not self._substitute(chosen):
            self._rows = dict(rows)
        return bool(chosen) or any(changed)

    def _absorb(self, number: int, row: Constraint) -> bool:
        """A row in one variable that only states a bound, x^2 = x or x^2 = 1."""
        terms = row.body.terms
        if not terms and row.lower <= 0 <= row.upper:
            del self._rows[number]
            return True
        if len(involved := row.body.variables()) != 1 or any(map(may_be_zero, terms.values())):
            return False
        old = self._variables[index := involved.pop()]
        linear, square = terms.get((index,), 0), terms.get((index, index), 0)
        if linear and len(terms) == 1:
            low, high = sorted(
                tracked_end(side) * inverse(tracked(linear)) for side in (row.lower, row.upper)
            )
            new = replace(old, lower=max(old.lower, low), upper=min(old.upper, high))
            if new.lower > new.upper and may_be_zero(gap := tracked_end(new.lower) - tracked_end(new.upper)):
                end = tracked(min(max(low, old.lower), old.upper)) + gap - gap
                new, self.met_last_digits = replace(old, lower=end, upper=end), True
            self.met_last_digits |= old.is_discrete and any(
                may_be_zero(end - round(end)) for end in (low, high) if not is_infinite(end)
            )
            new = _on_its_grid(new)
        elif row.is_equality and square and linear == -square and row.lower == 0 and not old.is_two_valued:
            new = replace(old, kind=Kind.BINARY)
        elif row.is_equality and len(terms) == 1 and row.lower == square != 0 and not old.is_two_valued:
            new = replace(old, kind=Kind.SPIN)
        else:
            return False
        if new.lower > new.upper or max(new.lower, -new.upper) > 1e100:
            return False
        self._variables[index] = new
        del self._rows[number]
        return True

    def _choose_definitions(self) -> dict[int, Polynomial]:
        """Variables with what they equal, none of which holds another of them. Their rows are rewritten."""
        chosen = {
            index: Polynomial.constant(tracked(variable.lower))
            for index, variable in enumerate(self._variables)
            if variable.lower == variable.upper and index not in self._definitions and self._is_allowed(index)
        }
        room = len(self._variables) - len(self._definitions) - 1
        if chosen and room:
            return dict(list(chosen.items())[:room])
        curved: set[int] = set()
        row_count: Counter[int] = Counter()
        for polynomial in (self._objective, *(row.body for row in self._rows.values())):
            for monomial in polynomial.terms:
                if len(monomial) > 1:
                    curved.update(monomial)
                elif monomial and polynomial is not self._objective:
                    row_count[monomial[0]] += 1
        chosen, needed = {}, set[int]()
        for number, row in list(self._rows.items()):
            if len(chosen) < room and (found := self._definition_in(row, curved, row_count, needed)):
                index, side = found
                if not row.body.variables().isdisjoint(chosen):
                    continue
                rest = Polynomial({m: tracked(c) for m, c in row.body.terms.items() if m != (index,)})
                factor = inverse(tracked(row.body.terms[index,]))
                chosen[index] = (Polynomial.constant(tracked(side)) - rest).scaled(factor)
                needed |= rest.variables()
                del self._rows[number]
                variable = self._variables[index]
                if variable.lower > -math.inf or variable.upper < math.inf:
                    sides = tracked_end(variable.lower), tracked_end(variable.upper)
                    self._rows[number] = self._derived(Constraint(chosen[index], *sides, row.name))
        return chosen

    def _is_allowed(self, index: int) -> bool:
        variable = self._variables[index]
        is_whole = exact(variable.lower).denominator == 1 and (
            variable.kind is not Kind.SPIN or variable.lower != 0
        )
        return (is_whole or not variable.is_discrete) and index not in self._kept

    def _definition_in(
        self, row: Constraint, curved: set[int], row_count: Counter[int], needed: set[int]
    ) -> tuple[int, Number] | None:
        """A variable that this row defines, and the side at which it does."""
        terms = row.body.terms
        is_pair = len(terms) == 2 and row.body.degree == 1
        for monomial, coefficient in terms.items():
            index = monomial[0]
            variable = self._variables[index]
            if len(monomial) > 1 or variable.is_discrete or index in needed:
                continue
            if index in self._kept or may_be_zero(coefficient):
                continue
            others, cost = row_count[index] - 1, self._objective.terms.get(monomial, 0)
            if index in curved and not (is_pair and row.lower == row.upper == 0):
                continue
            is_free = variable.lower == -math.inf and variable.upper == math.inf
            if not row.is_equality:
                # An epigraph variable falls until its only row stops it.
                stop = row.lower if cost * coefficient > 0 else row.upper
                if (
                    cost
                    and not others
                    and not math.isinf(stop)
                    and self._is_stopped_by(row, index, stop, cost)
                ):
                    return index, stop
                continue
            is_cheap = is_pair or (others * (len(terms) - 2) <= _FILL and (is_free or not others))
            if (is_free and not others and index not in curved) or (
                is_cheap
                and abs(float(coefficient)) >= _SMALLEST_PIVOT * max(abs(float(c)) for c in terms.values())
            ):
                return index, row.lower
        return None

    def _is_stopped_by(self, row: Constraint, index: int, stop: Number, cost: Number) -> bool:
        """Whether the row stops the variable before its own bound does, wherever the others are."""
        variable, terms = self._variables[index], row.body.terms
        if math.isinf(end := variable.lower if cost > 0 else variable.upper):
            return True
        # The variable is (stop - rest) / coefficient, so one end of the rest decides.
        is_highest, total = (cost > 0) == (terms[index,] > 0), Fraction(0)
        for monomial, coefficient in terms.items():
            if monomial != (index,):
                values: list[int | Fraction] = [exact(coefficient)]
                for factor, exponent in powers(monomial):
                    if not (own := self._variables[factor]).is_bounded:
                        return False
                    ends = [exact(own.lower) ** exponent, exact(own.upper) ** exponent] + [0] * (
                        own.lower < 0 < own.upper
                    )
                    values = [pick(value * end for value in values for end in ends) for pick in (min, max)]
                total += values[is_highest]
        reached = (exact(stop) - total) / exact(terms[index,])
        return reached >= end if cost > 0 else reached <= end

    def _substitute(self, chosen: dict[int, Polynomial]) -> bool:
        """False if rounded numbers cancel in a coefficient. The variables at fault are then kept."""

        def expanded(monomial: Monomial, coefficient: Number) -> list[tuple[Monomial, Number]]:
            if any(variable in chosen and not chosen[variable].terms for variable in monomial):
                return []
            product = Polynomial({tuple(v for v in monomial if v not in chosen): tracked(coefficient)})
            for variable in monomial:
                if variable in chosen:
                    product *= chosen[variable]
            return list(product.terms.items())

        at_fault: set[int] = set()

        def rewritten(polynomial: Polynomial, is_doubtful: Callable[[Number], bool]) -> Polynomial:
            if not (met := chosen.keys() & polynomial.variables()):
                return polynomial
            kept = {m: c for m, c in polynomial.terms.items() if met.isdisjoint(m)}
            new = [term for m, c in polynomial.terms.items() if m not in kept for term in expanded(m, c)]
            total = Polynomial(kept).plus_exactly(new)
            if any(m and is_doubtful(total.terms.get(m, 0)) for m, _ in new):
                at_fault.update(met)
            return total

        objective = rewritten(self._objective, may_be_zero)
        for number, row in self._rows.items():
            if (body := rewritten(row.body, has_cancelled)) is not row.body:
                sides = tracked_end(row.lower), tracked_end(row.upper)
                self._rows[number] = self._derived(Constraint(body, *sides, row.name))
        if at_fault:
            self._kept, self.met_last_digits = self._kept | at_fault, True
            return False
        self._objective = objective
        self._definitions |= chosen
        return True

    def _derived(self, row: Constraint) -> Constraint:
        is_discrete = all(self._variables[index].is_discrete for index in row.body.variables())
        self.met_last_digits |= may_be_zero(row.lower) or may_be_zero(row.upper)
        self.met_last_digits |= is_discrete and bool(row.body.terms) and row.is_rounded
        return loosened(row)

    def finish(self) -> Reformulation:
        size = len(self._variables)
        kept = [index for index in range(size) if index not in self._definitions]
        position = {index: new for new, index in enumerate(kept)}

        def renumbered(polynomial: Polynomial) -> Polynomial:
            if not self._definitions:
                return polynomial
            return Polynomial({tuple(map(position.__getitem__, m)): c for m, c in polynomial.terms.items()})

        problem = replace(
            self._problem,
            variables=tuple(self._variables[index] for index in kept),
            objective=renumbered(self._objective),
            constraints=tuple(
                Constraint(renumbered(row.body), row.lower, row.upper, row.name)
                for _, row in sorted(self._rows.items())
            ),
            start={},
        )
        if not self._definitions:
            return Reformulation(problem)
        steps = [
            (index, [(monomial, float(c)) for monomial, c in definition.terms.items()])
            for index, definition in reversed(self._definitions.items())
        ]
        indices = np.array(kept)

        def restore(point: Floats) -> Floats:
            whole = np.zeros(size)
            whole[indices] = point
            values = whole.tolist()
            for index, terms in steps:
                parts = [c * math.prod(map(values.__getitem__, m)) for m, c in terms]
                values[index] = total = sum(parts)
                if _CANCELLED * max(abs(total), 1.0) < sum(map(abs, parts)) < 1e300:
                    used = {v: Fraction(values[v]) for v in self._definitions[index].variables()}
                    values[index] = float(self._definitions[index].exactly().evaluate(used))
            return np.array(values, float)

        return Reformulation(problem, restore, lambda point: point[indices], indices)
