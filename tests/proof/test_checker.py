"""The checker on proofs written by hand, and on proofs that have been tampered with."""

import copy
import json
import math
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import polyrelax
from polyrelax.model.limits import MAX_CERTIFICATE_BYTES
from polyrelax.model.problem import Kind
from polyrelax.proof.checker.polynomials import Algebra
from tests.helpers import CASES, enumerated_optimum, random_polynomial, random_problem, run_cli, seeds

HEAD = {"format": "polyrelax certificate", "format_version": 1, "sense": "minimize"}
# x y >= 0 on each half, from the products of bounds and the constraint.
MODEL = "var x, y in [-1, 1]\nminimize x*y + 0.1\nsubject to\nx - y == 0"
HALVES = [
    {"split": 0, "at": 0},
    {"terms": [{"facts": [["most", [0]], ["most", [0]]]}, {"facts": [["above", 0]], "times": [[[0], -1]]}]},
    {"terms": [{"facts": [["least", [0]], ["least", [0]]]}, {"facts": [["above", 0]], "times": [[[0], -1]]}]},
]
PROOF = HEAD | {"bound": 0.1, "tree": HALVES}


@pytest.fixture
def check(capsys, tmp_path):
    def run(proof, model=MODEL):
        (tmp_path / "model.poly").write_text(model)
        (tmp_path / "proof.json").write_text(proof if isinstance(proof, str) else json.dumps(proof))
        code, out, err = run_cli(capsys, "verify", tmp_path / "model.poly", tmp_path / "proof.json")
        return code, out + err

    return run


def test_a_proof_by_hand(check):
    code, out = check(PROOF)
    # The double nearest to one tenth is above it.
    assert code == 0 and "0.09999999999999999 (exact)" in out


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"bound": "100000000000000000001/1000000000000000000000"}, "prove only"),
        ({"bound": "infeasible"}, "prove only"),
        ({"sense": "maximize"}, "not for a model"),
        ({"tree": HALVES[:2]}, "do not cover"),
        ({"tree": []}, "do not cover"),
        ({"tree": [*HALVES, HALVES[1]]}, "more nodes"),
        ({"tree": [{"terms": [{"facts": [["least", [0]]], "weight": -1}]}]}, "may be negative"),
        ({"tree": [{"terms": [{"facts": [["least", [0]]], "times": [[[1], 1]]}]}]}, "may be negative"),
        ({"tree": [{"terms": [{"weight": -1, "basis": [[]], "squares": [[1]]}]}]}, "may be negative"),
        ({"tree": [{"terms": [], "empty": True}]}, "no contradiction"),
        ({"tree": [{"terms": [], "frame": [[0, 0, 0]]}]}, "not positive"),
        ({"tree": [{"terms": [{"facts": [["step", 0, 0]]}]}]}, "not an integer"),
        ({"tree": [{"terms": [{"facts": [["above", -1]]}]}]}, "no constraint -1"),
        ({"steps": [[["above", 0], [0], 1, 0]]}, "does not follow"),
        ({"steps": [[["above", 0], [0], 0, 5]]}, "form of a bound"),
    ],
)
def test_false_proofs_fail_with_1(check, changes, reason):
    code, out = check(PROOF | changes)
    assert code == 1 and reason in out


@pytest.mark.parametrize(
    "proof",
    [
        "",
        "[]",
        "[" * 100_000,
        json.dumps(PROOF)[:-20],
        json.dumps(PROOF).replace("0.1", "NaN"),
        json.dumps(PROOF).replace("0.1", "1e999999999"),
        json.dumps(PROOF).replace("0.1", "9" * 100_000),
        PROOF | {"bound": "1/0"},
        PROOF | {"bound": True},
        PROOF | {"format_version": 3},
        PROOF | {"tree": [{"terms": [{"facts": [["least", [0] * 1000]]}]}]},
        PROOF | {"tree": [{"terms": [{"basis": [[0]] * 30_000, "squares": [[1] * 30_000]}]}]},
        PROOF | {"tree": [{"terms": [{"basis": [[0]], "squares": [[0.5]]}]}]},
        PROOF | {"tree": [{"terms": [{"facts": [["least", [0] * 200]] * 200}]}]},
    ],
    ids=range(14),
)
def test_malformed_files_fail_with_2(check, proof):
    code, out = check(proof)
    assert code == 2 and "proof.json" in out


def test_an_oversized_file_is_not_read(capsys, tmp_path):
    with (proof := tmp_path / "proof.json").open("wb") as file:
        file.truncate(MAX_CERTIFICATE_BYTES + 1)
    code, _, err = run_cli(capsys, "verify", CASES / "camel.poly", proof)
    assert code == 2 and "MiB at most" in err


def test_numbers_are_as_typed_in_every_format(capsys, tmp_path):
    (model := tmp_path / "m.lp").write_text("min\n x\nst\n c: x >= 0\nbounds\n 0.1 <= x <= 1\nend\n")
    for bound, code in (("1/10", 0), (str(Fraction(0.1)), 1)):
        (proof := tmp_path / "p.json").write_text(
            json.dumps(HEAD | {"bound": bound, "tree": [{"terms": []}]})
        )
        assert run_cli(capsys, "verify", model, proof)[0] == code


def test_the_checker_loads_no_solving_code(tmp_path):
    (tmp_path / "model.poly").write_text(MODEL)
    (tmp_path / "proof.json").write_text(json.dumps(PROOF))
    script = (
        "import sys, polyrelax as p; assert p.verify(p.read('model.poly'), 'proof.json').bound;"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).split()
    packages = {name.split(".")[1] for name in loaded if name.startswith("polyrelax.")}
    assert packages <= {"proof", "model", "parse", "formats", "host"} and "numpy" not in loaded
    assert {name.split(".")[2] for name in loaded if name.startswith("polyrelax.proof.")} == {"checker"}


@pytest.mark.parametrize("seed", range(4))
def test_the_least_value_holds_on_endless_boxes(seed):
    rng, algebra, finite = np.random.default_rng(seed), Algebra(), 0
    shapes = [
        (-math.inf, math.inf),
        (Fraction(1), math.inf),
        (-math.inf, Fraction(2)),
        (Fraction(-2), Fraction(3)),
    ]
    for _ in range(100):
        polynomial = random_polynomial(rng, 3, int(rng.integers(2, 4)), 4)
        polynomial += type(polynomial).from_terms(((v, v), int(rng.integers(1, 9))) for v in range(3))
        box = [shapes[index] for index in rng.integers(4, size=3)]
        exact = algebra.polynomial({monomial: Fraction(c) for monomial, c in polynomial.terms.items()})
        finite += math.isfinite(least := algebra.least_value(exact, box))
        points = np.clip(
            rng.normal(size=(200, 3)) * 10 ** rng.uniform(-1, 2, (200, 1)), *np.array(box, float).T
        )
        assert (
            least
            <= sum(float(c) * points[:, m].prod(axis=1) for m, c in polynomial.terms.items()).min() + 1e-9
        )
    assert finite > 30


def places(value):
    """Each container of a JSON value, with each of its keys."""
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list) and key != "squares":
            yield from places(value[key])


def tampered(rng, proof):
    proof = copy.deepcopy(proof)
    for _ in range(rng.integers(1, 4)):
        if not (found := list(places(proof["tree"]))):
            break
        container, key = found[rng.integers(len(found))]
        value = container[key]
        if type(value) in (int, float) and rng.random() < 0.8:
            container[key] = [-value, value + 1, value - 1, value * 1000, 0][rng.integers(5)]
        elif isinstance(value, str):
            container[key] = str(rng.choice(["above", "below", "least", "most", "step", "values"]))
        elif isinstance(value, dict) and rng.random() < 0.3:
            value["empty"] = True
        else:
            del container[key]
    return proof


def changed_model(rng, problem):
    variable = problem.variables[0]
    return [
        problem,
        replace(problem, constraints=problem.constraints[::-1]),
        replace(problem, constraints=tuple(replace(r, upper=r.upper + 3) for r in problem.constraints)),
        replace(problem, objective=problem.objective + random_polynomial(rng, 4, 2, 1)),
        replace(
            problem, variables=(type(variable)(variable.name, -3, 3, Kind.INTEGER), *problem.variables[1:])
        ),
    ][rng.integers(5)]


@pytest.mark.parametrize("seed", seeds(4, 8))
def test_no_change_makes_a_false_bound_pass(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "proof.json"
    problem, _ = random_problem(seed, 4, 2 + seed % 2, kinds=[Kind.BINARY, Kind.INTEGER, Kind.SPIN])
    polyrelax.solve(problem, certificate=path)
    proof = json.loads(path.read_text())
    assert polyrelax.verify(problem, path).status == "bounded"
    for _ in range(40):
        model = changed_model(rng, problem)
        if (optimum := enumerated_optimum(model)) is None:
            continue
        # A claim that is barely false, so that any unsound step shows.
        false = Fraction(optimum) + Fraction(model.sense.sign, 10**9)
        changed = tampered(rng, proof) if rng.random() < 0.8 else proof
        path.write_text(json.dumps(changed | {"bound": f"{false.numerator}/{false.denominator}"}))
        try:
            assert polyrelax.verify(model, path).status == "rejected"
        except polyrelax.ModelError as error:
            assert "proof.json" in str(error)
