"""Written LP files, as SCIP reads and solves them."""

import itertools
import random
from dataclasses import replace

import pyscipopt
import pytest

from polyrelax.formats import dumps, loads, write
from polyrelax.formats.lp.writer import lp_names
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Problem, Variable


@pytest.fixture
def solve(tmp_path):
    def solved_by_scip(problem):
        write(problem, tmp_path / "m.lp")
        model = pyscipopt.Model()
        model.hideOutput()
        model.readProblem(str(tmp_path / "m.lp"))
        # SCIP never closes the last digits of a gap on free variables.
        model.setParam("limits/absgap", 1e-6)
        model.setParam("limits/nodes", 2000)
        model.optimize()
        if model.getStatus() == "infeasible":
            return None, None
        values = {variable.name: model.getVal(variable) for variable in model.getVars()}
        return model.getObjVal(), [values[name] for name in lp_names(problem)]

    return solved_by_scip


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x, y; min x^2 + x*y + y^2 - 3x + 10", 7),
        ("var x, y; max x + y; s.t. 2x^2 + 2x*y + 2y^2 <= 6", 2),
        ("var x in [-2, 1]; min -x^2 - 1", -5),
        ("var x in [-inf, -3]; max x", -3),
        ("var x; var y integer; min x + y; s.t. 2x - y^2 >= 0", -0.5),
        ("var x, y; min x - y; s.t. 1 <= x + 3 <= 4; -1 <= y <= 1/4; x + y <= inf", -2.25),
        ("var s, t spin; min s^2 + t^2 + s*t + s", 0),
        ("var b binary in [1, 1]; var s spin in [0, 1]; min b + s", 2),
        ("var x, unused; s.t. x == 1; x - x <= 1", 0),
        ("var x; min 4", 4),
        ("var x; min x; s.t. x >= 0; x - x == 1", None),
    ],
)
def test_optimum(solve, text, optimum):
    assert solve(loads(text))[0] == pytest.approx(optimum, abs=1e-5)


def test_random_discrete_problems_match_enumeration(solve):
    generator = random.Random(6)
    frame = loads("var a spin; var b binary; var c, d integer in [-2, 1]")
    points = list(itertools.product([-1, 1], [0, 1], range(-2, 2), range(-2, 2)))
    monomials = [m for degree in range(3) for m in itertools.combinations_with_replacement(range(4), degree)]
    for _ in range(12):
        objective, body = (Polynomial({m: generator.randint(-5, 5) for m in monomials}) for _ in range(2))
        best = min(objective.evaluate(point) for point in points if -9 <= body.evaluate(point) <= 9)
        value, point = solve(replace(frame, objective=objective, constraints=(Constraint(body, -9, 9),)))
        assert value == pytest.approx(best, abs=1e-5)
        assert objective.evaluate(point) == pytest.approx(best, abs=1e-4)


def test_awkward_names_stay_distinct(solve):
    names = [
        "x[1]",
        "x_1",
        "x[-1]",
        "e1",
        "E",
        "end",
        "st",
        "free",
        "Bounds",
        "inf",
        "info",
        "nan",
        "α",
        "变量",
    ]
    names += ["2x", ".5", "", "a b\nEnd", "obj", "bin", "y" * 300, "y" * 301, "w", "w"]
    variables = tuple(Variable(name, 0, 99) for name in names)
    rows = tuple(Constraint(Polynomial({(i,): 1}), i, 99, name) for i, name in enumerate(names))
    problem = Problem(variables, Polynomial({(i,): 1 for i in range(len(names))}), rows, name="m\nMaximize")
    assert solve(problem)[1] == pytest.approx(range(len(names)))
    assert lp_names(problem)[:3] == ["x_1_2", "x_1", "x_m1"]


def test_text_is_versioned_wrapped_and_independent_of_term_order():
    forward = loads("var x[1..60]; min sum(x[i]^2/7 + x[i] for i in 1..60)")
    backward = replace(forward, objective=Polynomial(dict(reversed(forward.objective.terms.items()))))
    text = dumps(forward, "lp")
    assert text == dumps(backward, "lp")
    assert text.startswith("\\ polyrelax LP format, version 1\n")
    assert max(map(len, text.splitlines())) <= 100


def test_higher_degree_is_refused():
    with pytest.raises(ModelError, match="degree 3"):
        dumps(loads("var x; min x^3"), "lp")
