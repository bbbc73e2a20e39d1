"""Seeded models with all their solutions, from SymPy's real roots or from a loop over all points."""

import itertools
import math
from dataclasses import replace

import numpy as np
import sympy

import polyrelax
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Kind
from tests.helpers import holds, random_problem

X, Y, Z = sympy.symbols("x y z")
REACH = 6


def _polynomial(rng, symbols, degree):
    monomials = sorted(sympy.itermonomials(symbols, degree), key=str)
    return sum(int(rng.integers(-5, 6)) * monomial for monomial in monomials) + 6 * symbols[-1] ** degree


def _roots(polynomial, symbol):
    return [root.evalf(40) for root in sympy.Poly(polynomial, symbol).sqf_part().real_roots()]


def _in_a_box(equations, symbols, points):
    problem = polyrelax.from_sympy(
        0, [sympy.Eq(e, 0) for e in equations], bounds=dict.fromkeys(symbols, (-REACH, REACH))
    )
    return problem, [list(map(float, point)) for point in points if max(map(abs, point)) <= REACH + 1e-20]


def _one_variable(rng):
    """Some roots are double."""
    equation = sympy.expand(
        _polynomial(rng, [X], int(rng.integers(2, 7)))
        * (2 * X - int(rng.integers(-5, 6))) ** int(rng.integers(3))
    )
    return _in_a_box([equation], [X], [[root] for root in _roots(equation, X)])


def _two_curves(rng):
    """Each solution pairs a root of one resultant with a root of the other."""
    first, second = (_polynomial(rng, [X, Y], int(rng.integers(2, 4))) for _ in range(2))
    pairs = itertools.product(
        _roots(sympy.resultant(first, second, Y), X), _roots(sympy.resultant(first, second, X), Y)
    )
    points = [p for p in pairs if all(abs(e.subs({X: p[0], Y: p[1]})) < 1e-20 for e in (first, second))]
    return _in_a_box([first, second], [X, Y], points)


def _mixed_triangle(rng):
    """A triangular system, with multiples of each equation added to the next."""
    last, y, x = _polynomial(rng, [Z], 4), _polynomial(rng, [Z], 2) / 8, _polynomial(rng, [Y, Z], 1) / 4
    equations = [last + (Y - y) * X, Y - y + (X - x) * Z, X - x]
    points = [[x.subs({Y: y.subs(Z, z), Z: z}), y.subs(Z, z), z] for z in _roots(last, Z)]
    return _in_a_box(list(map(sympy.expand, equations)), [X, Y, Z], points)


def _discrete(rng):
    """Few terms in the objective leave many ties."""
    problem = random_problem(int(rng.integers(10**6)), 5, 3, 2, (Kind.INTEGER, Kind.BINARY, Kind.SPIN))[
        0
    ].as_minimization()
    problem = replace(
        problem, objective=Polynomial(dict(list(problem.objective.terms.items())[: rng.integers(4)]))
    )
    domains = [(-1, 1) if v.kind is Kind.SPIN else range(v.lower, v.upper + 1) for v in problem.variables]
    values = {
        point: problem.objective.evaluate(point)
        for point in itertools.product(*domains)
        if holds(problem, point)
    }
    least = min(values.values(), default=math.inf)
    return problem, [point for point, value in values.items() if value == least]


FAMILIES = (_one_variable, _two_curves, _mixed_triangle, _discrete)


def system(seed):
    return FAMILIES[seed % len(FAMILIES)](np.random.default_rng([seed, 14]))


def missed_solutions(listed, wanted, tolerance=1e-5):
    """What is wrong with a list, or None."""
    if len(listed) != len(wanted):
        return f"{len(listed)} points for {len(wanted)}"
    missed = [
        p for p in wanted if np.abs(np.array(listed) - np.array(p, float)).max(axis=1).min() > tolerance
    ]
    return f"{missed[0]} is missing" if missed else None
