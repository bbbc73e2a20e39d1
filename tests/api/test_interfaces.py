import math
import pkgutil

import numpy as np
import pytest
import sympy
from scipy import sparse

import polyrelax
from tests.helpers import CASES, random_problem

x, y = sympy.symbols("x y")


def test_every_export_exists_and_none_shadows_a_subpackage():
    modules = {module.name for module in pkgutil.iter_modules(polyrelax.__path__)}
    assert modules.isdisjoint(polyrelax.__all__)
    assert all(callable(getattr(polyrelax, name)) for name in polyrelax.__all__)


def test_from_sympy_gives_the_problem_of_the_same_text():
    k = sympy.Symbol("k", integer=True, nonnegative=True)
    objective = (x + y / 3) ** 3 - k
    problem = polyrelax.from_sympy(
        objective, [x**2 + y**2 <= 1, sympy.Eq(x * k, 2)], "max", bounds={x: (-1, None)}
    )
    variables = "var k integer in [0, inf]\nvar x in [-1, inf]\nvar y\n"
    assert problem == polyrelax.loads(variables + "max (x + y/3)^3 - k\ns.t.\nx^2 + y^2 <= 1\nx*k = 2")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((2**x,), "not a polynomial"),
        ((sympy.sin(x),), "not a polynomial"),
        ((x + sympy.I,), "not a real number"),
        ((x * sympy.oo,), "finite"),
        ((x**1000,), "limit"),
        ((x, [x < 1]), "constraint 1"),
        ((x, [x == 1]), "sympy.Eq"),
        (("x**2",), "loads"),
        ((x, [], "least"), "unknown sense"),
    ],
)
def test_from_sympy_refuses(arguments, complaint):
    with pytest.raises(polyrelax.PolyrelaxError, match=complaint):
        polyrelax.from_sympy(*arguments)


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_the_smallest_eigenvalue_from_matrices(kind):
    matrix = np.random.default_rng(0).standard_normal((5, 5))
    result = polyrelax.solve(
        polyrelax.from_matrices(kind(matrix), constraints=[(kind(np.eye(5)), None, 1, 1)])
    )
    assert result.status == "optimal"
    assert result.objective == pytest.approx(np.linalg.eigvalsh((matrix + matrix.T) / 2)[0])


@pytest.mark.parametrize("seed", range(4))
def test_matrices_have_the_values_of_the_problem(seed):
    problem, point = random_problem(seed, degree=2)
    matrices, at = polyrelax.to_matrices(problem), np.array(point, float)
    value = at @ matrices.quadratic @ at + matrices.linear @ at + matrices.constant
    assert value == pytest.approx(float(problem.objective.evaluate(point)))
    assert polyrelax.from_matrices(**vars(matrices)) == problem


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"quadratic": np.ones((2, 3))},
        {"linear": [1, math.nan]},
        {"linear": [1], "lower": 2, "upper": 1},
        {"linear": [1], "lower": [0, 0]},
    ],
)
def test_from_matrices_refuses(arguments):
    with pytest.raises(polyrelax.ModelError):
        polyrelax.from_matrices(**arguments)


@pytest.mark.parametrize(
    ("case", "relaxation", "value"),
    [
        ("mixed_binary", "parabolic", -6.5823),
        ("mixed_binary", "sdp", -6.4387),
        ("maximize_ellipse", "sdp", 2),
    ],
)
def test_a_relaxation_as_a_cvxpy_problem(case, relaxation, value):
    problem = polyrelax.read(CASES / f"{case}.poly")
    convex = polyrelax.to_cvxpy(problem, relaxation, cuts=["mccormick"])
    assert convex.solve("CLARABEL") == pytest.approx(value, abs=1e-4)
    assert convex.var_dict["x"].size == len(problem.variables)


def test_write_quadratizes_for_a_quadratic_format(tmp_path):
    import pyscipopt

    polyrelax.write(polyrelax.read(CASES / "slow_hierarchy.poly"), tmp_path / "a.lp")
    polyrelax.write(polyrelax.loads("var x in [-2, 2]\nminimize x^4 - 2*x^2"), tmp_path / "b.lp")
    for name, value in (("a.lp", -4), ("b.lp", -1)):
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(tmp_path / name))
        model.optimize()
        assert model.getObjVal() == pytest.approx(value, abs=1e-4)


def test_wrong_arguments_are_usage_errors():
    with pytest.raises(polyrelax.UsageError, match="did you mean 'time_limit'"):
        polyrelax.solve(polyrelax.loads("var x"), timelimit=1)
    with pytest.raises(polyrelax.UsageError, match="expected a Problem"):
        polyrelax.solve("model.poly")


def test_points_and_sympy_forms_that_come_naturally(tmp_path):
    import sympy

    x, y, i = sympy.symbols("x y i")
    vector = sympy.Matrix([x, y])
    problem = polyrelax.from_sympy(vector.T * vector, [sympy.Eq(2 * vector, sympy.Matrix([2, 4]))])
    assert polyrelax.solve(problem, start=[0, 1]).objective == pytest.approx(5)
    summed = polyrelax.from_sympy(sympy.Sum((x - i) ** 2, (i, 1, 3)))
    assert polyrelax.solve(summed).objective == pytest.approx(2)
    for misuse in (
        lambda: polyrelax.solve(problem, start=[1]),
        lambda: polyrelax.from_sympy(x, bounds=[(0, 1)]),
        lambda: polyrelax.write_report(problem, polyrelax.bound(problem), tmp_path / "report.html"),
    ):
        with pytest.raises(polyrelax.PolyrelaxError):
            misuse()
