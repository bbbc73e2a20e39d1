"""The model as it was written: each sum that is a factor is one more variable, with an equation."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.polynomial import Polynomial, exact, exact_end, powers
from polyrelax.model.problem import Constraint, Problem, Variable
from polyrelax.model.written import Written
from polyrelax.presolve.reformulation import Reformulation

_LONGEST_MATCHED = 30


class _Lifter:
    def __init__(self, size: int) -> None:
        self._size = size
        self.definitions: list[Polynomial] = []
        self._variable_of: dict[Hashable, int] = {}
        # For a sum up to its scale and its constant, the first variable that stands for one.
        self._alike: dict[Hashable, int] = {}

    def lifted(self, written: Written) -> Polynomial:
        return Polynomial(written.terms).plus_exactly(written.lifted_products(self._variable))

    def _variable(self, part: Written) -> int:
        """Equal sums share one, however often they were typed."""
        if id(part) not in self._variable_of:
            body = self.lifted(part)
            key, fresh = frozenset(body.terms.items()), self._size + len(self.definitions)
            self._variable_of[id(part)] = self._variable_of.setdefault(key, fresh)
            if self._variable_of[id(part)] == fresh:
                self.definitions.append(self.by_a_factor(body))
                self._alike.setdefault(_shape(body), fresh)
        return self._variable_of[id(part)]

    def by_a_factor(self, body: Polynomial) -> Polynomial:
        """As a multiple of a known factor plus a constant, if it is that, so that the two share a range."""
        if len(body) > _LONGEST_MATCHED or not (shape := _shape(body)) or shape not in self._alike:
            return body
        known, leading = self.definitions[(variable := self._alike[shape]) - self._size], max(body.terms)
        scale = Fraction(body.terms[leading]) / Fraction(known.terms[leading])
        return Polynomial(
            {(variable,): scale, (): exact(body.constant_term) - scale * exact(known.constant_term)}
        )


def _shape(body: Polynomial) -> Hashable:
    if not 1 < len(terms := body.without_constant().terms) <= _LONGEST_MATCHED:
        return None
    leading = Fraction(terms[max(terms)])
    return frozenset((monomial, Fraction(c) / leading) for monomial, c in terms.items())


def has_factors(problem: Problem) -> bool:
    return any(polynomial.written for polynomial in problem.polynomials())


def with_factors(problem: Problem) -> Reformulation:
    """The problem's own variables and rows come first."""
    size = len(problem.variables)
    lifter = _Lifter(size)
    objective, *bodies = (lifter.lifted(p.written) if p.written else p for p in problem.polynomials())
    if problem.is_small:
        bodies = list(map(lifter.by_a_factor, bodies))
    rows = [
        row
        if body is row.body
        else Constraint(body.exactly(), exact_end(row.lower), exact_end(row.upper), row.name)
        for row, body in zip(problem.constraints, bodies, strict=True)
    ]
    definitions = lifter.definitions
    rows += (Constraint(body - Polynomial.variable(at), 0, 0) for at, body in enumerate(definitions, size))
    variables = (*problem.variables, *(Variable(f"(factor {k + 1})") for k in range(len(definitions))))

    def lift(point: Floats) -> Floats:
        values = point.tolist()
        for definition in definitions:
            values.append(float(definition.evaluate(values)))
        return np.array(values)

    lifted = replace(problem, variables=variables, objective=objective, constraints=tuple(rows), start={})
    return Reformulation(lifted, lambda point: point[:size], lift)


def level_of_squares(written: Written) -> int | Fraction | None:
    """The constant, if all else is even powers with positive weights. That is exact, unlike an interval."""
    plain = ((coefficient, monomial, ()) for monomial, coefficient in written.terms.items() if monomial)
    for coefficient, monomial, sums in (*written.products, *plain):
        levels = (level_of_squares(part) for part, power in sums if power % 2)
        is_even = all(power % 2 == 0 for _, power in powers(monomial))
        if coefficient and not (
            coefficient > 0 and is_even and all(v is not None and v >= 0 for v in levels)
        ):
            return None
    return exact(written.terms.get((), 0))
