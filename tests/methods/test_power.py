"""MATPOWER cases and the Hermitian SDP, against PYPOWER; and the other conic engines, each alone."""

import itertools

import numpy as np
import pytest
from pypower import api
from scipy.optimize import minimize

import polyrelax
from polyrelax.methods.conic_trees import odd_sets
from polyrelax.methods.power.rotation import rotation_of
from polyrelax.methods.squares import least_value_by_squares
from polyrelax.model.numeric import NumericProblem
from tests.helpers import damaged, scip_optimum, seeds, slow
from tests.networks import case_text, worst_miss
from tests.structured import bound_alone

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning", "ignore::DeprecationWarning")


def with_everything():
    """Taps and a shunt are in the case already. These add a shift, limits that bind, and outages."""
    case = api.case14()
    case["branch"][7, 9], case["branch"][0, 5], case["branch"][1, 11:13], case["branch"][5, 10] = (
        3,
        110,
        (-7, 7),
        0,
    )
    case["bus"][3, 4], case["gen"][3, 7] = 2, 0
    return case


def piecewise():
    case = api.case9()
    case["gencost"] = np.array(
        [[1, 0, 0, 3, 0, 50, 100 + 20 * k, 1000, 300, 4000 + 900 * k] for k in range(3)], float
    )
    return case


def by_pypower(case):
    solved = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    assert solved["success"]
    return solved["f"]


@pytest.mark.parametrize("make", [api.case9, with_everything, slow(api.case30)])
def test_a_case_has_the_optimum_and_the_flows_of_pypower(make):
    result = polyrelax.solve(polyrelax.loads(case_text(make()), "matpower"), workers=1)
    assert result.status == "optimal" and result.objective == pytest.approx(by_pypower(make()), rel=1e-5)
    assert worst_miss(make(), result.variables) < 1e-6


def test_piecewise_linear_costs():
    result = polyrelax.solve(polyrelax.loads(case_text(case := piecewise()), "matpower"), workers=1)
    powers = (100 * result.variables[f"Pg[{k + 1}]"] for k in range(3))
    costs = (np.interp(p, row[4::2], row[5::2]) for p, row in zip(powers, case["gencost"], strict=True))
    assert result.objective == pytest.approx(sum(costs)) and worst_miss(case, result.variables) < 1e-6


@pytest.mark.usefixtures("as_in_a_route")
@pytest.mark.parametrize("make", [with_everything, slow(api.case30)])
def test_the_hermitian_sdp_alone_reaches_that_optimum_from_below(make):
    optimum = by_pypower(make())
    bound = bound_alone(
        polyrelax.loads(case_text(make()), "matpower"), "hermitian sdp", 1.01 * optimum, False, 0.3
    )
    assert 0.999 * optimum <= bound <= optimum * (1 + 1e-6)


def ring(seed):
    """Frustrated couplings around a cycle with a chord, where the SDP is seldom exact."""
    generator = np.random.default_rng(seed)
    edges = [(1, 2), (2, 3), (3, 1)] + [(3, 4), (4, 1)] * (seed % 2)
    forms = [
        f"({a:.1f} + {b:.1f}*1j)*z[{i}]*conj(z[{j}])"
        for (i, j) in edges * 2
        for a, b in [generator.normal(size=2)]
    ]
    rows = "".join(f"; re({form}) <= 0.3" for form in forms[len(edges) :])
    size = 3 + seed % 2
    return polyrelax.loads(
        f"var z[1..{size}] complex; minimize re({' + '.join(forms[: len(edges)])})\n"
        f"subject to 0.8 <= abs2(z[i]) <= 1.2 for i in 1..{size}{rows}"
    )


@pytest.mark.usefixtures("as_in_a_route")
@pytest.mark.parametrize("seed", seeds(1, 2))
def test_its_tightening_and_branching_keep_the_optimum(seed):
    problem = ring(seed)
    assert rotation_of(NumericProblem(problem)) is not None
    found = polyrelax.solve(problem, method="local").objective
    assert found - 0.05 <= bound_alone(problem, "hermitian sdp", found + 0.05, False, 0.3) <= found + 1e-6


def test_a_model_without_the_symmetry_is_left_alone():
    text = "var z, w complex; minimize re(z*w) + re(z*conj(w)); subject to abs2(z) <= 1; abs2(w) <= 1"
    assert rotation_of(NumericProblem(problem := polyrelax.loads(text))) is None
    assert scip_optimum(problem) == pytest.approx(-2, abs=1e-5)


def test_damaged_cases_give_a_problem_or_an_error(tmp_path):
    refused, texts = 0, [case_text(make()).encode() for make in (api.case9, piecewise)]
    for seed in range(400):
        (tmp_path / "bad.m").write_bytes(damaged(texts[seed % 2], seed))
        try:
            assert polyrelax.read(tmp_path / "bad.m", exact=seed % 8 == 0).variables
        except polyrelax.ModelError as error:
            refused += error.place is not None
    assert 50 < refused < 400


@pytest.mark.parametrize("seed", range(20))
def test_squares_are_recovered_from_an_expansion_or_nothing_is_claimed(seed):
    generator = np.random.default_rng(seed)
    point, weights = generator.integers(-2, 3, 5).tolist(), generator.integers(1, 4, (4, 2)).tolist()
    squares = [
        f"{w}*(x[{k + 1}]^2 - {a}*x[{k + 2}] - ({point[k] ** 2 - a * point[k + 1]}))^2"
        f" + (x[{k + 1}] - ({point[k]}))^2"
        for k, (w, a) in enumerate(weights)
    ]
    text = f"var x[1..5]; minimize 7 + {' + '.join(squares)}"
    assert least_value_by_squares(polyrelax.loads(text).objective, point) == 7
    tilted = polyrelax.loads(
        f"{text} + x[1]*x[2]*x[3]/9 - x[{1 + seed % 5}]" if seed % 2 else f"{text} - x[2]/3"
    )
    level = least_value_by_squares(tilted.objective, point)
    assert level is None or level <= minimize(tilted.objective.evaluate, point).fun + 1e-9


@pytest.mark.parametrize("size", odd_sets.SIZES)
def test_odd_sets_cut_off_the_matrix_and_no_corner(size):
    matrix = np.eye(size + 2)
    matrix[:size, :size] = (size * np.eye(size) - 1) / (size - 1)
    members, signs, _ = odd_sets.violated(matrix, size, 200, 5, 1e-6, np.random.default_rng(0))
    codes = odd_sets.Codes(size + 2)
    members, signs = codes.decoded(np.sort(codes.encoded(members, signs)))[codes.sizes.index(size)]
    corners = np.array(list(itertools.product((-1, 1), repeat=size + 2)))
    assert len(members)
    for own, sign in zip(members, signs, strict=True):
        assert (
            len(set(own)) == size
            and sign @ matrix[np.ix_(own, own)] @ sign < 1 <= ((corners[:, own] @ sign) ** 2).min()
        )
