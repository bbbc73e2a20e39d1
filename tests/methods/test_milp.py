"""Bounds from HiGHS's MIP solver hold for the whole program, and a proof needs two solves."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import polyrelax
from polyrelax.methods.linear.milp import route as milp
from polyrelax.methods.linear.milp.highs import MixedProgram, solve_mixed
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from tests.helpers import ROOT, expectation, seeds, slow
from tests.larger import peer_answer
from tests.structured import bound_alone, slack

pytestmark = pytest.mark.usefixtures("as_in_a_route")
FAULTS = ROOT / "tests" / "faults"
ODD_CYCLE = """var z[1..41] binary; maximize sum(z[i] for i in 1..41) + 0.3*z[1]*z[3]
subject to z[1] + z[41] <= 1; z[i] + z[i+1] <= 1 for i in 1..40"""


@pytest.fixture
def milp_only(only, monkeypatch):
    only("milp")
    monkeypatch.setattr(milp, "_SAFE_FIRST", 0.0)


def assert_solved(path):
    result, optimum = polyrelax.solve(polyrelax.read(path), workers=1), expectation(path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert result.bound <= optimum + 1e-7 * abs(optimum)


@pytest.mark.parametrize("name", ["start_bound", "tiny_cost"])
def test_a_model_that_misleads_highs_is_solved(name, clock):
    assert_solved(FAULTS / f"milp_{name}.poly")


@pytest.mark.parametrize("name", [slow("start_bound"), "tiny_cost"])
def test_the_milp_solves_it_by_itself(name, milp_only, clock):
    assert_solved(FAULTS / f"milp_{name}.poly")


@pytest.mark.parametrize("name", ["start_bound", "tiny_cost"])
def test_the_milp_bounds_it_from_a_poor_point(name):
    problem, optimum = polyrelax.read(path := FAULTS / f"milp_{name}.poly"), expectation(path)
    poor_point = peer_answer(problem).poor_point
    bound = bound_alone(problem, "milp", presolves=True, work=1.0, poor_point=poor_point)
    assert poor_point and optimum - 0.06 * abs(optimum) <= bound <= optimum + slack(optimum)


def program_of(cost, matrix, ceilings, upper, whole=True):
    sides = Box(np.full(len(ceilings), -np.inf), np.array(ceilings, float))
    box = Box(np.zeros(len(cost)), np.array(upper, float))
    matrix = sparse.csr_array(np.array(matrix, float))
    return MixedProgram(np.array(cost, float), matrix, sides, box, np.full(len(cost), whole))


@cache
def knapsacks(seed):
    """With its optimum by enumeration. The first three items are worth the most."""
    rng = np.random.default_rng(seed)
    cost, weights = -rng.integers(100, 999, 16) / 10, rng.integers(10, 99, (4, 16)) / 10
    cost[:3] -= 100
    ceilings = weights.sum(axis=1) / 2 + 0.01
    points = np.arange(2**16)[:, None] >> np.arange(16) & 1
    optimum = (points @ cost)[(points @ weights.T <= ceilings).all(axis=1)].min()
    return program_of(cost, weights, ceilings, np.ones(16)), optimum


def solved(program, **keywords):
    """The answer, and the highest bound that was heard or returned."""
    heard = []
    answer = solve_mixed(program, Deadline(), on_bound=lambda bound: heard.append(bound), **keywords)
    return answer, max([answer.bound, *heard])


@pytest.mark.parametrize("seed", seeds(4, 12))
@pytest.mark.parametrize(
    "start",
    [[0], [0, 0, 0], [1] * 16, [0, *[0.4] * 15], [0, *[7] * 15]],
    ids=["one", "three", "infeasible", "fractional", "out of bounds"],
)
def test_no_start_narrows_the_bound(seed, start):
    program, optimum = knapsacks(seed)
    answer, highest = solved(program, start=np.array(start, float), offset=-70.0)
    assert answer.is_finished and optimum - 0.1 <= highest <= optimum
    assert program.cost @ answer.points[-1] == pytest.approx(optimum, abs=0.1)


def test_a_partial_start_gives_the_first_point():
    first = solved(knapsacks(0)[0], start=np.zeros(3))[0].points[0]
    assert not first[:3].any() and first.any()


@pytest.mark.parametrize("seed", seeds(2, 12))
@pytest.mark.parametrize("offset", [-500.0, 500.0])
def test_a_check_prunes_by_the_cutoff_and_no_further(seed, offset):
    program, optimum = knapsacks(seed)
    below, _ = solved(program, cutoff=optimum - 0.01, offset=offset, gap=0.0, is_check=True)
    assert below.is_finished and below.bound == pytest.approx(optimum - 0.01, abs=1e-9)
    above, highest = solved(program, cutoff=optimum + 0.01, offset=offset, gap=0.0, is_check=True)
    assert highest <= optimum and program.cost @ above.points[-1] == pytest.approx(optimum)


@pytest.mark.parametrize("is_check", [False, True])
@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("shared", [0, 1.5], ids=["tiny", "cancelling"])
@pytest.mark.parametrize("digits", [5, 7, 9])
def test_a_small_cost_on_a_wide_column_counts(digits, shared, whole, is_check):
    """The two wide columns are at most 1 apart, and gain 1 together at their upper bounds."""
    cost = [-70, shared - 10.0**-digits, -shared]
    program = program_of(cost, [[1, 1, -1], [1, -1, 1]], [1, 1], [1, 10**digits, 10**digits], whole)
    assert -71.1 <= solved(program, is_check=is_check)[1] <= -71 + 1e-6


def test_an_ignored_cost_on_an_endless_column_leaves_no_bound():
    program = program_of([-70, -1e-14, 0], [[1, 1, -1]], [1], [1, np.inf, np.inf])
    assert solved(program)[1] == -np.inf


@pytest.mark.parametrize("misled", [False, True], ids=["first solves", "checks"])
def test_one_kind_of_solve_proves_nothing_alone(misled, milp_only, monkeypatch):
    """The other kind gives no bound, but for a first solve whose claim the check refutes."""

    def silent(program, deadline, on_bound, is_check, **keywords):
        if is_check != misled:
            return solve_mixed(program, deadline, on_bound=on_bound, is_check=is_check, **keywords)
        if not is_check and not calls:
            calls.append(program := replace(program, box=program.box.copy()))
            program.box.upper[:20] = 0
            return solve_mixed(program, deadline, on_bound=on_bound, **keywords)
        return replace(solve_mixed(program, deadline, **keywords), bound=-np.inf)

    calls = []
    monkeypatch.setattr(milp, "solve_mixed", silent)
    result = polyrelax.solve(polyrelax.loads(ODD_CYCLE))
    assert (result.status, result.objective) == ("feasible", pytest.approx(20.3))
