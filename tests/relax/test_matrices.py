"""Matrix variables, and system identification."""

import shutil
import subprocess
import sys

import numpy as np
import pytest

import polyrelax
from polyrelax.conic.safe.bounds import project_dual
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.deadline import Deadline
from polyrelax.quadratize import quadratize
from polyrelax.relax import relax
from polyrelax.relax.matrices import find_rows
from tests.helpers import ROOT, slow

EXAMPLE = ROOT / "examples" / "identification"
POINTS = """
var P[1..3, 1..4]
min sum(P[1, k]*P[2, k] - 2*P[2, k]*P[3, k] + k*P[1, k] for k in 1..4)
s.t. ball[i in 1..3]: sum(P[i, k]^2 for k in 1..4) <= i
"""


@pytest.mark.parametrize(
    ("text", "widths"),
    [
        (POINTS, [4, 4, 4]),
        (
            "var X[1..3, 1..2], y[1..3], s; min sum(X[k, 1]*y[k] + X[k, 2]^2 for k in 1..3) - s^2",
            [1, 3, 3, 3],
        ),
        ("var x[1..3], y[1..3]; min sum(k*x[k]*y[k] for k in 1..3)", None),
        ("var x[1..3], y[1..3]; min sum(x[k]*y[k] for k in 1..2) + x[3]^2 + y[3]^2", None),
    ],
)
def test_rows_are_recognized(text, widths):
    rows = find_rows(quadratize(polyrelax.loads(text)).qcqp)
    assert (rows and sorted(rows.widths.tolist())) == widths


def test_lifting_inner_products_is_smaller_and_as_strong():
    matrix, scalar = (
        polyrelax.bound(polyrelax.loads(POINTS), "parabolic", lifting=name) for name in ("auto", "scalar")
    )
    assert (matrix.size["variables"], scalar.size["variables"]) == (12 + 5, 12 + 20)
    assert (matrix.bound, matrix.bound_kind) == (pytest.approx(scalar.bound, abs=1e-6), "safe")


def test_bounded_rows_keep_their_cuts_unless_asked():
    problem = polyrelax.loads(POINTS.replace("1..4]", "1..4] in [-0.3, 1]"))
    assert polyrelax.bound(problem, "parabolic").size["variables"] == 32
    assert (
        -20
        < polyrelax.bound(problem, "parabolic", lifting="matrix").bound
        <= polyrelax.solve(problem).objective
    )


def error_of(result, folder):
    truth = {name: np.loadtxt(folder / f"true_{name}.csv", delimiter=",") for name in "AB"}
    return max(
        abs(result.variables[f"{name}[{i + 1},{j + 1}]"] - entry)
        for name, matrix in truth.items()
        for (i, j), entry in np.ndenumerate(matrix)
    )


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = tmp_path_factory.mktemp("system")
    shutil.copy(EXAMPLE / "model.poly", folder)
    subprocess.run(
        [sys.executable, EXAMPLE / "make_data.py", "--steps", "101", "--folder", folder], check=True
    )
    return polyrelax.read(folder / "model.poly"), folder


@pytest.mark.parametrize(
    "options", [{"method": "penalized"}, slow({"method": "penalized", "polish": False}), {}]
)
def test_a_system_is_identified(system, options):
    problem, folder = system
    result = polyrelax.solve(problem, **options)
    assert result.status == "optimal" and error_of(result, folder) < (
        1e-6 if options.get("polish", True) else 1e-4
    )


def test_the_arrow_solver_agrees_with_clarabel(system):
    relaxation = relax(quadratize(system[0]).qcqp, "parabolic")
    program, (variables, squares) = relaxation.program, relaxation.squares()
    cost = np.zeros(len(program.cost))
    cost[squares], cost[variables] = 1, np.random.default_rng(0).uniform(-1, 1, len(variables))
    ours, theirs = (ConeSolver(program, name).solve(Deadline(), cost) for name in ("arrow", "clarabel"))
    assert cost @ ours.primal == pytest.approx(cost @ theirs.primal, rel=1e-5)
    assert ours.primal[variables] == pytest.approx(theirs.primal[variables], abs=1e-3)
    dual = project_dual(ours.dual, program.cones)
    assert program.matrix.T @ dual == pytest.approx(cost, abs=1e-5)
    assert -program.constant @ dual == pytest.approx(cost @ theirs.primal, rel=1e-5)
