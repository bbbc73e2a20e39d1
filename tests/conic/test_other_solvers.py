"""What polyrelax assumes of the solvers behind CVXPY, and of Clarabel when it panics."""

import math
import os
import subprocess
import sys

import cvxpy
import pytest
from cvxpy.reductions.solvers import defines

import polyrelax
from polyrelax.api.bounding import build_program
from polyrelax.conic import solvers
from polyrelax.conic.backends.cvxpy import CvxpyAdapter
from polyrelax.conic.program import Effort, Outcome
from polyrelax.model.deadline import Deadline
from polyrelax.model.settings import Settings
from tests import mosek_stand_in
from tests.helpers import ROOT

DISC = "var x, y in [-2, 2]; min x + y; s.t. x^2 + y^2 <= 1"
# The rows meet at x = 1/3, y = 4/3.
LINEAR = "var x, y in [0, 9]; min x + y; s.t. 2x + y >= 2; x + 2y >= 3"


@pytest.fixture
def mosek(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", mosek_stand_in)
    monkeypatch.setattr(defines, "INSTALLED_SOLVERS", [*defines.INSTALLED_SOLVERS, "MOSEK"])
    monkeypatch.setattr(solvers, "mosek_obstacle", lambda: None)
    return mosek_stand_in.Task


@pytest.fixture
def solved(monkeypatch):
    """The problems that CVXPY has solved."""
    problems, solve = [], cvxpy.Problem.solve

    def recorded(problem, **options):
        problems.append(problem)
        return solve(problem, **options)

    monkeypatch.setattr(cvxpy.Problem, "solve", recorded)
    return problems


@pytest.fixture
def gurobi():
    gurobipy = pytest.importorskip("gurobipy")
    try:
        gurobipy.Model().dispose()
    except gurobipy.GurobiError as error:
        pytest.skip(f"Gurobi has no valid licence: {error}")


def solve_linear(solver, seconds):
    program = build_program(polyrelax.loads(LINEAR), Settings.of(relaxation="lp"))
    return program, CvxpyAdapter(program, Effort(), solver).solve(program.cost, Deadline(seconds))


@pytest.mark.parametrize("relaxation", ["parabolic", "socp", "sdp", "lasserre"])
@pytest.mark.parametrize("row", ["x + y >= 1.5", "x + 2y == 2.3", "2x + y == -2.3"])
def test_a_ray_from_mosek_proves_infeasibility(mosek, relaxation, row):
    # Each line misses the disc narrowly, so a ray with a wrong sign, order or scale proves nothing.
    result = polyrelax.bound(polyrelax.loads(f"{DISC}; {row}"), relaxation)
    assert (result.solver, result.status) == ("mosek", "infeasible")


@pytest.mark.parametrize("ending", [None, ("unknown", "unknown")], ids=["optimal", "stalled"])
def test_mosek_gets_its_options_and_gives_a_bound(mosek, clock, monkeypatch, ending):
    monkeypatch.setattr(mosek, "ending", ending)
    result = polyrelax.bound(polyrelax.loads(DISC), "sdp", time_limit=100)
    assert (result.solver, result.bound) == ("mosek", pytest.approx(-math.sqrt(2), abs=1e-5))
    assert mosek.latest.parameters["MSK_IPAR_NUM_THREADS"] == 1
    assert 50 < mosek.latest.parameters["MSK_DPAR_OPTIMIZER_MAX_TIME"] <= 100


def test_auto_asks_another_solver_if_mosek_gives_no_ray(mosek, monkeypatch):
    monkeypatch.setattr(mosek, "ending", ("prim_and_dual_infeas", "dual_infeas_cer"))
    result = polyrelax.bound(polyrelax.loads(f"{DISC}; x + y >= 1.9"), "parabolic")
    assert (result.solver, result.status) == ("clarabel", "infeasible")


def test_gurobi_gets_the_time_limit_and_one_thread(gurobi, solved, clock):
    solve_linear("gurobi", 77)
    parameters = solved[0].solver_stats.extra_stats.Params
    assert (parameters.TimeLimit, parameters.Threads) == (77, 1)


def test_gurobi_out_of_time_claims_no_infeasibility(gurobi, monkeypatch):
    monkeypatch.setattr("polyrelax.conic.backends.cvxpy._SHORTEST_SECONDS", 0.0)
    assert solve_linear("gurobi", 0)[1].outcome is not Outcome.INFEASIBLE


def test_scip_gets_the_time_limit_and_one_thread(solved, clock):
    solve_linear("scip", 77)
    model = solved[0].solver_stats.extra_stats["model"]
    assert (model.getParam("limits/time"), model.getParam("lp/threads")) == (77, 1)


@pytest.mark.parametrize("solver", ["clarabel", "gurobi", "highs", "osqp", "scip", "scipy", "scs"])
def test_each_solver_takes_its_options_without_a_time_limit(solver, request):
    if solver == "gurobi":
        request.getfixturevalue("gurobi")
    program, solution = solve_linear(solver, math.inf)
    assert program.value(solution.primal) == pytest.approx(5 / 3, abs=1e-2)


PANIC = """
import os, sys, threading, clarabel, polyrelax
from polyrelax.conic.backends.panics import own_standard_error

own_standard_error()
make, display = clarabel.DefaultSolver, sys.stderr

def panic(*arguments):
    progress = threading.Thread(target=lambda: print("progress", file=display, flush=True))
    progress.start()
    progress.join()
    assert open(sys.argv[1]).read() == "progress\\n", "progress was held up"
    os.write(2, b"native\\n")
    try:
        # Clarabel asserts that the powers of such a cone add up to one.
        make(*arguments[:4], [clarabel.GenPowerConeT([0.3, 0.3], len(arguments[3]) - 2)], arguments[5])
    except BaseException as error:
        print(type(error).__name__)
        raise

clarabel.DefaultSolver = panic
print(polyrelax.bound(polyrelax.loads(sys.argv[2])).solver)
print("afterwards", file=sys.stderr)
os.write(2, b"native again\\n")
"""


@pytest.mark.parametrize("backtrace", ["0", "1"])
def test_in_the_command_a_panic_is_silent_and_nothing_else_is(tmp_path, backtrace):
    with (log := tmp_path / "log").open("w") as errors:
        printed = subprocess.check_output(
            [sys.executable, "-c", PANIC, log, DISC],
            cwd=ROOT,
            env=os.environ | {"RUST_BACKTRACE": backtrace},
            stderr=errors,
            text=True,
        )
    assert printed.split() == ["PanicException", "scs"]
    assert log.read_text() == "progress\nnative\nafterwards\nnative again\n"
