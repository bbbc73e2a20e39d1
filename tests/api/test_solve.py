import math
import threading

import numpy as np
import pytest

import polyrelax
from polyrelax.conic.safe.bounds import Bound, BoundKind
from polyrelax.methods import relaxations
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError
from polyrelax.model.problem import Kind
from polyrelax.model.settings import Settings
from polyrelax.run.findings import Findings
from tests.helpers import (
    CASES,
    ROOT,
    enumerated_optimum,
    expectation,
    holds,
    random_problem,
    scip_optimum,
    seeds,
)

pytestmark = pytest.mark.usefixtures("clock")


def assert_right(problem, result, optimum, tolerance=1e-4):
    """The point is optimal and as reported, and the bound does not pass the optimum."""
    point, slack = list(result.variables.values()), tolerance * max(1, abs(optimum))
    assert holds(problem, point, 1e-5)
    assert result.objective == pytest.approx(float(problem.objective.evaluate(point)), abs=1e-6)
    assert result.objective == pytest.approx(optimum, abs=2 * slack)
    assert result.bound is None or problem.sense.sign * (result.bound - optimum) <= slack / 10
    assert (result.status == "optimal") == (result.gap is not None and result.gap <= 1e-4)


@pytest.mark.parametrize("method", ["auto", "lasserre"])
@pytest.mark.parametrize("path", sorted(CASES.glob("*.poly")), ids=lambda path: path.stem)
def test_cases(path, method):
    problem, expected = polyrelax.read(path), expectation(path)
    result = polyrelax.solve(problem, method=method)
    if isinstance(expected, str):
        assert (result.status, result.variables, result.bound) == (expected, None, None)
    else:
        assert result.status == "optimal"
        assert_right(problem, result, expected, 1e-6)


@pytest.mark.parametrize("seed", seeds(6, 12))
def test_random_problems_agree_with_scip(seed):
    problem, _ = random_problem(seed, kinds=[Kind.REAL] if seed % 2 else list(Kind))
    assert_right(problem, polyrelax.solve(problem), scip_optimum(problem))


@pytest.mark.parametrize("seed", range(10))
def test_discrete_problems_agree_with_enumeration(seed):
    problem, _ = random_problem(seed, size=5, degree=3, kinds=[Kind.BINARY, Kind.SPIN, Kind.INTEGER])
    assert_right(problem, polyrelax.solve(problem), enumerated_optimum(problem))


def test_the_same_seed_gives_the_same_answer():
    problem, _ = random_problem(5, size=6, degree=3)
    first, second = (polyrelax.solve(problem, seed=3) for _ in range(2))
    assert (first.variables, first.bound) == (second.variables, second.bound)


def test_a_feasibility_problem():
    result = polyrelax.solve(polyrelax.loads("var x, y\nsubject to\nx^2 + y^2 == 25\nx*y == 12"))
    assert (result.status, result.objective) == ("optimal", 0)
    assert sorted(map(abs, result.variables.values())) == pytest.approx([3, 4])


def test_a_large_sparse_problem_is_refined():
    text = (
        "param n = 400\nvar x[1..n]\nminimize sum(x[i] for i in 1..n)\nsubject to\nc[i in 1..n]: x[i]^4 <= 16"
    )
    assert polyrelax.solve(polyrelax.loads(text), method="local").objective == pytest.approx(-800)


def test_a_point_that_refutes_a_numerical_bound_ends_the_trust_in_its_method():
    findings = Findings(polyrelax.loads("var x[1..40]; minimize x[1]"), Settings(), Deadline())
    findings.raise_bound(Bound(0.0, BoundKind.NUMERICAL), "milp")
    assert findings.bound.value == 0
    findings.offer(np.full(40, -1.0), "local")
    findings.raise_bound(Bound(-2.0, BoundKind.NUMERICAL), "milp")
    assert findings.bound.value == -math.inf and not findings.is_closed


def test_a_stage_that_ignores_the_deadline_is_left_behind(monkeypatch, clock, only):
    release, finished = threading.Event(), threading.Event()

    only("first starts", "sdp")

    def overrun(*_):
        clock.advance(100)
        release.wait(600)
        finished.set()
        raise LimitError("late")

    monkeypatch.setattr(relaxations, "relaxation_for", overrun)
    result = polyrelax.solve(polyrelax.read(CASES / "mixed_binary.poly"), time_limit=60)
    assert not finished.is_set()
    release.set()
    assert result.status == "feasible" and "time limit" in result.message


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.poly")), ids=lambda path: path.stem)
def test_examples_reach_their_stated_value(path):
    result = polyrelax.solve(polyrelax.read(path))
    assert result.objective == pytest.approx(expectation(path), rel=1e-5, abs=1e-6)


@pytest.mark.slow
def test_a_cardinality_constraint_with_a_big_m():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(12, 12))
    covariance = np.round(factor @ factor.T, 2)
    problem = polyrelax.loads(
        """param S = [0]; var w[1..12] in [0, 1]; var z[1..12] binary
        min sum(S[i, j]*w[i]*w[j] for i in 1..12 for j in 1..12)
        s.t. sum(w[i] for i in 1..12) == 1; sum(z[i] for i in 1..12) <= 3
        w[i] <= 1000*z[i] for i in 1..12""",
        params={"S": covariance},
    )
    assert_right(problem, polyrelax.solve(problem, workers=1), scip_optimum(problem))
