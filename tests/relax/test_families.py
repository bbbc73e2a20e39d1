"""One conformance suite for every relaxation, and the orderings that the papers prove."""

import math
from dataclasses import replace

import numpy as np
import pytest

import polyrelax
from polyrelax.model.problem import Kind
from polyrelax.model.settings import RELAXATIONS
from tests.helpers import CASES, cli_json, outside_optimum, random_problem, run_cli, seeds, slow
from tests.relax.test_relaxations import EXAMPLE_2_31


def value(problem, relaxation, **options):
    result = polyrelax.bound(problem, relaxation, **options)
    assert result.status in ("bounded", "unbounded"), result.message
    return -math.inf if result.bound is None else result.bound


def linearly_constrained(seed):
    """What lagrangian-dnn is made for."""
    rng, size = np.random.default_rng(seed), 5
    kinds = rng.choice(["real", "binary", "spin"], size).tolist()
    rows = [(None, rng.integers(1, 4, size), None, 4), (None, [1, 1, 1, 0, 0], 1, 1)][: seed % 3]
    lower = [-1 if kind == "spin" else 0 for kind in kinds]
    return polyrelax.from_matrices(
        rng.integers(-9, 10, (size, size)),
        rng.integers(-9, 10, size),
        3,
        constraints=rows,
        lower=lower,
        upper=1,
        kinds=kinds,
    )


@pytest.mark.parametrize("seed", [0, 1, slow(2), slow(3), 6, slow(7)])
def test_no_bound_passes_the_optimum(seed):
    kinds = [[Kind.REAL], list(Kind)][seed % 2]
    problem = (
        random_problem(seed, 4, 2 + seed % 3, kinds=kinds)[0] if seed < 6 else linearly_constrained(seed)
    )
    optimum, sign = outside_optimum(problem), problem.sense.sign
    variants = [(name, {}) for name in RELAXATIONS if seed >= 6 or name != "lagrangian-dnn"]
    variants += [("parabolic", {"basis": "sdp"}), ("mixed", {"blocks": 2}), ("minors", {"order": 3})]
    for relaxation, options in variants:
        for cuts in ("box", "mccormick"):
            result = polyrelax.bound(problem, relaxation, cuts=cuts, **options)
            assert result.bound_kind == "safe" or (relaxation, cuts) == ("lp", "box"), relaxation
            assert result.bound is None or sign * (result.bound - optimum) <= 1e-5 * max(1, abs(optimum)), (
                relaxation
            )


@pytest.mark.parametrize("seed", seeds(4, 8))
def test_the_papers_orderings(seed):
    problem = random_problem(seed, size=6, degree=2, rows=3)[0].as_minimization()
    chains = [
        [("dd", {}), ("parabolic", {}), ("minors", {}), ("minors", {"order": 3}), ("sdp", {})],
        [("socp", {}), ("cycle-sdp", {}), ("sdp", {}), ("dnn", {})],
        [("mixed", {"blocks": 3}), ("sdp", {})],
        [("eigen-socp", {}), ("sdp", {})],
    ]
    for chain in chains:
        values = [value(problem, name, **options) for name, options in chain]
        assert np.diff(values).min() >= -1e-5 * max(1, abs(values[-1])), (chain, values)
    for same in (value(problem, "parabolic", basis="sdp"), value(problem, "minors", order=6)):
        assert same == pytest.approx(value(problem, "sdp"), rel=1e-5, abs=1e-5)


def test_each_family_is_a_relaxation_of_its_own():
    """The orderings are strict on a dense problem, so no family stands in for another."""
    rng = np.random.default_rng(1)
    problem = polyrelax.from_matrices(
        rng.integers(-9, 10, (7, 7)), rng.integers(-9, 10, 7), lower=-1, upper=2
    )
    for chain in (
        [("dd", {}), ("parabolic", {}), ("minors", {}), ("sdp", {})],
        [("socp", {}), ("cycle-sdp", {}), ("sdp", {})],
        [("mixed", {"blocks": 3}), ("sdp", {})],
    ):
        assert np.diff([value(problem, name, **options) for name, options in chain]).min() > 1e-3, chain


def test_the_sdp_basis_keeps_its_bound_when_cuts_are_summed():
    rng = np.random.default_rng(0)
    problem = polyrelax.from_matrices(
        rng.integers(-9, 10, (24, 24)), rng.integers(-9, 10, 24), lower=0, upper=1
    )
    expected = value(problem, "sdp", cuts="rlt")
    assert value(problem, "parabolic", cuts="rlt", basis="sdp") == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("seed", seeds(3, 6))
def test_lagrangian_dnn_is_just_below_dnn(seed):
    problem = linearly_constrained(seed)
    full = value(problem, "dnn")
    assert full - 2e-3 * abs(full) <= value(problem, "lagrangian-dnn") <= full + 1e-6 * abs(full)


def test_survey_values_on_example_2_31():
    problem = polyrelax.loads(EXAMPLE_2_31)
    assert value(problem, "sdp", cuts="triangle") == pytest.approx(16, abs=1e-5)
    # Survey (3.30): with one variable a block, the diagonal plus n times the largest other eigenvalue.
    laplacian = np.array([[1, 0, 0, -1], [0, 3, -1, -2], [0, -1, 2, -1], [-1, -2, -1, 4]])
    expected = np.trace(laplacian) + 4 * np.linalg.eigvalsh(laplacian - np.diag(np.diag(laplacian)))[-1]
    assert value(problem, "mixed", blocks=4) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("relaxation", "text", "reason"),
    [
        ("dnn", "var x; min x^2", "'x' has none"),
        ("lagrangian-dnn", "var x, y in [0, 1]; min x; s.t. disc: x^2 + y^2 <= 1", "disc is neither"),
        ("lagrangian-dnn", "var x in [0, inf]; min x^2 - x", "'x' is not"),
        ("eigen-socp", "var x, y; min x*y", "'x' lacks one"),
    ],
)
def test_a_relaxation_that_does_not_apply_says_why(relaxation, text, reason):
    with pytest.raises(polyrelax.NotApplicable, match=reason):
        polyrelax.bound(polyrelax.loads(text), relaxation)


@pytest.mark.parametrize("relaxation", RELAXATIONS)
def test_each_relaxation_serves_solve_and_cvxpy(relaxation):
    problem = linearly_constrained(4)
    assert polyrelax.solve(problem, relaxation=relaxation).objective == pytest.approx(
        outside_optimum(problem), abs=1e-4
    )
    expected = value(problem, relaxation)
    assert polyrelax.to_cvxpy(problem, relaxation).solve(solver="CLARABEL") == pytest.approx(
        expected, rel=1e-2 if relaxation == "lagrangian-dnn" else 2e-3
    )


@pytest.mark.parametrize("options", [{"relaxation": "minors"}, {"basis": "sdp", "eta": 1, "start": "flat"}])
def test_penalization_with_minors_and_in_the_sdp_basis(options):
    result = polyrelax.solve(
        polyrelax.read(CASES / "mixed_binary.poly"), method="penalized", polish=False, **options
    )
    assert result.objective == pytest.approx(-6.3832, abs=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_a_round_with_the_sufficient_eta_stays_feasible_and_is_no_worse(seed):
    problem, point = random_problem(seed, size=4, degree=2, rows=2)
    problem = replace(
        problem.as_minimization(), variables=tuple(replace(v, lower=-9, upper=9) for v in problem.variables)
    )
    start = dict(zip(problem.names, map(float, point), strict=True))
    found = polyrelax.inspect(problem, start)["point"]
    assert found["feasible"] and found["original"]["licq"] and found["quadratized"]["generalized_licq"]
    options = {"eta": 1.01 * found["sufficient_eta"], "rounds": 1, "polish": False, "cuts": "none"}
    result = polyrelax.solve(problem, method="penalized", start=start, **options)
    assert result.objective <= float(problem.objective.evaluate(point)) + 1e-6


def test_inspect_on_a_circle(capsys, tmp_path):
    (model := tmp_path / "m.poly").write_text("var x, y; min x + 2y^2; s.t. x^2 + y^2 == 1; x*y <= 3")
    point = cli_json(capsys, "inspect", model, "--at", "x=1,y=0")["point"]
    # The circle's gradient is (2, 0). Its matrix is I, and the other has 1/2 off the diagonal.
    assert point["original"] == {"licq": True, "distance": 0, "generalized_licq": True, "singularity": 2}
    assert (point["pencil_norm_1"], point["pencil_norm_2"]) == pytest.approx((1.25**0.5,) * 2)
    assert point["sufficient_eta"] == pytest.approx(2 + 2 + 2 * 3 * 1.25**0.5 / 2)
    outside = cli_json(capsys, "inspect", model, "--at", "x=1.1,y=0")["point"]
    assert (
        outside["original"]["distance"] == pytest.approx(0.1) and "original.distance" in outside["estimates"]
    )
    assert "estimate" in run_cli(capsys, "inspect", model, "--at", "x=1.1,y=0")[1]
    assert run_cli(capsys, "inspect", model, "--at", "x=1")[0] == 2


def test_inspect_sees_a_cusp_and_counts_blocks():
    findings = polyrelax.inspect(polyrelax.loads("var x, y; min x; s.t. y^2 == x^3"), {"x": 0, "y": 0})
    assert not any(findings["point"][side]["licq"] for side in ("original", "quadratized"))
    assert findings["point"]["sufficient_eta"] is None and findings["monomial_variables"] == {"m1": "x^2"}
    assert [entry["dense_blocks"][0]["size"] for entry in findings["lasserre"]] == [6, 10, 15]


def test_compare_lists_every_relaxation(capsys, clock):
    comparison = cli_json(capsys, "compare", CASES / "mixed_binary.poly", "--cuts", "mccormick")
    rows = {entry["relaxation"]: entry for entry in comparison["relaxations"]}
    assert list(rows) == list(RELAXATIONS) and rows["dnn"]["status"] == "not applicable"
    assert (rows["sdp"]["bound"], rows["parabolic"]["bound"]) == pytest.approx((-6.4387, -6.5823), abs=1e-4)
    assert rows["sdp"]["gap"] == pytest.approx(6.4387 / 6.3832 - 1, abs=1e-4)
    assert "cycle-sdp" in run_cli(capsys, "compare", CASES / "mixed_binary.poly")[1]
