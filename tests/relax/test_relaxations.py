import csv
from dataclasses import replace

import numpy as np
import pytest

import polyrelax
from polyrelax.api.bounding import bound_within
from polyrelax.conic.program import Effort
from polyrelax.model.deadline import Deadline
from polyrelax.model.problem import Kind, Sense
from polyrelax.model.settings import Settings
from polyrelax.relax import relax
from tests.helpers import CASES, enumerated_optimum, random_problem, seeds

MIXED_BINARY = (CASES / "mixed_binary.poly").read_text()
EXAMPLE_2_31 = """
param L = [[1, 0, 0, -1], [0, 3, -1, -2], [0, -1, 2, -1], [-1, -2, -1, 4]]
var x[1..4] spin
maximize sum(L[i, j]*x[i]*x[j] for i in 1..4 for j in 1..4)
"""
CONES = ["lp", "parabolic", "socp", "sdp"]


@pytest.mark.parametrize(("relaxation", "value"), [("sdp", -6.4387), ("parabolic", -6.5823)])
def test_mixed_binary_bounds(relaxation, value):
    result = polyrelax.bound(polyrelax.loads(MIXED_BINARY), relaxation, cuts="mccormick")
    assert (result.status, result.bound_kind) == ("bounded", "safe")
    assert result.bound == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(
    ("x4", "x5", "value"), [(0, 0, -5.3832), (0, 1, -3.5175), (1, 0, -6.3832), (1, 1, -5.5175)]
)
def test_the_parabolic_relaxation_is_exact_at_the_leaves(x4, x5, value):
    problem = polyrelax.loads(f"{MIXED_BINARY}  x4 == {x4}\n  x5 == {x5}\n")
    assert polyrelax.bound(problem, "parabolic", cuts="mccormick").bound == pytest.approx(value, abs=1e-4)


def test_survey_example_2_31():
    assert polyrelax.bound(polyrelax.loads(EXAMPLE_2_31), "sdp", cuts="none").bound == pytest.approx(
        16.5, abs=1e-5
    )


@pytest.mark.parametrize("instance", ["0018", "0343", "1157", "1507"])
@pytest.mark.parametrize("relaxation", ["socp", "parabolic"])
def test_published_qplib_bounds(data, instance, relaxation):
    with (data / "qplib-paper.csv").open() as file:
        expected = next(
            float(row[f"{relaxation}_bound"]) for row in csv.DictReader(file) if row["instance"] == instance
        )
    result = polyrelax.bound(
        polyrelax.read(data / "qplib" / f"QPLIB_{instance}.qplib"), relaxation, cuts="box"
    )
    if expected == -np.inf:
        assert (result.status, result.bound) == ("unbounded", None)
    else:
        assert result.bound == pytest.approx(expected, rel=1e-4)


def test_sdp_with_rlt_is_exact_where_the_paper_says(data):
    result = polyrelax.bound(polyrelax.read(data / "qplib" / "QPLIB_1507.qplib"), "sdp", cuts="rlt")
    assert result.bound == pytest.approx(-8.301376966, rel=1e-4)


@pytest.mark.parametrize("seed", seeds(8, 16))
def test_no_bound_passes_a_feasible_point_even_when_the_solver_is_cut_off(seed):
    discrete = seed % 2
    problem, point = random_problem(
        seed, kinds=[Kind.INTEGER, Kind.BINARY, Kind.SPIN] if discrete else list(Kind)
    )
    value = enumerated_optimum(problem) if discrete else problem.objective.evaluate(point)
    found = 0
    for relaxation in CONES:
        for solver, iterations in (("clarabel", None), ("clarabel", 3), ("clarabel", 20), ("scs", 20)):
            settings = Settings.of(
                relaxation=relaxation, cuts=["mccormick", "rlt"][seed % 4 // 2], solver=solver
            )
            result = bound_within(problem, settings, Deadline(), Effort(iterations=iterations))
            assert result.status in ("bounded", "unknown")
            if result.bound is not None:
                found += 1
                assert result.bound_kind == "safe"
                assert problem.sense.sign * (value - result.bound) >= 0
    assert found >= 12


@pytest.mark.parametrize("seed", range(8))
def test_stronger_relaxations_give_higher_bounds(seed):
    problem = random_problem(seed, size=4, degree=2, rows=3)[0].as_minimization()
    value = {(r, c): polyrelax.bound(problem, r, cuts=c).bound for r in CONES for c in ("mccormick", "rlt")}
    for relaxation in CONES:
        assert (
            value["lp", "mccormick"] - 1e-5
            <= value[relaxation, "mccormick"]
            <= value[relaxation, "rlt"] + 1e-5
        )
        assert value[relaxation, "rlt"] <= value["sdp", "rlt"] + 1e-5 * max(1, abs(value["sdp", "rlt"]))
    assert polyrelax.bound(problem, "sdp", cuts="box").bound <= value["sdp", "mccormick"] + 1e-5


@pytest.mark.parametrize("seed", seeds(3, 6))
def test_a_maximum_is_minus_the_minimum_of_the_negative(seed):
    problem = replace(random_problem(seed)[0], sense=Sense.MAXIMIZE)
    mirror = replace(problem, objective=-problem.objective, sense=Sense.MINIMIZE)
    assert polyrelax.bound(problem).bound == pytest.approx(-polyrelax.bound(mirror).bound)
    high, low = polyrelax.solve(problem), polyrelax.solve(mirror)
    assert (high.objective, high.bound) == pytest.approx((-low.objective, -low.bound))
    assert high.variables == low.variables


def test_only_products_that_occur_are_lifted():
    problem = polyrelax.loads("var x[1..50] in [0, 1]\nvar t\nminimize t + sum(x[i]*x[i+1] for i in 1..49)")
    for cone in ("parabolic", "socp", "sdp"):
        program = relax(polyrelax.to_qcqp(problem).qcqp, cone, ["mccormick"]).program
        assert len(program.cost) == 51 + 50 + 49
    assert program.cones.semidefinite == (3,) * 49


def test_cliques_give_the_bound_of_the_whole_matrix():
    # For an odd cycle, the max-cut SDP has the value n (1 + cos(pi / n)) / 2.
    text = "var s[1..9] spin\nmaximize (1 - s[1]*s[9])/2 + sum((1 - s[i]*s[i+1])/2 for i in 1..8)"
    assert polyrelax.bound(polyrelax.loads(text), "sdp").bound == pytest.approx(4.5 * (1 + np.cos(np.pi / 9)))


@pytest.mark.parametrize(
    "text", ["var x\nminimize x^3", "var x, y\nminimize x + y^2", "var x\nminimize -x^2", "var x\nminimize x"]
)
def test_an_unbounded_problem_gets_no_bound(text):
    for relaxation in CONES:
        assert polyrelax.bound(polyrelax.loads(text), relaxation).bound is None
