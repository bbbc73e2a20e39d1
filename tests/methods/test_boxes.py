"""Branch and prune with no point to help it, and the list of all solutions."""

import itertools
import math

import numpy as np
import pytest

import polyrelax
from tests.helpers import CASES, cli_json, outside_optimum, run_cli, seeds, varied_problem
from tests.structured import bound_alone, slack
from tests.systems import missed_solutions, system

pytestmark = pytest.mark.usefixtures("as_in_a_route")


@pytest.mark.parametrize("seed", seeds(30, 45))
def test_branch_and_prune_alone_reaches_the_optimum_from_below(seed):
    problem = varied_problem(seed).as_minimization()
    optimum = math.inf if (found := outside_optimum(problem)) is None else found
    known = optimum + 1e-3 * abs(optimum) + 1e-3
    bound = bound_alone(problem, "branch and prune", known, work=0.1)
    assert (
        problem.degree < 2
        or optimum - 1e-3 * (1 + abs(optimum)) <= bound <= optimum + slack(optimum)
        or bound == optimum
    )


def test_a_range_with_no_end_is_split_at_a_number():
    """x = y = -10 is a solution, though intervals give neither variable an end."""
    problem = polyrelax.loads("var x, y; minimize x*y*(x - y)^2; subject to x*y + x + y == 80")
    assert bound_alone(problem, "branch and prune", 1.0, work=0.05) <= 0


@pytest.mark.parametrize("seed", range(5))
def test_a_sum_of_minima_alone_reaches_the_best_partition(seed):
    points = np.random.default_rng(seed).integers(-9, 10, (7, 2))
    problem = polyrelax.loads(
        f"""param P = {points.tolist()}; var z[1..7, 1..2] binary; var c[1..2, 1..2] in [-9, 9]
        minimize sum(z[i, k]*sum((P[i, d] - c[k, d])^2 for d in 1..2) for i in 1..7 for k in 1..2)
        subject to z[i, 1] + z[i, 2] == 1 for i in 1..7"""
    )
    sides = (np.array(side) for side in itertools.product([False, True], repeat=7) if 0 < sum(side) < 7)
    optimum = min(
        sum(len(own) * own.var(axis=0).sum() for own in (points[side], points[~side])) for side in sides
    )
    assert (
        optimum * (1 - 1e-4) <= bound_alone(problem, "sum of minima", optimum * 1.001, work=0.15) <= optimum
    )


def listed(text):
    result = polyrelax.solve(polyrelax.loads(text), all_solutions=True)
    return result, np.array([list(point.values()) for point in result.minimizers])


def test_the_real_cyclic_roots_are_listed(capsys):
    answer = cli_json(capsys, "solve", CASES.parent / "hard" / "cyclic_roots.poly", "--all")
    roots = [(-3 - 5**0.5) / 2, (-3 + 5**0.5) / 2]
    wanted = [np.roll([1, 1, 1, *pair], k) for pair in (roots, roots[::-1]) for k in range(5)]
    assert answer["complete"] and not missed_solutions(
        [list(p.values()) for p in answer["minimizers"]], wanted
    )


def test_himmelblaus_four_minimizers_are_listed():
    result, points = listed("var x, y; minimize (x^2 + y - 11)^2 + (x + y^2 - 7)^2")
    wanted = [(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]
    assert result.complete and not missed_solutions(points, wanted)


def test_six_queens_have_four_placements():
    result, points = listed(
        """var q[1..6, 1..6] binary
        subject to
          sum(q[i, j] for j in 1..6) == 1 for i in 1..6
          q[i,j]*q[k,l] == 0 for i in 1..6, j in 1..6, k in i+1..6, l in 1..6 if j == l or k-i == abs(j-l)"""
    )
    wanted = [np.eye(6)[np.arange(1, 7) * step % 7 - 1].ravel() for step in (2, 3, 4, 5)]
    assert result.complete and not missed_solutions(points, wanted)


@pytest.mark.parametrize("seed", seeds(10, 16))
def test_the_list_agrees_with_sympy_or_with_enumeration(seed):
    problem, wanted = system(seed)
    result = polyrelax.solve(problem, all_solutions=True)
    assert result.complete and not missed_solutions([list(p.values()) for p in result.minimizers], wanted)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("var x; subject to (x - 1)*(x - 1.000001)*(x + 2)^2 == 0", [[-2], [1], [1.000001]]),
        ("var x, y; minimize x*y; subject to x^2 + y^2 == 2", [[1, -1], [-1, 1]]),
        ("var x, y in [-1, 1]; maximize x^2 + y^2; subject to x + y <= 1.5", [[-1, -1], [1, -1], [-1, 1]]),
        ("var x, y; subject to x*y == 4; x - y^2 == 3", [[4, 1]]),
        ("var a, b, c in [0, 1]; maximize a^2 + b^2 + c^2; subject to a + b + c == 1", np.eye(3)),
        ("var x in [0, 1]; subject to x^2 == 2", []),
    ],
    ids=["close and double roots", "on a row", "at corners", "free", "interchangeable", "none"],
)
def test_a_list_is_complete(text, wanted):
    result, points = listed(text)
    assert result.complete and not missed_solutions(points, wanted, 2e-7)


@pytest.mark.parametrize(
    "text",
    [
        "var x, y in [-2, 2]; subject to x^2 + y^2 == 1",
        "var x, y in [0, 1]; minimize x*y",
        "var x in [0, 1]; var y; minimize x",
        "var x, y in [0, 1]; minimize x + y; subject to x + y >= 1",
    ],
)
def test_a_continuum_is_reported(text):
    result = listed(text)[0]
    assert (result.status, result.complete) == ("optimal", False) and "continuum" in result.message


def test_the_list_states_its_limit(monkeypatch):
    for module in ("run.listing", "methods.tables.listing"):
        monkeypatch.setattr(f"polyrelax.{module}.MAX_LISTED", 20)
    result, points = listed("var b[1..8] binary; minimize b[1]")
    assert not result.complete and len(points) == 20 and "limit of the list" in result.message


def test_a_list_is_complete_only_when_asked_for_and_proved(capsys):
    assert not polyrelax.solve(polyrelax.loads("var x in [-1, 1]; maximize x^2")).complete
    code, _, err = run_cli(capsys, "solve", CASES / "camel.poly", "--all", "--method", "local")
    assert code == 2 and "--all needs a proof" in err
