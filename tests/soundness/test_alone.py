"""Each bound, cut and reduction on its own, with no point to hide a wrong one."""

import math
from functools import cache

import numpy as np
import pytest

import polyrelax
from polyrelax.methods.linear.bounder import LinearBounder
from polyrelax.methods.linear.implied_cuts import Implications
from polyrelax.model.deadline import Deadline
from polyrelax.presolve.integrality import implied_integers, with_whole_factors
from polyrelax.quadratize import quadratize
from polyrelax.relax.outer import Outer
from polyrelax.tree.node import Node
from tests.helpers import scip_optimum, slow
from tests.larger import by_scip, larger, peer_answer, route_bounds
from tests.structured import FAMILIES, REDUCTIONS, bound_alone, slack, structured

pytestmark = pytest.mark.usefixtures("as_in_a_route")
SEEDS = range(2 * len(FAMILIES))


@cache
def case(seed):
    optimum = scip_optimum(problem := structured(seed))
    return problem, math.inf if optimum is None else optimum


@pytest.mark.parametrize("seed", SEEDS)
def test_a_route_reaches_the_optimum_from_below(seed):
    problem, optimum = case(seed)
    for name in ("lp tree", "tightening lp tree", "milp"):
        bound = bound_alone(problem, name, optimum + 0.02 * abs(optimum) + 0.01, seed >= len(FAMILIES), 0.15)
        assert bound <= optimum + slack(optimum), name
        if name == "lp tree":
            assert bound == pytest.approx(optimum, rel=0.02, abs=0.02)


@pytest.mark.parametrize("seed", [0, 5, 18, 247, *map(slow, range(32, 64))])
def test_no_bound_of_a_larger_model_passes_a_peers_point(seed):
    answer = peer_answer(problem := larger(seed))
    bounds = dict(route_bounds(seed, problem, answer, ("lp tree", "conic tree", "milp"), 0.1))
    assert 31 <= len(problem.variables) <= 80 and not problem.is_small
    assert -math.inf < max(bounds.values()) <= answer.value + slack(answer.value) < math.inf, bounds


def test_the_peers_agree_on_a_larger_model():
    has_ended, points = by_scip(problem := larger(1))
    assert has_ended and problem.objective.evaluate(points[0]) == pytest.approx(peer_answer(problem).value)


@pytest.mark.parametrize("seed", range(3 * len(FAMILIES)))
def test_a_reduction_keeps_the_optimum(seed):
    problem, optimum = case(seed)
    for name, reduce in REDUCTIONS.items():
        if (reduced := reduce(problem)) != problem:
            found = reduced and scip_optimum(reduced)
            assert (math.inf if found is None else found) == pytest.approx(optimum, abs=slack(optimum)), name


@pytest.mark.parametrize("name", REDUCTIONS)
def test_the_families_call_for_each_reduction(name):
    assert any(REDUCTIONS[name](problem := structured(seed)) != problem for seed in range(3 * len(FAMILIES)))


def test_own_axes_bound_the_goldstein_price_function():
    """Its minimum is 3, at (0, -1)."""
    problem = polyrelax.loads(
        """var x, y; minimize (1 + (1 + x + y)^2*(19 - 14*x + 3*x^2 - 14*y + 6*x*y + 3*y^2))
        * (30 + (2*x - 3*y)^2*(18 - 32*x + 12*x^2 + 48*y - 36*x*y + 27*y^2))"""
    )
    assert 3 - 3e-4 <= bound_alone(problem, "own axes", work=1.0) <= 3


def outer_of(text):
    return Outer(quadratize(polyrelax.loads(text).as_minimization()).qcqp)


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x, y in [-9, 9]; minimize x + y; subject to x^2 + x*y + y^2 <= 3", -2),
        (
            "var x, y, t in [-9, 9]; minimize t - x; subject to t == (x - y)^2 + (x + y)^2; y + x >= -8",
            -1 / 8,
        ),
        ("var x, y in [-9, 9]; var t in [0, 9]; minimize t; subject to x^2 + y^2 <= t^2; 3*x + 4*y >= 10", 2),
        ("var p, q in [0, 9]; minimize p + 4*q; subject to p*q >= 4", 8),
        (
            "var x, z in [0, 1]; var y in [0, 99]; minimize y/8 - 4*x; subject to x*z + x*y/8 <= y*z/8\n"
            "x <= z",
            -1,
        ),
        # The plain relaxation opens the switch by a ninth, and gives 1 + 5/9.
        ("var x in [0, 9]; var z binary; minimize x^2 + 5*z - 6*x; subject to x <= 9*z", -4),
        ("var k integer in [-9, 9]; minimize 4*k^2 - 4*k", 0),
    ],
    ids=[
        "convex row",
        "behind an equation",
        "cone",
        "rotated cone",
        "cone that rows orient",
        "perspective",
        "whole square",
    ],
)
def test_tangents_close_a_convex_model_without_branching(text, optimum):
    outer = outer_of(text)
    evaluation = LinearBounder(outer).evaluate(Node(outer.qcqp.implied_box), math.inf, Deadline())
    assert not outer.nonconvex.any()
    assert optimum - 2e-3 * max(1, abs(optimum)) <= evaluation.bound <= optimum


def test_two_cones_are_not_taken_for_one():
    outer = outer_of("var x in [1, 2]; var t in [-3, 3]; minimize t; subject to x^2 <= t^2")
    assert outer.nonconvex.any()


def test_pairwise_conflicts_give_their_clique():
    qcqp = outer_of(
        "var a, b, c binary; maximize a + b + c; subject to a + b <= 1; b + c <= 1; a + c <= 1"
    ).qcqp
    cuts = Implications(qcqp, qcqp.implied_box, Deadline()).cliques(np.full(3, 0.5), Deadline())
    rows, constants = cuts.matrix(np.arange(1, 4))
    assert (rows.toarray().tolist(), constants.tolist()) == ([[-1, -1, -1]], [1])


def test_a_big_m_shrinks_to_the_range():
    problem = polyrelax.loads("var k integer in [0, 7]; var z binary; minimize z - k; subject to k <= 1000*z")
    assert REDUCTIONS["coefficients"](problem).constraints[0].body.terms == {(0,): 1, (1,): -7}


def test_probing_finds_what_both_values_imply():
    problem = polyrelax.loads(
        "var x in [0, 9]; var z binary; minimize x; subject to x + 4*z >= 4; x - 3*z >= 0"
    )
    assert REDUCTIONS["probing"](problem).variables[0].lower == pytest.approx(3, rel=1e-5)


@pytest.mark.parametrize(
    ("row", "whole"), [("2*x == 4*k + 6", {0}), ("2*x == 4*k + 3", set()), ("2*x == k", set())]
)
def test_an_implied_integer(row, whole):
    assert implied_integers(polyrelax.loads(f"var x; var k integer; minimize x; subject to {row}")) == whole


def test_a_whole_factor_becomes_an_integer():
    text = "var x, y, z in [0, 3]; var a, b binary; min x*z + x*y; s.t. x == a + 2*b; z == a; 2*y == a"
    kinds = [variable.kind for variable in with_whole_factors(polyrelax.loads(text)).variables]
    assert kinds[:3] == ["integer", "real", "integer"]


def test_a_variable_that_the_objective_pushes_on_its_row_is_substituted():
    problem = polyrelax.loads("var t; var a, b binary; minimize -t; subject to t <= 3*a*b - a - b")
    assert not REDUCTIONS["elimination"](problem).constraints


def test_the_root_of_many_cones_comes_from_one_conic_solve():
    """The nearest point of the plane is 2 away in each of its 80 coordinates."""
    problem = polyrelax.loads(
        "var x[1..80] in [-9, 9]; minimize sum((x[i] - i/20)^2 for i in 1..80)\n"
        "subject to sum(x[i] - i/20 for i in 1..80) >= 160"
    )
    assert 320 * (1 - 1e-6) <= bound_alone(problem, "lp root") <= 320
