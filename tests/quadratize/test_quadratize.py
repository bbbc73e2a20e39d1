import math

import numpy as np
import pytest
import sympy

import polyrelax
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Kind
from polyrelax.quadratize.regularity import satisfies_licq
from tests.helpers import CASES, holds, random_point, random_problem


def new_variables(text):
    return polyrelax.to_qcqp(polyrelax.loads(text))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ((CASES / "cubic.poly").read_text(), 2),
        ("var x\nminimize x^64", 5),
        ("var x\nminimize x^256", 7),
        ("var x, y\nminimize x^2*y^2", 1),
        ("var a, b, c, d, e\nminimize a*b*c + a*b*d + a*b*e", 1),
        ("var x\nminimize x^3 + x^4", 1),
        ("var a, b binary\nminimize a^5*b^3", 0),
        ("var s, t spin\nvar x\nminimize s^2*t^3*x", 0),
    ],
)
def test_number_of_new_variables(text, count):
    assert len(new_variables(text).definitions) == count


@pytest.mark.parametrize("seed", range(40))
def test_the_qcqp_equals_the_original_at_lifted_points(seed):
    problem, _ = random_problem(seed, size=5, degree=9 if seed % 4 else 24, kinds=list(Kind))
    quadratization = polyrelax.to_qcqp(problem)
    qcqp = quadratization.problem
    point = random_point(np.random.default_rng(seed), problem.variables)
    lifted = list(point)
    for left, right in quadratization.factor_pairs:
        lifted.append(lifted[left] * lifted[right])

    assert qcqp.degree <= 2
    assert quadratization.lift(point) == pytest.approx(np.array(lifted, float))
    assert quadratization.project(lifted).tolist() == point
    assert qcqp.objective.evaluate(lifted) == problem.objective.evaluate(point)
    for old, new in zip(problem.constraints, qcqp.constraints, strict=False):
        assert new.body.evaluate(lifted) - new.lower == old.body.evaluate(point) - old.lower
    assert all(row.body.evaluate(lifted) == 0 for row in qcqp.constraints[len(problem.constraints) :])
    assert holds(qcqp, lifted) == holds(problem, point)
    assert all(v.lower <= x <= v.upper for v, x in zip(quadratization.qcqp.implied, lifted, strict=True))


def test_licq_holds_in_both_problems_or_in_neither():
    verdicts = []
    for seed in range(120):
        problem, point = random_problem(seed, size=3, degree=4, rows=3, kinds=[Kind.REAL] * 5 + [Kind.BINARY])
        quadratization = polyrelax.to_qcqp(problem)
        verdicts.append(satisfies_licq(NumericProblem(problem), np.array(point, float)))
        assert satisfies_licq(quadratization.qcqp.numeric, quadratization.lift(point)) == verdicts[-1]
    assert 20 < sum(verdicts) < 110


def test_an_active_implied_bound_does_not_spoil_licq():
    quadratization = new_variables("var x in [-1, 1]\nminimize x^4")
    assert quadratization.qcqp.implied[1].lower == 0
    assert satisfies_licq(quadratization.qcqp.numeric, quadratization.lift([0.0]))
    assert satisfies_licq(quadratization.qcqp.numeric, quadratization.lift([1.0]))


@pytest.mark.parametrize(
    ("text", "bounds"),
    [
        ("var x in [-2, 3]\nminimize x^8", [(0, 9), (0, 81)]),
        ("var x in [0, inf]\nminimize x^3", [(0, math.inf)]),
        ("var x\nminimize x^4", [(0, math.inf)]),
        ("var x in [0, inf]\nvar y in [-1, 0]\nminimize (x*y)^2", [(-math.inf, 0)]),
    ],
)
def test_implied_bounds(text, bounds):
    implied = new_variables(text).qcqp.implied
    assert [(variable.lower, variable.upper) for variable in implied[-len(bounds) :]] == bounds


def test_definitions_jacobian_and_start():
    quadratization = new_variables("var x, m1\nminimize x^8 + m1\nstart x = 2")
    x, first, second = sympy.symbols("x m_1 m_2")
    assert quadratization.definitions == {first: x**2, second: first**2}
    assert quadratization.monomials == {first: x**2, second: x**4}
    assert quadratization.jacobian() == sympy.Matrix([[-2 * x, 0, 1, 0], [0, 0, -2 * first, 1]])
    assert quadratization.problem.start == {0: 2, 2: 4, 3: 16}
