import numpy as np
import pytest

import polyrelax
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Kind
from polyrelax.presolve.bounds import feasible_box
from polyrelax.presolve.growth import enclose
from polyrelax.presolve.scaling import scale_problem
from tests.helpers import CASES, holds, random_point, random_polynomial, random_problem


def box_of(text, cutoff=np.inf):
    return feasible_box(NumericProblem(polyrelax.loads(text)), cutoff)


@pytest.mark.parametrize("seed", range(60))
def test_tightening_keeps_every_feasible_point(seed):
    problem, known = random_problem(seed, rows=3, kinds=list(Kind))
    problem, rng = problem.as_minimization(), np.random.default_rng(seed)
    cutoff = problem.objective.evaluate(known)
    box = feasible_box(NumericProblem(problem), float(cutoff))
    for point in [known, *(random_point(rng, problem.variables) for _ in range(60))]:
        if holds(problem, point) and problem.objective.evaluate(point) <= cutoff:
            assert (box.clip(np.array(point, float)) == point).all()


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [
        ("var x, y in [0, inf]\nsubject to\nx + 2*y <= 4", [0, 0], [4, 2]),
        ("var x in [-1, 9]\nsubject to\nx^2 >= 4", [2], [9]),
        ("var x in [1, 2]\nvar y\nsubject to\nx*y == 6", [1, 3], [2, 6]),
        ("var k integer\nvar s spin\nsubject to\nk^2 <= 10\ns >= -0.5", [-3, 1], [3, 1]),
        ("var x, y\nsubject to\nx^2 + x*y + y^2 <= 3", [-2, -2], [2, 2]),
        ("var x\nsubject to\nx^2 - 2*x <= 3", [-1], [3]),
    ],
)
def test_derived_bounds(text, lower, upper):
    box = box_of(text)
    assert box.lower == pytest.approx(lower, abs=1e-4)
    assert box.upper == pytest.approx(upper, abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_growth_bounds_hold_the_whole_sublevel_set(seed):
    rng = np.random.default_rng(seed)
    degree = 2 if seed % 2 else 4
    problem = polyrelax.loads(
        f"var x, y\nvar z in [-1, 2]\nminimize 2*x^{degree} + 3*y^{degree} - x^{degree - 1}*y"
    )
    polynomial = problem.objective + random_polynomial(rng, 3, degree - 1, 6)
    box = enclose(polynomial, 10.0, NumericProblem(problem).box)
    points = rng.uniform([-12, -12, -1], [12, 12, 2], (20_000, 3))
    inside = points[
        sum(float(c) * points[:, list(m)].prod(axis=1) for m, c in polynomial.terms.items()) <= 10
    ]
    assert box.is_finite and len(inside)
    assert (box.clip(inside) == inside).all()


@pytest.mark.parametrize("objective", ["x^3 + y^2", "(x - y)^2", "x^4 + y^4 - 3*x^2*y^2", "x^2*y^2"])
def test_no_bound_is_derived_where_the_sublevel_set_is_unbounded(objective):
    assert np.isinf(box_of(f"var x, y\nminimize {objective}", 1.0).lower[0])


@pytest.mark.parametrize(
    "text",
    [
        (CASES / "badly_scaled.poly").read_text(),
        "var x in [999, 1002]\nvar k integer in [5000, 5003]\nminimize (x - 1000)^4*(k - 5001)",
    ],
)
def test_scaling_keeps_values_and_gives_a_unit_box(text):
    problem = polyrelax.loads(text)
    scaled = scale_problem(NumericProblem(problem))
    numeric = NumericProblem(scaled.problem)
    assert 0.5 <= numeric.box.magnitude.min() <= numeric.box.magnitude.max() <= 4
    point = scaled.restore(numeric.box.upper)
    assert point == pytest.approx([float(variable.upper) for variable in problem.variables])
    assert scaled.reduce(point) == pytest.approx(numeric.box.upper)
    exact = problem.objective.evaluate([variable.upper for variable in problem.variables])
    assert numeric.values(numeric.box.upper)[0] == pytest.approx(float(exact))
