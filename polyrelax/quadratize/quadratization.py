"""The QCQP of a polynomial problem, with the maps between their points."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from polyrelax.model.arrays import Floats
from polyrelax.model.caching import cached_property
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.numeric import variable_box
from polyrelax.model.polynomial import Monomial, Polynomial, multiply
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.model.qcqp import QCQP
from polyrelax.model.text import free_prefix
from polyrelax.quadratize.plan import Pair, plan_products


@dataclass(frozen=True)
class Quadratization:
    """The original variables and constraints come first in the QCQP; each new variable adds one equation.

    The equations are triangular with a unit diagonal, so a point satisfies LICQ in the original exactly
    when its lift does in the QCQP (Conic, Theorem 4).
    """

    original: Problem
    qcqp: QCQP
    factor_pairs: Sequence[Pair] = ()
    expansions: Sequence[Monomial] = ()

    @property
    def problem(self) -> Problem:
        """The QCQP as an ordinary problem of degree two."""
        return self.qcqp.problem

    @property
    def lifted_monomials(self) -> list[Monomial]:
        """The constant, then each variable of the QCQP, as monomials in the original variables."""
        return [(), *((index,) for index in range(len(self.original.variables))), *self.expansions]

    @property
    def definitions(self) -> dict[Any, Any]:
        """Each new variable's SymPy symbol, mapped to the product of two earlier ones."""
        return self._as_products(self.factor_pairs)

    @property
    def monomials(self) -> dict[Any, Any]:
        """Each new variable's SymPy symbol, mapped to its monomial in the original variables."""
        return self._as_products(self.expansions)

    def jacobian(self) -> Any:
        """The SymPy Jacobian of the QCQP's constraints."""
        from polyrelax.quadratize.sympy_forms import jacobian_of, symbols_of

        return jacobian_of([row.body for row in self.problem.constraints], symbols_of(self.problem))

    def lift(self, point: ArrayLike) -> Floats:
        values = np.asarray(point, float)
        return np.concatenate([values, self._table.values(values)])

    def project(self, point: ArrayLike) -> Floats:
        return np.asarray(point, float)[..., : len(self.original.variables)]

    @cached_property
    def _table(self) -> MonomialTable:
        return MonomialTable.of(self.expansions)

    def _as_products(self, factors: Sequence[Sequence[int]]) -> dict[Any, Any]:
        from polyrelax.quadratize.sympy_forms import symbols_of

        symbols = symbols_of(self.problem)
        products = (math.prod(symbols[variable] for variable in own) for own in factors)
        return dict(zip(symbols[len(self.original.variables) :], products, strict=True))


def reduce_powers(problem: Problem) -> Problem:
    """Applies b^2 = b and s^2 = 1 throughout."""
    if not any(variable.is_two_valued for variable in problem.variables):
        return problem

    reduced = problem.reduce_polynomial

    constraints = tuple(
        old if (body := reduced(old.body)) is old.body else replace(old, body=body)
        for old in problem.constraints
    )
    return replace(problem, objective=reduced(problem.objective), constraints=constraints)


def quadratize(problem: Problem) -> Quadratization:
    reduced = reduce_powers(problem)
    high = list({m: None for polynomial in reduced.polynomials() for m in polynomial.terms if len(m) > 2})
    if not high:
        return Quadratization(problem, QCQP(reduced, reduced.variables, problem.is_small))

    count = len(problem.variables)
    definitions, products = plan_products(high, count)
    names = _fresh_names(problem, len(definitions))
    monomials: list[Monomial] = [(index,) for index in range(count)]
    for left, right in definitions:
        monomials.append(multiply(monomials[left], monomials[right]))
    expansions = monomials[count:]
    replacement = {multiply(monomials[i], monomials[j]): (min(i, j), max(i, j)) for i, j in products}

    def substituted(polynomial: Polynomial) -> Polynomial:
        return Polynomial({replacement[m] if len(m) > 2 else m: c for m, c in polynomial.terms.items()})

    equations = [
        Constraint(Polynomial({(count + index,): 1, tuple(sorted(pair)): -1}), 0, 0, f"define_{name}")
        for index, (name, pair) in enumerate(zip(names, definitions, strict=True))
    ]
    quadratic = replace(
        reduced,
        variables=(*problem.variables, *map(Variable, names)),
        objective=substituted(reduced.objective),
        constraints=(
            *(
                Constraint(substituted(old.body), old.lower, old.upper, old.name)
                if old.body.degree > 2
                else old
                for old in reduced.constraints
            ),
            *equations,
        ),
        start=_lifted_start(problem.start, expansions, count),
        algebraic=None,
    )
    implied = (*problem.variables, *_implied_variables(problem, names, expansions))
    return Quadratization(problem, QCQP(quadratic, implied, problem.is_small), definitions, expansions)


def _fresh_names(problem: Problem, count: int) -> list[str]:
    labels = (constraint.name.removeprefix("define_") for constraint in problem.constraints)
    prefix = free_prefix("m", [*map(str.lower, problem.names), *labels])
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _lifted_start(start: Mapping[int, float], expansions: list[Monomial], count: int) -> dict[int, float]:
    return dict(start) | {
        count + index: math.prod(start[variable] for variable in monomial)
        for index, monomial in enumerate(expansions)
        if all(variable in start for variable in monomial)
    }


def _implied_variables(problem: Problem, names: list[str], expansions: list[Monomial]) -> list[Variable]:
    """Ranges come from the whole monomial, not from its two factors, so that even powers stay tight."""
    lower, upper = MonomialTable.of(expansions).ranges(variable_box(problem))
    implied = []
    for name, monomial, low, high in zip(names, expansions, lower.tolist(), upper.tolist(), strict=True):
        kinds = {problem.variables[variable].kind for variable in monomial}
        kind = kinds.pop() if len(kinds) == 1 else Kind.REAL if Kind.REAL in kinds else Kind.INTEGER
        implied.append(Variable(name, _outward(low, -1), _outward(high, 1), kind))
    return implied


def _outward(end: float, direction: int) -> float:
    """Widens an end past the rounding of its product, unless it is short enough in binary to be exact."""
    if abs(end) > 1e100:
        return direction * math.inf if end * direction > 0 else math.copysign(1e100, end)
    return end if (math.frexp(end)[0] * 2**30).is_integer() else end + direction * abs(end) * 1e-13
