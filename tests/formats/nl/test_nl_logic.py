"""Conditions and complementarity in .nl files, against Pyomo's own evaluation and enumeration."""

import itertools
import random

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import polyrelax
from tests.helpers import seeds, slow

If = pyo.Expr_if
COMPARISONS = (
    lambda a, b: a <= b,
    lambda a, b: a < b,
    lambda a, b: a >= b,
    lambda a, b: a > b,
    lambda a, b: a == b,
    lambda a, b: pyo.inequality(b - 1, a, b, strict=True),
    lambda a, b: pyo.inequality(b, a, b + 1.5),
)


def solved(model, folder, **options):
    """The point is put into the model."""
    model.write(str(folder / "m.nl"), io_options={"symbolic_solver_labels": True})
    result = polyrelax.solve(polyrelax.read(folder / "m.nl"), workers=1, **{"time_limit": 20, **options})
    for name, value in (result.variables or {}).items():
        model.find_component(name).set_value(value, skip_validation=True)
    return result


def plane(cost, rows=lambda x, y: (), **declaration):
    model = pyo.ConcreteModel()
    model.x, model.y = (pyo.Var(**{"bounds": (-5, 10), "initialize": 0, **declaration}) for _ in "xy")
    model.cost, model.rows = pyo.Objective(expr=cost(model.x, model.y)), pyo.ConstraintList()
    for row in rows(model.x, model.y):
        model.rows.add(row)
    return model


@pytest.mark.parametrize(
    ("cost", "rows", "least"),
    [
        (lambda x, y: If(x <= 4, 10, x), lambda x, y: (), 4),
        (lambda x, y: If(x < 0.3, 10, x), lambda x, y: (), 0.3),
        (lambda x, y: If(x > 0, x, 1), lambda x, y: (), 0),
        (lambda x, y: If(x == 2.7, -5, x**2), lambda x, y: (), -5),
        (lambda x, y: If(x < 4, -1, 0) + If(x > 4, -2, 0) + (x - 4) ** 2, lambda x, y: (), -2),
        (lambda x, y: If(0.1 * x + 0.2 * y <= 0.3, -x, 5), lambda x, y: [y >= 0.7], -1.6),
        (lambda x, y: If(x <= 4, 10, -y), lambda x, y: [3 * x + 7 * y == 26], -2),
        (lambda x, y: If(x * x + y * y > 2, x + y, 9), lambda x, y: [x == y, x >= 0], 2),
        (lambda x, y: If(pyo.sqrt(x + 5) > 2, x, 9), lambda x, y: (), -1),
        (lambda x, y: If(x, 3, 1) + (x - 1) ** 2, lambda x, y: (), 2),
        (lambda x, y: x + y, lambda x, y: [If(x >= 1, y, y - 20) >= 2], 3),
    ],
)
def test_a_point_beside_a_boundary_has_the_value_of_its_branch(cost, rows, least, tmp_path):
    result = solved(model := plane(cost, rows), tmp_path)
    assert result.status == "optimal" and result.objective == pytest.approx(least, abs=1e-5)
    assert result.objective == pytest.approx(model.cost(), abs=1e-9) and result.bound <= least + 1e-9


@pytest.mark.parametrize(
    "rows", [lambda x, y: [x + y <= 4], lambda x, y: [x + y == 4], lambda x, y: [x <= 1, y <= x + 2]]
)
def test_a_branch_that_only_the_tolerance_reaches_is_not_taken(rows, tmp_path):
    result = solved(plane(lambda x, y: If(x + y <= 4, 1, -7), rows), tmp_path, time_limit=1)
    assert result.status in ("optimal", "feasible") and result.objective == 1


@pytest.mark.slow
def test_a_ray_must_stay_in_its_branch(tmp_path):
    model = plane(lambda x, y: If(x <= y, 0, -x), lambda x, y: [x <= y], bounds=(0, None))
    assert solved(model, tmp_path, time_limit=1).status != "unbounded" and model.cost() == 0
    assert solved(plane(lambda x, y: If(x <= 3, 0, -x), bounds=(0, None)), tmp_path).status == "unbounded"


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize(
    ("branch", "rest", "least", "place"),
    [
        (lambda x: pyo.sqrt(x - 1), lambda x: x, -5, -5),
        (lambda x: -pyo.sqrt(x - 1), lambda x: 0, -3, 10),
        (lambda x: 1 / x, lambda x: x**2, 0, 0),
    ],
)
def test_a_branch_that_is_not_taken_need_not_be_defined(branch, rest, least, place, is_named, tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-5, 10))
    model.part = pyo.Expression(expr=branch(model.x))
    model.cost = pyo.Objective(
        expr=If(model.x >= 1, model.part if is_named else branch(model.x), rest(model.x))
    )
    result = solved(model, tmp_path)
    assert result.status == "optimal" and (result.objective, model.x()) == pytest.approx(
        (least, place), abs=1e-3
    )


def random_cost(rng):
    def linear(x, y):
        return rng.choice([-2, -1, 0.5, 1]) * x + rng.choice([-1, 0, 0.25, 3]) * y + rng.randint(-2, 2)

    def cost(x, y, depth=2):
        if not depth or rng.random() < 0.15 * (2 - depth):
            return linear(x, y) * linear(x, y) if rng.random() < 0.5 else linear(x, y)
        condition = rng.choice(COMPARISONS)(linear(x, y), rng.randint(-4, 4) / 2)
        return If(condition, cost(x, y, depth - 1), cost(x, y, depth - 1))

    return cost


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_random_branches_against_a_grid(seed, tmp_path):
    is_whole = seed % 2
    domain = pyo.Integers if is_whole else pyo.Reals
    model, values = plane(random_cost(random.Random(seed)), bounds=(-3, 3), within=domain), []
    for model.x.value, model.y.value in itertools.product(
        np.arange(-3, 3.1, 1 if is_whole else 0.25), repeat=2
    ):
        values.append(model.cost())
    # Without heuristics no good point can hide a bound that is too high.
    model.write(str(tmp_path / "alone.nl"))
    alone = polyrelax.bound(polyrelax.read(tmp_path / "alone.nl"), relaxation="lp")
    assert alone.bound <= min(values) + 1e-6
    result = solved(model, tmp_path, time_limit=3)
    assert result.bound <= min(values) + 1e-6 and result.objective == pytest.approx(model.cost(), abs=1e-8)
    assert result.status == "optimal" or not is_whole
    assert result.status != "optimal" or result.objective <= min(values) + 1e-3


@pytest.mark.parametrize(
    ("condition", "meaning"),
    [
        ("o20 o22 v0 n0 o29 v1 n1", lambda x, y: x < 0 or y > 1),
        ("o34 o21 o30 v0 v1 v1", lambda x, y: not (x != y and y)),
        ("o21 o30 v0 n0 o23 o3 n2 v0 v1", lambda x, y: x != 0 and 2 / x <= y),
        ("o70 3 v0 v1 o28 v0 v1", lambda x, y: x and y and x >= y),
        ("o71 3 o24 v0 n2 o24 v1 n2 o24 v0 v1", lambda x, y: 2 in (x, y) or x == y),
        ("o72 o29 v0 n0 o29 v1 n0 o22 v1 n0", lambda x, y: y > 0 if x > 0 else y < 0),
        ("o73 v0 o29 v1 n0", lambda x, y: bool(x) == (y > 0)),
        ("o24 o59 2 v0 v1 n1", lambda x, y: bool(x) + bool(y) == 1),
        ("o23 o0 o2 n0.1 v0 o2 n0.2 v1 n0.3", lambda x, y: x + 2 * y <= 3),
    ],
)
def test_logic_has_its_truth_table(condition, meaning):
    header = "g3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 0 1\n 0 0 0 0 2\n 0 0\n 0 0\n 0 0 0 0 0\n"
    body = "\n".join(f"o35 {condition} n7 n3".split())
    problem = polyrelax.loads(f"{header}O0 0\n{body}\nb\n0 -2 2\n0 -2 2\n", "nl")
    for x, y in itertools.product(range(-2, 3), repeat=2):
        values = problem.algebraic.values([float(x), float(y)])
        assert problem.stated.objective.evaluate(values) == (7 if meaning(x, y) else 3)
        point = list(problem.algebraic.lifted({0: float(x), 1: float(y)}).values())
        assert all(
            row.lower - 1e-9 <= row.body.evaluate(point) <= row.upper + 1e-9 for row in problem.constraints
        )


@pytest.mark.parametrize("target", [(-3, 4), (0.5, 0.2), (4, -2), slow((3, 4)), slow((-2, -2))])
@pytest.mark.parametrize(("lower", "upper"), [(-1, 2), (-1, None), (None, 2)])
def test_complementarity_against_its_three_pieces(lower, upper, target, tmp_path):
    a, b = target
    model = plane(lambda x, y: (x - a) ** 2 + (y - b) ** 2, bounds=(None, None))
    if lower is None or upper is None:
        pair = (model.x <= upper, model.y <= 0) if lower is None else (model.x >= lower, model.y >= 0)
        model.pair = Complementarity(expr=complements(*pair))
        pyo.TransformationFactory("mpec.nl").apply_to(model)
    else:
        # That transformation cannot write a range, so the row is marked as it would mark it.
        model.x.bounds, model.pair = (lower, upper), pyo.Constraint(expr=model.y >= 0)
        model.pair._complementarity, model.pair._vid = 3, id(model.x)
    nearest = [(np.clip(a, lower, upper), 0)]
    nearest += [(lower, max(b, 0))] * (lower is not None) + [(upper, min(b, 0))] * (upper is not None)
    result = solved(model, tmp_path)
    assert "\n5 " in (tmp_path / "m.nl").read_text() and result.status == "optimal"
    assert result.objective == pytest.approx(min((x - a) ** 2 + (y - b) ** 2 for x, y in nearest), abs=1e-3)
