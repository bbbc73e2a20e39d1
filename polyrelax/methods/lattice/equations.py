"""Equations in whole numbers: a test by divisors, and all solutions of the linear ones as a lattice."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import permutations

from polyrelax.model.polynomial import Monomial, exact
from polyrelax.model.problem import Constraint, Kind, Problem

_MOST_UNKNOWNS = 60
_REDUCTIONS = 30

Vector = list[int]
# Whole coefficients, and the side.
Equation = tuple[dict[Monomial, int], int]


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
