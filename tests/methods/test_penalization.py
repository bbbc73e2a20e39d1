import re

import numpy as np
import pytest

import polyrelax
from polyrelax.conic.backends.clarabel import ClarabelAdapter
from tests.helpers import CASES, run_cli

MIXED_BINARY = CASES / "mixed_binary.poly"
# Parabolic I, Tables 1 and 3: x, tr(X - xx') and the relaxed objective of each round.
TABLE_1 = [
    [-0.2128, 0.3711, -0.6494, 1, 0.0309, 0.0300, -6.1633],
    [-0.2291, 0.5256, -0.6886, 1, 0.0098, 0.0097, -6.3847],
    [-0.2312, 0.5660, -0.6894, 1, 0, 0, -6.3822],
    [-0.2325, 0.5750, -0.6913, 1, 0, 0, -6.3831],
    [-0.2329, 0.5772, -0.6917, 1, 0, 0, -6.3832],
    [-0.2330, 0.5777, -0.6918, 1, 0, 0, -6.3832],
    [-0.2330, 0.5778, -0.6918, 1, 0, 0, -6.3832],
]
TABLE_3 = [
    [-0.3462, 0.3273, -1.0676, 0.3420, 0.6108, 0.4662, -5.3805],
    [-0.3167, 0.3987, -0.9677, 1, 0.4129, 0.2424, -6.5111],
    [-0.2875, 0.4627, -0.8707, 1, 0.2476, 0.1863, -6.5812],
    [-0.2641, 0.5117, -0.7939, 1, 0.1330, 0.1153, -6.5453],
    [-0.2482, 0.5443, -0.7420, 1, 0.0630, 0.0590, -6.4790],
    [-0.2386, 0.5640, -0.7106, 1, 0.0233, 0.0227, -6.4231],
    [-0.2331, 0.5751, -0.6928, 1, 0.0017, 0.0017, -6.3862],
    [-0.2329, 0.5773, -0.6917, 1, 0, 0, -6.3832],
    [-0.2330, 0.5778, -0.6918, 1, 0, 0, -6.3832],
]


def shown_rounds(capsys, *options):
    _, _, log = run_cli(capsys, "solve", MIXED_BINARY, "--method", "penalized", "--no-polish", "-v", *options)
    rounds = re.findall(r"objective (\S+), tr\(X - xx'\) (\S+), x = \((.*)\)", log)
    return np.array([[*point.split(", "), excess, objective] for objective, excess, point in rounds], float)


def test_table_1(capsys):
    rounds = shown_rounds(capsys, "--eta", 2, "--rounds", 7, "--start", "flat")
    assert rounds == pytest.approx(np.array(TABLE_1), abs=2e-4)


def test_table_3(capsys):
    rounds = shown_rounds(
        capsys, "--eta", 2, "--rounds", 9, "--start", "x1=-0.3968,x2=0.2310,x3=-1.2330,x4=0,x5=1"
    )
    assert rounds[1:] == pytest.approx(np.array(TABLE_3[1:]), abs=2e-4)
    # Round 1 has a whole segment of solutions, along which x4 varies and the penalized objective does not.
    assert rounds[0, [0, 1, 2, 4]] == pytest.approx(np.array(TABLE_3[0])[[0, 1, 2, 4]], abs=2e-4)
    assert rounds[0, 6] + 2 * rounds[0, 3] == pytest.approx(TABLE_3[0][6] + 2 * TABLE_3[0][3], abs=0.03)


def test_one_round_with_eta_3_is_feasible():
    problem = polyrelax.read(MIXED_BINARY)
    result = polyrelax.solve(problem, method="penalized", eta=3, rounds=1, start="flat", polish=False)
    assert (result.status, result.objective) == ("feasible", pytest.approx(-5.8466, abs=1e-4))


def test_the_stopping_rule_ends_table_1_at_its_first_small_gain(capsys):
    assert len(shown_rounds(capsys, "--eta", 2, "--start", "flat")) == 5


def test_a_round_that_is_not_tight_gives_no_point():
    result = polyrelax.solve(
        polyrelax.read(MIXED_BINARY), method="penalized", eta=0.01, rounds=2, polish=False
    )
    assert (result.status, result.variables) == ("unknown", None)
    assert "--eta" in result.message


@pytest.mark.parametrize("relaxation", ["parabolic", "socp", "sdp"])
@pytest.mark.parametrize("start", ["flat", "relaxation"])
def test_eta_is_found_for_every_cone(relaxation, start):
    options = {"method": "penalized", "relaxation": relaxation, "start": start, "polish": False}
    assert polyrelax.solve(polyrelax.read(MIXED_BINARY), **options).objective == pytest.approx(
        -6.383169, abs=5e-3
    )


def test_penalization_works_when_the_relaxation_is_unbounded():
    problem = polyrelax.loads("var x, y in [0, inf]\nminimize x^2 - 6*x*y + y\nsubject to\nx + y == 1")
    assert polyrelax.bound(problem, "parabolic").status == "unbounded"
    # On the line the objective is 7x^2 - 7x + 1.
    result = polyrelax.solve(problem, method="penalized", eta=5, polish=False)
    assert result.objective == pytest.approx(-0.75, abs=1e-3)


def test_rounds_share_one_solver_set_up(monkeypatch):
    set_ups = []
    original = ClarabelAdapter._set_up
    monkeypatch.setattr(ClarabelAdapter, "_set_up", lambda *given: set_ups.append(1) or original(*given))
    polyrelax.solve(polyrelax.read(MIXED_BINARY), method="penalized", solver="clarabel")
    assert len(set_ups) == 1


def test_the_papers_eta_and_value_on_a_qplib_instance(data):
    log = []
    problem = polyrelax.read(data / "qplib" / "QPLIB_1157.qplib")
    result = polyrelax.solve(
        problem, method="penalized", polish=False, momentum=0, progress=lambda p: log.append(p.detail)
    )
    assert result.objective == pytest.approx(-10.942, abs=0.01)
    assert "eta 5," in [line for line in log if line][-1]


def test_a_symmetric_start_is_left():
    result = polyrelax.solve(polyrelax.read(CASES / "cubic.poly"), method="penalized", polish=False)
    assert result.status == "feasible"


def test_momentum_saves_rounds():
    problem = polyrelax.loads("var x, y in [-9, 9]; min (x - 5)^2 + (y - 4)^2 - x*y/2; start x = 0, y = 0")
    counts = []
    for momentum in (0, 0.9):
        details = []
        options = {"method": "penalized", "eta": 50, "polish": False, "momentum": momentum}
        result = polyrelax.solve(
            problem, progress=lambda step, seen=details: seen.append(step.detail), **options
        )
        counts.append(sum(str(detail).startswith("round") for detail in details))
        # The gradient vanishes at (6.4, 5.6).
        assert result.objective == pytest.approx(-13.4, abs=0.1)
    assert 2 * counts[1] <= counts[0]
