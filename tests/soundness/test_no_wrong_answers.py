"""Models that are aimed at tolerances, each with its right value."""

import shutil
from fractions import Fraction

import pytest

import polyrelax
from polyrelax.model.problem import Kind
from polyrelax.presolve.elimination import eliminate
from tests.helpers import ROOT, enumerated_optimum, expectation, random_problem, seeds, slow
from tests.planted import FAMILIES, METHODS, broken_row, planted, wrong_claim

FAULTS = ROOT / "tests" / "faults"
MODELS = (
    *("snap_optimal", "snap_infeasible", "ray_parabola", "ray_well", "numerical_well100"),
    *("numerical_unbounded", "integer_row_squares", "int_false_point3"),
)


def solve(text, **options):
    return polyrelax.solve(polyrelax.loads(text), workers=1, **options)


@pytest.mark.parametrize("method", ["auto", "global", "lasserre", "penalized", slow("local")])
@pytest.mark.parametrize("name", MODELS)
def test_no_method_makes_a_false_claim(name, method):
    problem, truth = polyrelax.read(path := FAULTS / f"{name}.poly"), expectation(path)
    result = polyrelax.solve(problem, method=method, workers=1, time_limit=0.4)
    if truth == "infeasible":
        assert result.status in ("infeasible", "unknown")
    elif truth == "unbounded":
        assert result.status in ("unbounded", "feasible", "unknown") and result.bound is None
        assert not result.variables or not broken_row(problem, list(map(Fraction, result.variables.values())))
    else:
        assert wrong_claim(problem, result, Fraction(truth)) is None


@pytest.mark.parametrize("relaxation", ["sdp", "socp", slow("parabolic"), "lp", slow("dd"), "lasserre"])
@pytest.mark.parametrize("name", MODELS[2:6])
def test_no_relaxation_makes_a_false_claim(name, relaxation):
    result = polyrelax.bound(polyrelax.read(path := FAULTS / f"{name}.poly"), relaxation)
    assert result.status != "infeasible"
    assert result.bound is None or result.bound <= expectation(path)


@pytest.mark.parametrize(
    "name",
    [
        "snap_optimal",
        "snap_infeasible",
        "ray_parabola",
        "numerical_unbounded",
        "integer_row_squares",
        "int_false_point3",
    ],
)
def test_the_truth_is_reached(name):
    result = polyrelax.solve(polyrelax.read(path := FAULTS / f"{name}.poly"), workers=1)
    truth = expectation(path)
    assert (result.status, result.objective) == (
        (truth, None) if isinstance(truth, str) else ("optimal", truth)
    )


@pytest.mark.parametrize("seed", seeds(2 * len(FAMILIES), 3 * len(FAMILIES)))
def test_a_planted_optimum_is_never_contradicted(seed):
    _, problem, optimum = planted(seed)
    result = polyrelax.solve(problem, workers=1, time_limit=0.6, **METHODS[seed % len(METHODS)])
    assert wrong_claim(problem, result, optimum) is None


@pytest.mark.parametrize(
    ("text", "relaxation", "optimum"),
    [
        # A line of minimizers, in a direction that no double holds.
        ("var x, y; minimize x^2 - 0.2*x*y + 0.01*y^2 - 2*x + 0.2*y", "sdp", -1),
        ("var x, y; minimize x^2 - 0.2469135782*x*y + 0.1234567891^2*y^2 + 3", "sdp", 3),
        ("var x, y; minimize x^2 - 2*x*y + y^2 - 2*x + 2*y", "parabolic", -1),
        ("var x, y; minimize 100*y^2 - 200*x^2*y + 100*x^4 + x^2 - 2*x", "lasserre", -1),
        ("var x, y, z; minimize x^2 + y^2 + z^2; subject to 0.1*x + 0.2*y + 0.2*z == 0.3", "socp", 1),
        ("var x, y; minimize 0.1*x + 0.3*y; subject to 0.7*x + 2.1*y >= 7", "lp", 1),
        ("var x, y >= 0; minimize x^2 + y^2; subject to x*y >= 0.3", "sdp", 0.6),
        ("var x, y; minimize x^4 + y^4 - 4*x*y", "lasserre", -2),
    ],
)
def test_a_repaired_dual_gives_a_safe_bound(text, relaxation, optimum):
    result = polyrelax.bound(polyrelax.loads(text), relaxation)
    assert result.bound_kind == "safe" and optimum - 1e-5 <= result.bound <= optimum


def test_a_repaired_lp_closes_a_tree():
    text = "var x, y; var k integer in [0, 5]; minimize 0.1*x + 0.3*y - k; subject to 0.7*x + 2.1*y >= k^2"
    result = solve(text + "; x - y <= 4", method="global", relaxation="lp", polish=False)
    assert (result.status, result.bound_kind) == ("optimal", "safe")
    assert result.bound <= -12 / 7 <= result.objective + 1e-9


def test_an_lp_that_only_rounding_bounds_gets_no_bound():
    text = "var x, y; minimize 0.1*x + 0.30000000000000000001*y; subject to 0.7*x + 2.1*y >= 7; x - y >= 1"
    assert solve(text, method="global", relaxation="lp", time_limit=1).bound is None


@pytest.mark.parametrize(("count", "is_numerical"), [(30, False), (31, True)])
def test_a_large_model_says_that_its_proof_is_numerical(count, is_numerical):
    ring = f"var x[1..{count}]; subject to sum((x[i] - x[i + 1])^2 for i in 1..{count - 1}) <= -1"
    result = polyrelax.bound(polyrelax.loads(ring), "sdp")
    assert result.status == "infeasible" and ("numerical" in result.message) == is_numerical


def test_exact_data_keep_a_side_that_nearly_cancels():
    reduced = eliminate(polyrelax.read(FAULTS / "snap_optimal.poly").as_minimization()).problem
    assert [(v.name, v.lower, v.upper) for v in reduced.variables] == [("k", 0, 3)]


@pytest.mark.parametrize("relation", ["<=", "==", ">="])
@pytest.mark.parametrize("square", [2, 3])
def test_a_rounded_constant_is_forgiven(square, relation):
    text = f"var x, y; minimize y^2 + x; subject to x == sqrt({square}); x^2 + y^2 {relation} {square}"
    result = solve(text)
    assert result.status == "optimal" and result.objective == pytest.approx(square**0.5)


def test_forgiving_never_narrows(clock):
    text = "var x, z; var y in [0, 9]; maximize y; subject to x == 1e8*sqrt(2); z == x; x^2 - z^2 + y <= 3"
    assert solve(text, method="local").bound >= 3


def test_rows_that_confine_only_within_tolerance_give_no_bounds():
    text = "var x, y; minimize 0; subject to x >= 0; y <= x - 1e-10; y >= (1 - 1e-12)*x"
    assert solve(text, time_limit=1).status != "infeasible"


@pytest.mark.parametrize(
    ("row", "optimum"),
    [("1e-9*k <= 3.5e-9", 3), ("1e12*k <= 4e12 - 1", 3), ("k^2 + 1e17*b <= 1e17 + 15; b >= 1", 3)],
)
def test_a_row_of_integers_has_no_tolerance(row, optimum):
    text = f"var k integer in [0, 9]; var b binary; maximize k; subject to {row}"
    assert solve(text).objective == optimum
    assert solve(text, method="local", start={"k": 4, "b": 1}).objective <= optimum


def test_a_whole_number_that_no_double_holds_is_not_reported():
    result = solve("var k integer; minimize k; subject to k >= 2^53 + 1", time_limit=1)
    assert result.status == "unknown"


def reordered(problem):
    terms = dict(reversed(problem.objective.terms.items()))
    return polyrelax.Problem(problem.variables, type(problem.objective)(terms))


@pytest.mark.parametrize("reorder", [False, True])
def test_a_checkpoint_of_version_1_resumes_whatever_its_symmetry_fixed(tmp_path, reorder):
    problem, saved = polyrelax.read(FAULTS / "checkpoint_mirror1.poly"), tmp_path / "search.json"
    shutil.copy(FAULTS / "checkpoint_mirror1.json", saved)
    options = {"method": "global", "polish": False, "checkpoint": saved, "workers": 1}
    result = polyrelax.solve(reordered(problem) if reorder else problem, **options)
    assert (result.status, result.objective) == ("optimal", -1365) and "Resumed" in result.message


def test_a_checkpoint_from_a_wide_gap_goes_on_under_a_narrow_one(tmp_path):
    problem, _ = random_problem(4, size=7, degree=3, rows=0, kinds=[Kind.INTEGER])
    saved = tmp_path / "search.json"
    options = {"method": "global", "relaxation": "lp", "polish": False, "checkpoint": saved, "workers": 1}
    wide = polyrelax.solve(problem, gap=0.5, **options)
    assert wide.status == "optimal" and wide.gap > 0.01 and saved.exists()
    narrow = polyrelax.solve(problem, **options)
    assert (narrow.status, narrow.objective) == ("optimal", enumerated_optimum(problem))


@pytest.mark.parametrize(("name", "optimum"), [("snapped.poly", 7), ("capped.gms", 250000)])
def test_a_checkpoint_of_version_1_that_lost_points_keeps_only_its_point(tmp_path, name, optimum):
    saved = shutil.copy(FAULTS / f"{name}.json", tmp_path)
    result = polyrelax.solve(polyrelax.read(FAULTS / name), method="global", checkpoint=saved, workers=1)
    assert (result.status, result.objective) == ("optimal", optimum) and "Resumed" in result.message
