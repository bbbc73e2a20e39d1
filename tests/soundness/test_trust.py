"""Models on which a tolerance could pass for an answer. Each value is known by construction."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import brentq

import polyrelax
from polyrelax.conic.program import Cones
from polyrelax.conic.safe.bounds import project_dual
from polyrelax.conic.safe.cancellation import _moved, _multiplication
from tests.helpers import run_cli

SINES = sum(math.sin(i) ** 2 for i in range(1, 31))


def solve(text, **options):
    return polyrelax.solve(polyrelax.loads(text), **({"workers": 1} | options))


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x in [0, 10]; var b binary; max x + 100b; s.t. x <= 1 + 1e7*(1 - b)", 101),
        ("var x in [0, 1.05]; var b binary; max x + b; s.t. x <= 1 + 1e5*(1 - b)", 2),
        ("var x, y in [0, 4]; var b binary; min x + y; s.t. x >= 5 - 1e7*(1 - b); y >= 5 - 1e7*b", None),
        ("var a, b, c binary; max 3a + 2b + 2c + a*b; s.t. 1000001a + 1e6*b + 1e6*c <= 2e6", 4),
        ("var x, y in [0, 1000]; max y - x; s.t. (x - y)^4 <= 1; x + y >= 1000", 1),
        ("var x, y in [0, 1e7]; min x; s.t. y >= x + 1; x >= y + 1; x*y >= 1e13", None),
        ("var a, b, c binary; min 5e-9*a + 3e-9*b + 4e-9*c; s.t. 3e-9*a + 1e-9*b + 2e-9*c >= 3e-9", 5e-9),
        ("var x, y; min x; s.t. x == sqrt(2); x^2 + y^2 <= 2", math.sqrt(2)),
        ("var x; min x; s.t. x + pi == 0.1 + pi; x == 0.1", 0.1),
        ("var x[1..31]; min sum((x[i] - x[i+1])^2 + sin(i)*(x[i] - x[i+1]) for i in 1..30)", -SINES / 4),
        ("var x, y; min (x + 1)^2*((x - 3e6)^2 - 1)/9e12 + (5x - 2y - 1.3e7)^2", -1),
        ("var x, y, z; min (x + y + z)^4 - (x + y + z)^2 + (x - y)^2", -0.25),
        ("var x, y; min x^2*y^2 - 2x*y + 3", 2),
        ("var x, y, z >= 0; max x*y*z; s.t. x*y + 2x*z + 2y*z <= 12", 4),
        ("var r, h >= 0; min r^2 + r*h; s.t. r^2*h >= 2", 3),
    ],
)
def test_the_optimum_is_proved(text, optimum, clock):
    result = solve(text)
    assert result.status == ("infeasible" if optimum is None else "optimal")
    assert result.objective == (optimum and pytest.approx(optimum, rel=1e-4, abs=0))


@pytest.mark.parametrize(
    ("text", "reached"),
    [
        ("var x, y; min x^2*((x/1000 - 1)^2 - 0.01) + (y - x^2)^2", -10000),
        ("var x[1..30]; min 1e6*sum((x[i] - x[i+1])^2 for i in 1..29) + 1e-8*(x[1] - 1e6)^2", 0),
        ("var x[1..30]; min sum((x[i] - x[i+1])^2 for i in 1..29) - 1e-7*x[1] + 1", -1e9),
        ("var x, y; min x^2; s.t. (x - y)^2 + 1 <= (y/1e6)^2", 1e12),
        ("var x, y; var b binary; min -b; s.t. (x - y)^2 + b <= (y/3e6)^2", -1),
        ("var x, y in [-1e20, 1e20]; min x^16 - x^15*y + y^16 - x", -0.5),
    ],
)
@pytest.mark.parametrize("method", ["auto", "global"])
def test_no_bound_passes_a_point_far_away(text, reached, method):
    result = solve(text, time_limit=0.4, method=method)
    assert result.status != "infeasible"
    assert result.bound is None or result.bound <= reached + 1e-6


def test_cancelling_terms_hide_no_violation():
    assert solve("var x, y in [-1000, 1000]; min x; s.t. (x - y)^4 + 1 <= 0", time_limit=1).variables is None


def test_a_row_that_nearly_holds_makes_no_ray():
    text = "var x >= 0; var y, w, z; max x*z; s.t. (y - w)^2 == 0; z == y - w"
    assert solve(text, time_limit=1).status != "unbounded"


def test_an_equilibrium_in_moles():
    result = solve(
        """var H, OH, CO2, HCO3, CO3 in [0, 1]
        s.t. H*HCO3 == 4.45e-7*CO2; H*CO3 == 4.69e-11*HCO3; H*OH == 1e-14
        CO2 + HCO3 + CO3 == 2e-3; H + 4e-3 == OH + HCO3 + 2*CO3"""
    )

    def charge(h):
        return h + 4e-3 - 1e-14 / h - 2e-3 * (1 + 2 * 4.69e-11 / h) / (h / 4.45e-7 + 1 + 4.69e-11 / h)

    assert result.variables["H"] == pytest.approx(brentq(charge, 1e-14, 1e-3, xtol=1e-20), rel=1e-3, abs=0)


def test_a_value_within_the_absolute_gap_says_so():
    result = solve("var a, b in [0, 1]; max a; s.t. a^2*b <= 1e-12; b >= 0.01 + a/2", method="global")
    assert result.bound - result.objective < 0.01 * result.objective or "--absolute-gap" in result.message


@pytest.mark.parametrize(
    ("relaxation", "text", "optimum"),
    [
        *(
            (name, "var x in [-1, 1]; var y in [-1e7, 1e7]; " + rest, optimum)
            for name in ("eigen-socp", "mixed")
            for rest, optimum in (
                ("min x^2 - 1e-14*y^2", -1),
                ("min x; s.t. x^2 - 1e-14*y^2 <= -0.5", -0.707),
            )
        ),
        ("lagrangian-dnn", "var x, y in [0, 1]; min x*y + x + y; s.t. x <= 1; y <= 1", 0),
        ("parabolic", "var y[1..2]; var b binary; min b; s.t. y[1]^2 + y[2]^2 <= 9; y[1] >= 2", 1e-7),
        ("parabolic", "var y[1..2]; var s spin; min sum((y[k] - 2)^2 for k in 1..2) + s", -1 + 1e-7),
        ("lagrangian-dnn", "var k integer in [0.5, 1.5]; min (k - 1)^2", 0),
        ("lagrangian-dnn", "var x in [100000000.1, 100000001.1]; min (x - 100000000.3)^2", 0),
    ],
)
def test_relaxations_at_their_edges(relaxation, text, optimum):
    assert polyrelax.bound(polyrelax.loads(text), relaxation).bound <= optimum


def test_a_step_in_the_cones_has_the_jordan_product_for_its_slope():
    rng, cones = np.random.default_rng(0), Cones(1, 2, (3, 4), (2, 3))
    dual, move = project_dual(rng.normal(size=19) + 1, cones), rng.normal(size=19)
    slope = (_moved(dual, 1e-6 * move, cones) - dual) / 1e-6
    assert slope == pytest.approx(_multiplication(dual, cones) @ move, abs=1e-4)
    far = _moved(dual, 5 * move, cones)
    assert project_dual(far, cones) == pytest.approx(far)


@pytest.mark.parametrize(
    ("rows", "code"), [("pi*k <= 11*pi", 1), ("k <= 11*1.001^480/1.001^479/1.001", 2), ("pi*k <= 10.5*pi", 0)]
)
def test_verify_rounds_nothing_in_the_model(rows, code, capsys, tmp_path):
    (model := tmp_path / "model.poly").write_text(f"var k integer >= 0; max k; s.t. {rows}")
    head = {"format": "polyrelax certificate", "format_version": 1, "sense": "maximize", "bound": 10}
    leaf = {"terms": [{"facts": [["below", 0]], "weight": "281474976710656/884279719003555"}]}
    (proof := tmp_path / "proof.json").write_text(json.dumps(head | {"tree": [leaf]}))
    assert run_cli(capsys, "verify", model, proof)[0] == code


@pytest.mark.parametrize("exact", [False, True])
def test_a_proof_of_an_lp_file_is_exact(exact, tmp_path):
    problem = polyrelax.loads("min\n 0.1 x\nst\n c: x >= 1\nend\n", "lp", exact=exact)
    assert polyrelax.solve(problem, certificate=tmp_path / "proof.json").bound_kind == "exact"
