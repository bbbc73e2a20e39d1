"""Corners of LP and MPS files on which solvers differ, and crossed bounds."""

import itertools
import random
from fractions import Fraction

import gurobipy
import pyomo.environ as pyo
import pytest

import polyrelax
from tests.helpers import ROOT, cli_json, run_cli, seeds


def lp(objective="- x", rows="c: x <= 7.5", rest=""):
    return f"Minimize\n obj: {objective}\nSubject To\n {rows}\n{rest}\nEnd\n"


def mps(bounds="", columns=" x obj -1 c 1\n", sides=" rhs c 20\n"):
    return f"NAME t\nROWS\n N obj\n L c\nCOLUMNS\n{columns}RHS\n{sides}BOUNDS\n{bounds}ENDATA\n"


def said(problem):
    return " ".join(remark.text for remark in problem.remarks)


@pytest.mark.parametrize(
    ("name", "value", "remark"),
    [
        ("bracket_without_divisor.lp", -1, "CPLEX halves it"),
        ("integers_section.lp", -7, "CPLEX reads it as 0 or 1"),
        ("sc_then_up.mps", -5, "given twice"),
        ("indicator_on_continuous.lp", -5, "read as binary"),
        ("semicontinuous_switched_off.lp", 0.8, "so it is 0"),
        ("sos_without_weights.mps", -4, ""),
    ],
)
def test_files_have_the_value_of_gurobi_or_cplex(name, value, remark, capsys):
    result = cli_json(capsys, "solve", ROOT / "tests" / "faults" / name, "--workers", 1)
    assert result["status"] == "optimal" and result["objective"] == pytest.approx(value)
    assert remark in result["message"]


@pytest.mark.parametrize(
    ("format", "text", "remark"),
    [
        ("lp", lp(rest="Int\n x"), "under Integers"),
        ("lp", lp(rest="Integers\n x\nBounds\n x >= 0"), ""),
        ("lp", lp(rest="Generals\n x"), ""),
        ("lp", lp("[ x^2 ] / 2", "[ x^2 ] <= 1"), ""),
        ("pip", lp("3 + [ x^2 ]"), ""),
        ("lp", lp("- x + 3"), "Gurobi takes it for a variable"),
        ("lp", lp(rows="x + 2 <= 7"), "CPLEX refuses it"),
        ("lp", lp(rest="Bounds\n x <= 2\n x free"), "Gurobi keeps it"),
        ("lp", lp(rest="Bounds\n -5 <= x <= -2\nSemi-continuous\n x"), "CPLEX excludes 0"),
        ("mps", mps(sides=" rhs c 20\n rhs c 5\n"), "second right side"),
        ("mps", mps(sides=" rhs c 20\nRANGES\n r c 5\n r c 6\n"), "second range"),
        ("mps", mps(columns=" x obj -1 c 1\n x c 2\n"), "two entries"),
        ("mps", mps(columns=" x obj -1\n y obj 1\n x c 2\n"), "stand apart"),
        ("mps", mps(" BV b x\n LO b x 0\n UP b x 1\n"), ""),
    ],
)
def test_a_remark_is_made_just_where_solvers_differ(format, text, remark):
    remarks = said(polyrelax.loads(text, format))
    assert remark in remarks and bool(remarks) == bool(remark)


def test_every_pair_of_bound_lines_is_read_as_gurobi_reads_it(tmp_path):
    lines = ["UP b x 5", "UP b x 9", "LO b x 2", "LO b x -3", "FX b x 4", "FR b x", "MI b x", "PL b x"]
    environment, path = gurobipy.Env(params={"OutputFlag": 0}), tmp_path / "m.mps"
    for first, second in itertools.product([*lines, "UI b x 7", "LI b x 1"], repeat=2):
        path.write_text(mps(f" {first}\n {second}\n"))
        (theirs,) = (peer := gurobipy.read(str(path), environment)).getVars()
        (mine,) = polyrelax.read(path).variables
        assert (mine.lower, mine.upper) == (theirs.LB, theirs.UB), (first, second)
        assert mine.is_discrete == bool(peer.IsMIP), (first, second)


def test_a_set_without_weights_has_the_order_of_its_members():
    rest = "Bounds\n x <= 1\n y <= 1\n z <= 1\nSOS\n s: S2:: z x y\n t: S2:: x y"
    assert polyrelax.solve(polyrelax.loads(lp("- x - 2 y - 3 z", rest=rest), "lp")).objective == -4


def crossed_nl(path, is_row):
    model = pyo.ConcreteModel()
    model.least = pyo.Param(initialize=0, mutable=True)
    model.x = pyo.Var(bounds=(0.5 if is_row else model.least, 5))
    model.cost = pyo.Objective(expr=1 / model.x)
    model.c = pyo.Constraint(expr=(model.least if is_row else 0, model.x**2, 5))
    model.least = 6
    model.write(str(path), io_options={"symbolic_solver_labels": True})


WIDE = " + ".join(f"{k}.5 y{k}" for k in range(40)) + " + [ x * y1 - y2 * y3 ] / 2"
CROSSED = {
    "variable.lp": (lp(WIDE, rest="Bounds\n 3 <= x <= 2.5"), "variable 'x' must lie in [3, 2.5]"),
    "hair.lp": (lp(rest="Bounds\n 1.000000001 <= x <= 1"), "variable 'x' must lie in [1.000000001, 1]"),
    "binary.lp": (lp(rest="Bounds\n x >= 2\nBinaries\n x"), "variable 'x' must lie in [2, 1]"),
    "row.lp": (lp(rows="c: 3 <= x <= 2"), "constraint 'c' must lie in [3, 2]"),
    "far.lp": (lp(rows="x >= 1e21"), "constraint 1 must lie in [inf, inf]"),
    "variable.mps": (mps(" LO b x 0\n UP b x -2\n"), "variable 'x' must lie in [0, -2]"),
    "far.mps": (mps(" LO b x 1e21\n"), "1e20 or more is infinite"),
    "variable.nl": (False, "variable 'x' must lie in [6, 5]"),
    "row.nl": (True, "constraint 'c' must lie in [6, 5]"),
}


@pytest.mark.parametrize("name", CROSSED)
def test_crossed_bounds_are_infeasible_in_every_command(name, tmp_path, capsys):
    (text, words), path = CROSSED[name], tmp_path / name
    path.write_text(text) if isinstance(text, str) else crossed_nl(path, text)
    for command in (("solve", "--workers", 1), ("solve", "--method", "local"), ("bound",)):
        result = cli_json(capsys, *command, path)
        assert result["status"] == "infeasible" and words in result["message"], command
    code, _, complaint = run_cli(capsys, "inspect", path)
    assert code == 0 and words in complaint
    for extension in ("lp", "mps", "poly", "qplib", "gms", "pip"):
        code, _, complaint = run_cli(capsys, "convert", path, "-o", written := tmp_path / f"out.{extension}")
        assert code == 0 and words in complaint
        assert polyrelax.solve(polyrelax.read(written), workers=1).status == "infeasible", extension


def test_a_crossed_row_under_a_condition_only_turns_that_off():
    text = lp("- b", "c: b = 1 -> 3 <= x <= 2", "Binaries\n b")
    assert polyrelax.solve(polyrelax.loads(text, "lp"), workers=1).objective == 0


def test_bounds_that_cross_by_rounding_are_forgiven():
    result = polyrelax.solve(polyrelax.loads(lp(rest=f"Bounds\n {0.1 + 0.2} <= x <= 0.3"), "lp"), workers=1)
    assert result.objective == pytest.approx(-0.3) and "last digits" in result.message


@pytest.mark.parametrize("seed", seeds(3, 30))
def test_numbers_are_exact_in_every_spelling_and_doubles_on_request(seed):
    rng = random.Random(seed)
    spellings = ("{:.0f}", "{:.3f}", "{!r}", "{:.16e}", "{:.2E}", "{:.0f}.")
    texts = [rng.choice(spellings).format(rng.uniform(1, 9) * 10.0 ** rng.randint(0, 22)) for _ in range(40)]
    files = {
        "lp": lp(" ".join(f"- {text} x{k}" for k, text in enumerate(texts)), "x0 <= 1"),
        "mps": mps(columns="".join(f" x{k} obj -{text}\n" for k, text in enumerate(texts))),
    }
    for format, text in files.items():
        problem = polyrelax.loads(text, format)
        assert list(problem.objective.terms.values()) == [-Fraction(text) for text in texts]
        assert repr(list(problem.in_doubles().objective.terms.values())) == repr([-float(t) for t in texts])
