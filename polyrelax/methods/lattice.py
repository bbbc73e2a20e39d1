"""Equations in whole numbers: a test by divisors, and a search in the lattice of their solutions.

a'x = b needs gcd(a) to divide b. The whole solutions of Ax = b are x0 + Bz for whole z, so the search can go
on in z, without those equations. Branching on x never ends where it has no bounds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import permutations

import numpy as np

from polyrelax.conic.safe.bounds import Bound
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Monomial, Polynomial, exact, exact_end
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.run.context import Context
from polyrelax.run.curves import composed, falls_without_limit, find_falling_curve
from polyrelax.run.nested import solve_nested
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.unbounded import may_be_unbounded, report_curve

_MOST_UNKNOWNS = 60
_REDUCTIONS = 30

Vector = list[int]
# Whole coefficients, and the side.
Equation = tuple[dict[Monomial, int], int]
# A variable with a wider range than this is better searched in the lattice's coordinates.
_WIDE = 200
_MOST_TERMS = 3000


def whole_equations(problem: Problem) -> dict[int, Equation]:
    """The equations in discrete variables with exact numbers, by their places among the constraints."""

    def is_whole(row: Constraint) -> bool:
        return all(problem.variables[v].is_discrete for v in row.body.variables()) and not row.is_rounded

    found = {}
    for place, row in enumerate(problem.constraints):
        if row.is_equality and row.body.terms and is_whole(row):
            terms, side = row.body.exactly().terms, exact(row.lower)
            scale = math.lcm(side.denominator, *(exact(c).denominator for c in terms.values()))
            found[place] = {m: int(c * scale) for m, c in terms.items()}, int(side * scale)
    return found


def fails_by_divisors(problem: Problem, equation: Equation) -> bool:
    """A product of spins is odd, so it is 1 plus an even number."""
    terms, side = equation
    odd = {m for m in terms if all(problem.variables[v].kind is Kind.SPIN for v in m)}
    divisor = math.gcd(*(2 * c if m in odd else c for m, c in terms.items()))
    return (side - sum(terms[m] for m in odd)) % divisor != 0


@dataclass(frozen=True)
class Lattice:
    """The solutions are `origin` plus whole multiples of the `basis`, each with an entry for each unknown."""

    unknowns: list[Monomial]
    origin: Vector
    basis: list[Vector]


def fits(equations: Sequence[Equation]) -> bool:
    return 0 < len({m for terms, _ in equations for m in terms}) <= _MOST_UNKNOWNS


def _dot(first: Vector, second: Vector) -> int:
    return sum(map(int.__mul__, first, second))


def _less(first: Vector, times: int, second: Vector) -> Vector:
    return [a - times * b for a, b in zip(first, second, strict=True)]


def _shortened(vector: Vector, other: Vector) -> Vector:
    return _less(vector, round(Fraction(_dot(vector, other), _dot(other, other))), other)


def solutions_of(equations: Sequence[Equation]) -> Lattice | None:
    """Each monomial counts as an unknown of its own. None if no whole numbers satisfy them.

    Euclid's algorithm on the basis leaves one vector that changes a row. That one is spent on its side.
    """
    unknowns = sorted({m for terms, _ in equations for m in terms})
    origin, basis = [0] * len(unknowns), [[int(a == b) for b in unknowns] for a in unknowns]
    for terms, side in equations:
        row = [terms.get(m, 0) for m in unknowns]
        moving = [(slope, vector) for vector in basis if (slope := _dot(row, vector))]
        basis = [vector for vector in basis if not _dot(row, vector)]
        while len(moving) > 1:
            (least, pivot), *others = sorted(moving, key=lambda pair: abs(pair[0]))
            others = [(s - (k := round(Fraction(s, least))) * least, _less(v, k, pivot)) for s, v in others]
            basis += [vector for slope, vector in others if not slope]
            moving = [(least, pivot), *(pair for pair in others if pair[0])]
        lack = side - _dot(row, origin)
        if lack and (not moving or lack % moving[0][0]):
            return None
        origin = _less(origin, -lack // moving[0][0], moving[0][1]) if lack else origin
    for _ in range(_REDUCTIONS):
        before = [origin, *basis]
        for i, j in permutations(range(len(basis)), 2):
            basis[i] = _shortened(basis[i], basis[j])
        for vector in basis:
            origin = _shortened(origin, vector)
        if before == [origin, *basis]:
            break
    return Lattice(unknowns, origin, basis)


def _in_coordinates(problem: Problem, lattice: Lattice, spent: set[int]) -> tuple[Problem, list[Polynomial]]:
    """The problem without the `spent` rows, and each of its old variables in the new ones."""
    tied = [monomial[0] for monomial in lattice.unknowns]
    kept = [index for index in range(len(problem.variables)) if index not in tied]
    images = {index: Polynomial.variable(at) for at, index in enumerate(kept)}
    for at, index in enumerate(tied):
        steps = (((len(kept) + k,), vector[at]) for k, vector in enumerate(lattice.basis))
        images[index] = Polynomial.from_terms([((), lattice.origin[at]), *steps])
    old = [images[index] for index in range(len(problem.variables))]
    ranges = (
        Constraint(Polynomial.variable(k), problem.variables[k].lower, problem.variables[k].upper)
        for k in tied
    )
    rows = [
        Constraint(composed(row.body, old), exact_end(row.lower), exact_end(row.upper))
        for row in (*(row for at, row in enumerate(problem.constraints) if at not in spent), *ranges)
        if row.lower > -math.inf or row.upper < math.inf
    ]
    fresh = [Variable(f"(step {k + 1})", kind=Kind.INTEGER) for k in range(len(lattice.basis))]
    variables = (*(problem.variables[index] for index in kept), *fresh) or (Variable("(none)", 0, 0),)
    objective = composed(problem.objective, old)
    return replace(problem, variables=variables, objective=objective, constraints=tuple(rows), start={}), old


def _restoring(old: list[Polynomial]) -> Callable[[Floats], Floats]:
    return lambda point: np.array([float(image.evaluate(point.tolist())) for image in old])


def _steps(context: Context) -> Steps:
    from polyrelax.methods import ROUTES

    yield (cost := costs.rewriting(context.model.terms))
    problem, width = context.model.problem, context.numeric.box.width
    equations = whole_equations(problem)
    context.deadline.spend(cost)
    if any(fails_by_divisors(problem, equation) for equation in equations.values()):
        return context.prove(Bound(math.inf), "the common divisor of an equation in whole numbers")
    wide = {at: own for at, own in equations.items() if any(width[v] > _WIDE for m in own[0] for v in m)}
    if fits(list(wide.values())) and solutions_of(list(wide.values())) is None:
        return context.prove(Bound(math.inf), "its equations in whole numbers")
    is_integer = [variable.kind is not Kind.SPIN for variable in problem.variables]
    linear = {at: own for at, own in wide.items() if all(len(m) == 1 and is_integer[m[0]] for m in own[0])}
    if not fits(list(linear.values())) or (lattice := solutions_of(list(linear.values()))) is None:
        return
    tied = {monomial[0] for monomial in lattice.unknowns}
    growth = (
        (1 + len(lattice.basis)) ** sum(v in tied for v in m) for p in problem.polynomials() for m in p.terms
    )
    if sum(growth) > _MOST_TERMS or max(abs(k) for v in (lattice.origin, *lattice.basis) for k in v) > 2**50:
        return
    yield 0.01
    reduced, old = _in_coordinates(problem, lattice, set(linear))
    if may_be_unbounded(context.findings):
        curve = find_falling_curve(
            NumericProblem(reduced), [], context.generator, context.deadline.after(0.05)
        )
        if curve and falls_without_limit(problem, curve := [composed(image, curve) for image in old]):
            return report_curve(context, problem, curve)
    yield from solve_nested(
        context, reduced, ROUTES, "a search in the lattice of its equations", _restoring(old)
    )


def _suits(context: Context) -> bool:
    numeric, (lower, upper) = context.numeric, context.numeric.sides
    return (
        bool((lower == upper)[numeric.term_row[numeric.discrete_terms]].any())
        and not context.settings.checkpoint
    )


ROUTES = (
    Route(
        name="lattice",
        method="global",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        used_by=("auto", "global"),
        weight=2.0,
        is_as_written=True,
        is_nesting=True,
    ),
)
