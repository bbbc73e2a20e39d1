"""The tree of convex QPs, alone and with no point, against enumeration, exact arithmetic and Gurobi."""

import itertools
import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy

import polyrelax
from benchmarks.convex_qp import least_squares, portfolio, subset_selection
from benchmarks.peers import gurobi
from polyrelax.methods.convex_qp.bound_kernels import safe_bound
from polyrelax.methods.convex_qp.curvature import proved_curvature
from polyrelax.methods.convex_qp.program import convex_program
from polyrelax.model.numeric import NumericProblem
from tests.helpers import enumerated_optimum, seeds
from tests.structured import Blind, bound_alone

ROUTE = "qp tree"


@pytest.fixture(autouse=True)
def endless_ranges_as_in_solve():
    with np.errstate(all="ignore"):
        yield


def decimals(rng, names):
    return " + ".join(f"{rng.normal():.1f}*{name}" for name in names)


def squares(rng, names, count):
    return " + ".join(f"({decimals(rng, names)} + {rng.normal(0, 2):.2f})^2" for _ in range(count))


def whole_model(seed):
    """Often singular, and sometimes infeasible."""
    rng, names = np.random.default_rng(seed), ["a", "b", "c", "y", "z"]
    rows = [
        f"{decimals(rng, names)} {rng.choice(['<=', '>=', '<=', '=='])} {rng.normal():.1f}"
        for _ in range(rng.integers(0, 4))
    ]
    return polyrelax.loads(
        f"""var a, b integer in [-2, 3]; var c integer in [1, 4]; var y, z binary
        minimize {squares(rng, names, rng.integers(2, 7))} + {decimals(rng, names)}
        {"subject to " * bool(rows)}{"; ".join(rows)}"""
    )


def mixed_model(seed):
    """34 variables: free, one-sided, unused and linear ones, with a singular Hessian and equations."""
    rng = np.random.default_rng(seed)
    x, k, z = ([f"{name}[{i + 1}]" for i in range(n)] for name, n in (("x", 18), ("k", 5), ("z", 6)))
    free = ["u", "v", "w"]
    return f"""var x[1..18] in [-0.7, 2.3]; var k[1..5] integer in [-4, 6]; var z[1..6] binary
    var u; var v integer; var w >= 0.1; var idle; var spare integer
    minimize {squares(rng, x[:14] + k, rng.integers(3, 25))} + {squares(rng, free, 5)}
      + {decimals(rng, x + z)}
    subject to
      {decimals(rng, x[10:] + k + free)} == {rng.normal():.2f}
      {decimals(rng, x)} == {rng.normal():.2f}
      {decimals(rng, k + z + free)} <= {rng.normal():.2f}
      x[i] <= 2.3*z[i] for i in 1..6
      x[i] >= -0.7*z[i] for i in 1..6
      sum(z[i] for i in 1..6) <= {rng.integers(1, 5)}"""


def assert_proves(problem, optimum, presolves, error=1e-9):
    """Also when it is told of a worse point, below which it must not prune."""
    size = max(1.0, abs(optimum))
    for known in (math.inf, optimum + 0.01 * size):
        bound = bound_alone(problem, ROUTE, known, presolves, work=2)
        assert optimum - 3e-4 * size <= bound <= optimum + error * size


@pytest.mark.parametrize("seed", seeds(20, 300))
def test_the_bound_alone_is_the_enumerated_optimum(seed):
    problem = whole_model(seed)
    if (optimum := enumerated_optimum(problem)) is None:
        assert bound_alone(problem, ROUTE) == math.inf
    else:
        assert_proves(problem, optimum, presolves=False)
        assert bound_alone(problem, ROUTE, presolves=True) <= optimum + 1e-9


FAMILIES = {
    "mixed": mixed_model,
    "bounded": lambda seed: least_squares(np.random.default_rng(seed), 15),
    "free": lambda seed: least_squares(np.random.default_rng(seed), 15, "integer"),
    "binary": lambda seed: least_squares(np.random.default_rng(seed), 18, "binary"),
    "subset": lambda seed: subset_selection(np.random.default_rng(seed), 16),
    "portfolio": lambda seed: portfolio(np.random.default_rng(seed), 16),
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", seeds(2, 20))
def test_the_bound_alone_is_gurobis_optimum(family, seed, tmp_path):
    pytest.importorskip("gurobipy")
    (path := tmp_path / "model.poly").write_text(FAMILIES[family](seed))
    status, optimum, _, _ = gurobi(str(path), 60)
    if status == "unlicensed":
        pytest.skip("Gurobi has no valid licence")
    assert status == "optimal"
    assert_proves(polyrelax.read(path), optimum, presolves=seed % 2, error=1e-5)


@pytest.mark.parametrize("seed", seeds(10, 100))
def test_any_point_and_multipliers_give_a_bound(seed):
    problem, rng = whole_model(seed), np.random.default_rng(seed)
    numeric, optimum = NumericProblem(problem), enumerated_optimum(problem)
    program, limits = convex_program(numeric, numeric.box)
    for scale in (0.0, 0.1, 1.0, 1e9):
        point, dual = scale * rng.normal(size=5), scale * rng.normal(size=len(limits.lower))
        bound, _ = safe_bound(program, limits, point, dual, 1.0, *np.zeros((2, 5)))
        assert -math.inf < bound <= (math.inf if optimum is None else optimum)


@pytest.mark.parametrize("rank", [1, 3, 4])
def test_the_proved_curvature_holds_for_the_exact_decimals(rank):
    factor = sympy.Matrix(np.random.default_rng(rank).integers(1, 99, (4, rank))) / 10
    exact = factor * factor.T
    curvature = proved_curvature(np.array(exact, float), np.zeros(4, bool))
    rest = exact - sympy.diag(*(sympy.Rational(Fraction(entry)) for entry in curvature))
    assert all(rest[:order, :order].det() > 0 for order in range(1, 5))
    assert (curvature > 0).all() == (rank == 4)


def test_a_hessian_that_is_barely_indefinite_is_charged():
    """The origin is stationary, but the minimum is at the corners."""
    text = "var x, y integer in [-10000, 10000]; minimize (x - y)^2 - 0.00000000001*x*y"
    assert -math.inf < bound_alone(polyrelax.loads(text), ROUTE, work=0.01) <= -1e-3


@pytest.mark.parametrize(
    "text",
    [
        "var x, y integer in [-3, 3]; minimize x^2 + y^2 + 3*x*y",
        "var x, y integer; minimize (x - 0.1*y)^2 + x",
        "var x integer; var t; minimize x^2 + t; subject to t + x <= 4",
        "var x, y integer in [-3, 3]; minimize x^2 + y^2; subject to x*y >= 1",
        "var x, y, z binary; minimize x*y - 2*y*z + x*z",
    ],
)
def test_it_stays_off_where_it_can_prove_nothing(text):
    assert bound_alone(polyrelax.loads(text), ROUTE) == -math.inf


def test_a_rejected_point_stays_in_the_bound(monkeypatch):
    monkeypatch.setattr(Blind, "offer", lambda self, point, *_: replace(self.judge(point), violation=1.0))
    problem = polyrelax.loads("var x, y integer in [0, 4]; minimize (x - 1.2)^2 + (x + y - 3.1)^2")
    assert bound_alone(problem, ROUTE) == pytest.approx(0.05)


def test_it_maximizes_and_finds_its_own_point(only):
    only(ROUTE)
    text = "var x, y integer; maximize 7 - (x - 1.2)^2 - (x + y - 3.1)^2 - (y - x)^2; subject to x + 2*y <= 4"
    values = (
        7 - (x - 1.2) ** 2 - (x + y - 3.1) ** 2 - (y - x) ** 2
        for x, y in itertools.product(range(-9, 9), repeat=2)
        if x + 2 * y <= 4
    )
    result = polyrelax.solve(polyrelax.loads(text), workers=1)
    assert result.status == "optimal" and result.objective == pytest.approx(max(values))


TIES = "var x, y, z integer in [-9, 9]; minimize (x - 0.5)^2 + (x + y - 0.5)^2 + (z - y)^2"


def test_all_minimizers_are_still_listed():
    result = polyrelax.solve(polyrelax.loads(TIES), workers=1, all_solutions=True)
    assert result.status == "optimal" and len(result.minimizers) == 4


def test_a_checkpoint_keeps_it_off(only, tmp_path):
    only(ROUTE, "lp root", "lp tree")
    for settings, runs in (({}, True), ({"checkpoint": str(tmp_path / "saved")}, False)):
        result = polyrelax.solve(polyrelax.loads(TIES), workers=1, **settings)
        assert any(account["route"] == ROUTE for account in result.routes) == runs
