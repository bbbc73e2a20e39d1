"""Elimination, mini-buckets and enumeration against a plain loop over all points, each alone."""

import json
import tracemalloc
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import polyrelax
from polyrelax.methods.tables import buckets
from polyrelax.methods.tables import corner_routes as corners
from polyrelax.methods.tables import route as tables
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Kind, Variable
from tests.helpers import enumerated_optimum, random_problem, scip_optimum
from tests.structured import bound_alone

pytestmark = pytest.mark.usefixtures("as_in_a_route")
EXACT_ROUTES = ("variable elimination", "mini-buckets", "enumeration")


@pytest.fixture
def narrow(monkeypatch):
    """Lets a route take models so small that a loop can check it."""

    def prepare(name):
        monkeypatch.setattr(corners, "_FEWEST", 0)
        monkeypatch.setattr("polyrelax.methods.tables.corners._BLOCK_BITS", 4)
        if name == "mini-buckets":
            monkeypatch.setattr(tables, "LARGEST_TABLE", 2)
            monkeypatch.setattr(tables, "_TABLES", (16,))

    return prepare


def discrete_problem(name, seed, cancels=False):
    """With `cancels`, terms of 1e17 hide the others from a sum in doubles."""
    kinds = (Kind.BINARY, Kind.SPIN) if name == "enumeration" else (Kind.INTEGER, Kind.BINARY, Kind.SPIN)
    problem = random_problem(seed, 8 if name == "enumeration" else 6, 3 + seed % 3, seed % 3, kinds)[
        0
    ].as_minimization()
    if cancels:
        difference = Polynomial({(0, 1): 1, (2,): -1})
        objective = problem.objective.scaled(Fraction(1, 10)) + (difference**2).scaled(10**17)
        problem = replace(problem, objective=objective)
    rows = tuple(replace(row, body=problem.reduce_polynomial(row.body)) for row in problem.constraints)
    return replace(problem, objective=problem.reduce_polynomial(problem.objective), constraints=rows)


@pytest.mark.parametrize("cancels", [False, True], ids=["plain", "cancelling"])
@pytest.mark.parametrize("name", EXACT_ROUTES)
def test_an_exact_route_alone_reaches_the_enumerated_optimum(name, cancels, narrow):
    narrow(name)
    for seed in range(12):
        optimum = enumerated_optimum(problem := discrete_problem(name, seed, cancels))
        bound = bound_alone(problem, name, work=5)
        assert optimum - 6e-5 * abs(optimum) - 1e-6 <= bound <= optimum, seed


@pytest.mark.parametrize("name", EXACT_ROUTES)
def test_an_exact_route_finds_the_point_that_doubles_hide(name, narrow, only):
    narrow(name)
    only(name)
    for seed in range(4):
        result = polyrelax.solve(problem := discrete_problem(name, seed, cancels=True), polish=False)
        assert (result.status, result.objective) == ("optimal", pytest.approx(enumerated_optimum(problem)))


@pytest.mark.parametrize("name", EXACT_ROUTES)
def test_an_exact_route_proves_infeasibility(name, narrow):
    narrow(name)
    problem = polyrelax.loads("var b[1..5] binary; subject to b[1]*b[2] + 2*b[3]*b[4] + 4*b[5]*b[1] == 9/2")
    assert bound_alone(problem, name) == np.inf


@pytest.mark.parametrize("seed", range(6))
def test_the_hull_of_corners_is_a_bound_that_uses_the_rows(seed):
    rng = np.random.default_rng(seed)
    triples = [(1, 2, 3), (2, 3, 4), (1, 4, 5), (3, 4, 5), (1, 2, 5)]
    cost, load = (
        " + ".join(f"{rng.integers(1, 9)}*x[{i}]*x[{j}]*x[{k}]" for i, j, k in triples) for _ in range(2)
    )
    problem = polyrelax.loads(f"var x[1..5] in [0, 1]; minimize -({cost}); subject to {load} <= 6")
    bound = bound_alone(problem, "hull of corners")
    assert problem.objective.evaluate([1] * 5) + 1 < bound <= scip_optimum(problem) + 1e-5


def test_the_work_and_memory_of_elimination_grow_with_the_length_of_a_chain(only):
    only("variable elimination")

    link = "(i % 7 - 3.5)*s[i]*s[i+1]*s[i+3] + s[i]"

    def measured(length):
        text = f"var s[1..{length}] spin; minimize sum({link} for i in 1..{length} - 3)"
        problem = polyrelax.loads(text)
        tracemalloc.start()
        result = polyrelax.solve(problem)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert result.status == "optimal"
        return np.array([sum(route["work"] for route in result.routes), peak])

    assert (measured(400) <= 12 * measured(40)).all()


def test_tables_that_would_not_fit_are_never_made(monkeypatch, only):
    only("variable elimination")
    monkeypatch.setattr(tables, "MOST_KEPT", 10)
    monkeypatch.setattr(buckets.Elimination, "fill", lambda *_: pytest.fail("it took the memory"))
    assert polyrelax.solve(discrete_problem("enumeration", 0)).status != "optimal"


def proved(problem, path):
    result = polyrelax.solve(problem, certificate=path)
    return result, json.loads(path.read_text())


@pytest.mark.parametrize("seed", range(8))
def test_elimination_writes_a_certificate(seed, tmp_path):
    problem = discrete_problem("variable elimination", seed, cancels=seed > 5)
    result, content = proved(problem, path := tmp_path / "proof.json")
    assert content["format_version"] == 2 and result.bound_kind == "exact"
    assert polyrelax.verify(problem, path).bound == pytest.approx(enumerated_optimum(problem), rel=1e-12)
    path.write_text(json.dumps(content | {"bound": content["bound"] + 1e-6 * (1 + abs(content["bound"]))}))
    assert polyrelax.verify(problem, path).status == "rejected"


def test_enumeration_writes_a_certificate_with_splits(tmp_path, monkeypatch):
    monkeypatch.setattr("polyrelax.proof.elimination.MAX_CERTIFICATE_TABLE", 64)
    text = """var s[1..11] spin; var t; minimize t
    subject to t >= sum(sum(s[i]*s[i+k] for i in 1..11-k)^2 for k in 1..10)"""
    proved(problem := polyrelax.loads(text), path := tmp_path / "proof.json")
    verdict = polyrelax.verify(problem, path)
    # The Barker sequence of length 11.
    assert verdict.bound == 5 and verdict.leaves > 4


@pytest.mark.parametrize(
    ("text", "leaf"),
    [
        ("var x in [-1, 1]; minimize x^2", {"eliminate": [0]}),
        ("var x in [-1, 1]; minimize 1; subject to x == 0", {"eliminate": [0], "rows": [0]}),
        ("var x, y binary; minimize 1 + x - y", {"eliminate": [0]}),
        ("var x, y binary; minimize 1 + x - y", {"eliminate": [0, 0, 1]}),
        ("var x integer; minimize x", {"eliminate": [0]}),
        ("var x binary; minimize 1", {"eliminate": [0], "rows": [0]}),
    ],
    ids=["convex", "range in a row", "left out", "twice", "endless", "no such row"],
)
def test_a_false_elimination_is_rejected(text, leaf, tmp_path):
    head = {"format": "polyrelax certificate", "format_version": 2, "sense": "minimize", "bound": 1}
    (path := tmp_path / "proof.json").write_text(json.dumps(head | {"tree": [leaf | {"terms": []}]}))
    assert polyrelax.verify(polyrelax.loads(text), path).status == "rejected"


def test_a_table_past_the_limit_is_refused_at_once(tmp_path):
    problem = polyrelax.loads("var s[1..40] spin; minimize sum(s[i] for i in 1..40)^2")
    head = {"format": "polyrelax certificate", "format_version": 2, "sense": "minimize", "bound": 0}
    (path := tmp_path / "proof.json").write_text(
        json.dumps(head | {"tree": [{"terms": [], "eliminate": [*range(40)]}]})
    )
    with pytest.raises(polyrelax.LimitError):
        polyrelax.verify(problem, path)


def test_a_multilinear_range_is_eliminated_at_its_ends():
    problem = discrete_problem("enumeration", 3)
    ranges = tuple(Variable(v.name, v.lower, v.upper) for v in problem.variables)
    bound = bound_alone(replace(problem, variables=ranges), "variable elimination")
    assert bound == pytest.approx(enumerated_optimum(problem))
