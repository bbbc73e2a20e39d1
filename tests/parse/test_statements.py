"""Declarations, constraints, starting values and the layout of lines."""

import subprocess
import sys
from fractions import Fraction
from math import inf
from pathlib import Path

import pytest

import polyrelax
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Kind, Sense, Variable
from polyrelax.parse import parse_poly

ROOT = Path(__file__).parents[2]


def rows(text):
    problem = parse_poly(text)
    return [(row.name, row.lower, row.body.terms, row.upper) for row in problem.constraints]


def test_kinds_and_bounds():
    problem = parse_poly(
        "var a, b in [-1, 0.5]; VAR c Integer IN [0, INF]; var d ∈ [-∞, 3] integer\n"
        "var f binary, g, h spin, k"
    )
    assert problem.variables == (
        Variable("a", -1, Fraction(1, 2)),
        Variable("b", -1, Fraction(1, 2)),
        Variable("c", 0, inf, Kind.INTEGER),
        Variable("d", -inf, 3, Kind.INTEGER),
        Variable("f", 0, 1, Kind.BINARY),
        Variable("g", -1, 1, Kind.SPIN),
        Variable("h", -1, 1, Kind.SPIN),
        Variable("k"),
    )


def test_indexed_variables():
    problem = parse_poly(
        "param cap = [5, inf]\nvar x[i in 1..2] in [-i, cap[i]], X[i in 1..2, j in i..2], none[1..0]\n"
        "var x[0..0] binary\nvar Y[i in 1..2, j in 1..2 if i > j]"
    )
    assert problem.names == ["x[1]", "x[2]", "X[1,1]", "X[1,2]", "X[2,2]", "x[0]", "Y[2,1]"]
    assert problem.variables[:2] == (Variable("x[1]", -1, 5), Variable("x[2]", -2, inf))


def test_params_and_lets():
    problem = parse_poly(
        """
        param Q = [[1, 2],
                   [3, 4]], n = 2
        param f[i in 1..n] = 10^i
        var x[1..n]
        let row[i in 1..n] = sum(Q[i, j]*x[j] for j in 1..n)
        let total = row[1] + f[2]*row[2]
        maximise: total + Q[2][1] + total
        """
    )
    assert problem.sense is Sense.MAXIMIZE
    assert problem.objective.terms == {(0,): 602, (1,): 804, (): 3}


@pytest.mark.parametrize(
    "name",
    [
        "e",
        "E",
        "I",
        "s",
        "t",
        "st",
        "end",
        "open",
        "cost",
        "S",
        "lambda",
        "α",
        "x₁",
        "größe",
        "_a",
        "pi",
        "j",
        "start",
        "min",
        "max",
        "sum",
        "var",
        "param",
        "let",
        "in",
        "for",
        "to",
        "subject",
        "spin",
        "re",
        "load",
    ],
)
def test_ordinary_words_are_names(name):
    problem = parse_poly(
        f"var {name} in [0, 1]\nmin {name}^2\ns.t.\n{name} - 1 <= 2*{name}\nstart {name} = 1"
    )
    assert problem.names == [name]
    assert problem.objective.terms == {(0, 0): 1}
    assert problem.constraints[0].body.terms == {(0,): -1}
    assert problem.start == {0: 1.0}


def test_accents_match_however_they_are_encoded():
    assert parse_poly("var e\u0301\nmin \u00e9").objective.terms == {(0,): 1}


def test_feasibility_problem_and_unreduced_binary():
    problem = parse_poly("var b binary\nsubject to b^2 = 1")
    assert problem.objective == Polynomial()
    assert problem.constraints[0].body.terms == {(0, 0): 1}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x + 1 <= 3", [("", -inf, {(0,): 1}, 2)]),
        ("2 ≤ x", [("", 2, {(0,): 1}, inf)]),
        ("cap: x >= y - 1", [("cap", -1, {(0,): 1, (1,): -1}, inf)]),
        ("4 >= x + 1 >= 1", [("", 0, {(0,): 1}, 3)]),
        ("-inf <= x <= 2", [("", -inf, {(0,): 1}, 2)]),
        ("0 <= x <= y", [("", 0, {(0,): 1}, inf), ("", -inf, {(0,): 1, (1,): -1}, 0)]),
        ("x - x == 1", [("", 1, {}, 1)]),
        ("max: x <= 1", [("max", -inf, {(0,): 1}, 1)]),
        ("c[i in 1..3 if i != 2]: x <= i", [("c[1]", -inf, {(0,): 1}, 1), ("c[3]", -inf, {(0,): 1}, 3)]),
        ("c[i in 1..2, j in 1..2] if i < j: x = j", [("c[1,2]", 2, {(0,): 1}, 2)]),
        ("x >= i for i in 1..3 if i > 2", [("", 3, {(0,): 1}, inf)]),
        ("c[i in 1..0]: x <= i", []),
    ],
)
def test_constraint_forms(text, expected):
    assert rows(f"var x, y\nSubject To: {text}") == expected


@pytest.mark.parametrize(
    "text",
    [
        "var x,\ny\nmin x +\ny\ns.t.\nx - y <=\n1\n-x <= 0",
        "var x, y\nminimize\n  x\n  # why\n\n  + y\nsubject to\n  x\n    - y\n    <= 1\n  -x <= 0",
        "var x, y; min: (x\n+ y); s.t. x - y <= 1; -x <= 0;",
        "var x, y\nmin x + y subject to x <= 1\n\t+ y\n-x <= 0",
        "\ufeffvar x, y\r\nmin x + y # cost\rS.T.\r\n x - y <= 1\r\n -x <= 0\r\n",
    ],
)
def test_layouts_of_one_model(text):
    assert parse_poly(text).objective.terms == {(0,): 1, (1,): 1}
    assert rows(text) == [("", -inf, {(0,): 1, (1,): -1}, 1), ("", -inf, {(0,): -1}, 0)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y = -1, x[2] = 1/4", {2: -1, 1: 0.25}),
        ("x[i in 1..2] = i^2", {0: 1, 1: 4}),
        ("x[i] = i for i in 1..2", {0: 1, 1: 2}),
        ("x = [3, 4]", {0: 3, 1: 4}),
        ("x = 7, x[1] = 0", {0: 0, 1: 7}),
    ],
)
def test_start(text, expected):
    assert parse_poly(f"var x[1..2], y\nstart {text}").start == expected


def test_manual_examples_are_models():
    blocks = (ROOT / "docs" / "language.md").read_text(encoding="utf-8").split("```poly\n")[1:]
    assert blocks
    for block in blocks:
        assert parse_poly(block.split("```")[0]).variables


def test_reading_imports_no_numerics():
    script = (
        "import sys, polyrelax.formats as f; f.dumps(f.loads('var x; min x'), 'lp');"
        "sys.exit(any(name in sys.modules for name in ('numpy', 'sympy')))"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)


def test_one_sided_bounds_a_named_objective_and_functions_of_constants():
    problem = polyrelax.loads(
        "var x, y >= min([3, 2]); var k integer <= max(4, log10(1e5))\n"
        "minimize cost: tan(atan(2))*x + ln(1)*y + 6*asin(0.5)*k + acos(1)"
    )
    inf = float("inf")
    assert [(v.lower, v.upper) for v in problem.variables] == [(2, inf), (2, inf), (-inf, 5)]
    assert problem.objective.terms == pytest.approx({(0,): 2, (2,): 3.141592653589793})
