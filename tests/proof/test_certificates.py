"""Certificates that polyrelax writes verify, and prove what the result says."""

import itertools
import json

import numpy as np
import pytest

import polyrelax
from polyrelax.model.problem import Kind
from tests.helpers import (
    CASES,
    cli_json,
    enumerated_optimum,
    expectation,
    outside_optimum,
    random_problem,
    run_cli,
    seeds,
    slow,
    varied_problem,
)

pytestmark = pytest.mark.usefixtures("clock")

UNPROVED = ("free_integer", "two_corners", "odd_degree")


def assert_proves(problem, path, optimum, tolerance=1e-4):
    verdict = polyrelax.verify(problem, path)
    if optimum in (None, "infeasible"):
        assert verdict.status == "infeasible"
    else:
        below = problem.sense.sign * (optimum - verdict.bound) / max(abs(optimum), 1)
        assert verdict.status == "bounded" and -1e-6 <= below <= tolerance
    return verdict


@pytest.mark.parametrize(
    "model",
    [path for path in sorted(CASES.glob("*.poly")) if path.stem not in UNPROVED],
    ids=lambda p: p.stem,
)
def test_cases(model, capsys, tmp_path):
    result = cli_json(capsys, "solve", model, "--certificate", proof := tmp_path / "proof.json")
    verdict = cli_json(capsys, "verify", model, proof)
    assert result["bound_kind"] == verdict["bound_kind"] == "exact"
    assert verdict["bound"] == pytest.approx(result["bound"], abs=1e-12)
    assert_proves(polyrelax.read(model, exact=True), proof, expectation(model))


@pytest.mark.parametrize("name", UNPROVED)
def test_without_a_proof_the_result_stands_and_says_why(name, tmp_path):
    result = polyrelax.solve(polyrelax.read(CASES / f"{name}.poly"), certificate=tmp_path / "proof.json")
    assert result.status in ("optimal", "unbounded") and result.certificate is None
    assert "No certificate was written" in result.message and not list(tmp_path.iterdir())


@pytest.mark.parametrize("number", [slow("0343"), "1157"])
def test_public_instances(number, data, references, tmp_path):
    problem = polyrelax.read(data / (name := f"qplib/QPLIB_{number}.qplib"), exact=True)
    polyrelax.solve(problem, certificate=tmp_path / "proof.json", workers=1)
    assert_proves(problem, tmp_path / "proof.json", references[name])


@pytest.mark.slow
def test_a_max_cut_that_needs_branching(data, references, tmp_path):
    problem = polyrelax.read(data / (name := "maxcut/g05_60.0"), exact=True)
    polyrelax.solve(problem, certificate=tmp_path / "proof.json", workers=1)
    assert assert_proves(problem, tmp_path / "proof.json", references[name], 0).leaves > 1


@pytest.mark.parametrize("seed", seeds(9, 15))
def test_random_problems(seed, tmp_path):
    problem = varied_problem(seed)
    polyrelax.solve(problem, certificate=tmp_path / "proof.json", workers=1)
    assert_proves(problem, tmp_path / "proof.json", outside_optimum(problem))


@pytest.mark.parametrize("seed", range(3))
def test_dense_integer_problems_with_rows(seed, tmp_path):
    """The splitting method's multipliers: steps, products of rows and bounds, and an equation."""
    rng, size = np.random.default_rng(seed), 13
    costs, weights = rng.integers(-9, 10, (size, size)), rng.integers(1, 9, size)
    rows = [(None, np.ones(size), 6, 6), (None, weights, -np.inf, 27)]
    upper = [2, 3, *[1] * (size - 2)]
    problem = polyrelax.from_matrices(
        costs, constraints=rows, lower=[0] * size, upper=upper, kinds=["integer"] * size
    )
    points = np.array(list(itertools.product(*(range(end + 1) for end in upper))))
    points = points[(points.sum(axis=1) == 6) & (points @ weights <= 27)]
    polyrelax.solve(problem, certificate=tmp_path / "proof.json", workers=1)
    assert_proves(problem, tmp_path / "proof.json", ((points @ costs) * points).sum(axis=1).min(), 0)


@pytest.mark.parametrize(
    ("relaxation", "cuts"),
    [
        *itertools.product(("sdp", "parabolic"), ("box", "rlt", "mccormick,triangle")),
        *itertools.product(("lasserre",), ("box", "rlt")),
        *itertools.product(("dd", "socp", "minors", "cycle-sdp", "dnn"), ("box",)),
        ("lp", "mccormick,psd"),
    ],
)
def test_a_relaxation_is_certified_without_loss(relaxation, cuts, tmp_path):
    for seed in range(3):
        problem, _ = random_problem(seed, 4, 2 + seed, kinds=[Kind.BINARY, Kind.INTEGER, Kind.SPIN])
        plain, optimum = polyrelax.bound(problem, relaxation, cuts=cuts), enumerated_optimum(problem)
        result = polyrelax.bound(problem, relaxation, cuts=cuts, certificate=tmp_path / "proof.json")
        own_gap = abs(optimum - plain.bound) / max(abs(optimum), 1)
        verdict = assert_proves(problem, tmp_path / "proof.json", optimum, own_gap + 1e-4)
        assert (result.bound_kind, result.bound) == ("exact", pytest.approx(verdict.bound))


def test_a_relaxation_without_proofs_says_so(tmp_path):
    problem = polyrelax.read(CASES / "maximize_ellipse.poly")
    result = polyrelax.bound(problem, "eigen-socp", certificate=tmp_path / "proof.json")
    assert result.status == "bounded" and "there are proofs for" in result.message


@pytest.mark.parametrize(
    "shape", ["(x - 1)^2 + (y + 2)^2 <= 4", "(x - 1)^2 + (x - 1)*(y + 2) + (y + 2)^2 <= 3"]
)
def test_a_shifted_ellipse_gives_the_box(shape, tmp_path):
    problem = polyrelax.loads(f"var x, y\nminimize x^3\nsubject to\n{shape}")
    polyrelax.solve(problem, certificate=tmp_path / "proof.json")
    assert json.loads((tmp_path / "proof.json").read_text())["steps"]
    assert_proves(problem, tmp_path / "proof.json", -1)


def test_a_wide_box_in_small_units_is_shaved(tmp_path):
    """The three-bar truss, whose least volume is (sqrt(2) + sqrt(1.5))/10^4."""
    problem = polyrelax.loads(
        """var a, b in [1e-6, 1e-2]; let stiffness = sqrt(2)*a^2 + 2*a*b
        min 2*sqrt(2)*a + b; s.t. sqrt(2)*a + b <= 1e4*stiffness; b <= 1e4*stiffness""",
        exact=True,
    )
    polyrelax.solve(problem, certificate=tmp_path / "proof.json")
    bound = polyrelax.verify(problem, tmp_path / "proof.json").bound
    assert 1e4 * bound == pytest.approx(2**0.5 + 1.5**0.5, rel=2e-4)


def test_the_certificate_never_replaces_the_model(capsys, tmp_path):
    (model := tmp_path / "model.poly").write_text(text := "var x in [0, 1]\nminimize x\n")
    assert run_cli(capsys, "solve", model, "--certificate", model)[0] == 2
    assert model.read_text() == text
