"""LP and MPS files that are easily taken for another model."""

import math

import pytest

import polyrelax
from tests.helpers import cli_json, run_cli

PULP_MAXIMIZATION = """*SENSE:Maximize
NAME          crates
ROWS
 N  OBJ
 L  cap
COLUMNS
    u         cap        1.000000000000e+00
    u         OBJ        3.000000000000e+00
    v         cap        2.000000000000e+00
    v         OBJ        5.000000000000e+00
RHS
    RHS       cap        8.000000000000e+00
BOUNDS
 UP BND       u          4.000000000000e+00
ENDATA
"""
CPLEX_COMMENTS = """NAME t
OBJSEN
 MAX
ROWS
 N obj
 L c
COLUMNS
 x obj 1 c 1
 y obj 1 $ a comment
RHS
 R c 50
BOUNDS
 UP B x 1
 UP B y 1
ENDATA
"""
GUROBI_NAMES = """Maximize
  3 f[a/b] + f['a'] + [ 2 f[(1,2),3] * f[a/b] - 4 f[(1,2),3] ^2 ] / 2
Subject To
 lin: f[(1,2),3] + f[a/b] + f['a'] <= 6
 q: f['a'] + [ f[(1,2),3] ^2 + 3 f[(1,2),3] * f[a/b] + f[a/b] ^2 ] <= 9
Bounds
\\ Note: variable lower bounds are 0 unless specified otherwise
 -2 <= f[(1,2),3] <= 3
 -1 <= f[a/b] <= 4
 f['a'] <= 7
Generals
 f['a']
End
"""
BY_GUROBI = "\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"


def mps(top="", options="", rows="", columns="", bounds="", tail=""):
    return (
        f"{top}NAME t\n{options}ROWS\n N obj\n L c\n{rows}COLUMNS\n x obj 1 c 1\n{columns}"
        f"RHS\n R c 5\nBOUNDS\n{bounds}ENDATA\n{tail}"
    )


def said(problem):
    return " ".join(remark.text for remark in problem.remarks if remark.concerns(None))


@pytest.mark.parametrize(
    ("name", "text", "optimum"),
    [
        ("pulp.mps", PULP_MAXIMIZATION, 22),
        ("cplex.mps", CPLEX_COMMENTS, 2),
        ("gurobi.lp", GUROBI_NAMES, 10.71982),
    ],
    ids=["pulp", "cplex", "gurobi"],
)
def test_optimum(capsys, tmp_path, name, text, optimum):
    (path := tmp_path / name).write_text(text)
    result = cli_json(capsys, "solve", path, "--workers", 1)
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(optimum, rel=2e-4))


def test_a_sense_from_a_comment_is_announced(capsys, tmp_path):
    (path := tmp_path / "m.mps").write_text(PULP_MAXIMIZATION)
    (point := tmp_path / "m.sol").write_text("u 4\nv 2\n")
    assert "Maximized" in cli_json(capsys, "solve", path, "--workers", 1)["message"]
    assert "Maximized" in cli_json(capsys, "recover", path, point)["message"]
    _, out, error = run_cli(capsys, "convert", path, "--to", "lp")
    assert "\nMaximize\n" in out and "Maximized" in error


@pytest.mark.parametrize(
    ("top", "options", "sense", "remark"),
    [
        ("* written by hand\n* sense: max\n", "", "maximize", "Maximized"),
        ("", "*SENSE:MAXIMISE\n", "maximize", "Maximized"),
        ("*SENSE:Minimize\n", "", "minimize", ""),
        ("* it makes no sense: maximize instead\n", "", "minimize", ""),
        ("*SENSE:Maximize\n", "OBJSENSE\n MAX\n", "maximize", ""),
        ("*SENSE:Maximize\n", "OBJSENSE\n MIN\n", "minimize", "overrules"),
        ("OBJSENSE\n MAX\n", "", "maximize", ""),
        ("", "OBJSEN MAX\n", "maximize", ""),
        ("", "OBJSENS\nMaximize\n", "maximize", ""),
        ("", "OBJSENSE $ of the profit\n MAXIMUM $ not MIN\n", "maximize", ""),
    ],
)
def test_ways_to_state_a_sense(top, options, sense, remark):
    problem = polyrelax.loads(mps(top, options), "mps")
    assert problem.sense == sense
    assert remark in said(problem) and bool(remark) == bool(said(problem))


def test_a_dollar_starts_a_comment_unless_it_starts_a_name():
    text = mps(
        rows=" G $r $floor\n",
        columns=" $y obj 2 $r 3 $ c 9\n $y c 4 $c 9\n",
        bounds=" UP B $y 6 $at most\n FR B $z\n MI B x $ no floor\n",
    )
    problem = polyrelax.loads(text, "mps")
    bounds = [(v.name, v.lower, v.upper) for v in problem.variables]
    assert bounds == [("x", -math.inf, math.inf), ("$y", 0, 6), ("$z", -math.inf, math.inf)]
    assert [row.body.terms for row in problem.constraints] == [{(0,): 1, (1,): 4}, {(1,): 3}]


def test_a_dollar_comment_in_fixed_columns():
    text = "NAME\nROWS\n N  COST      $ in euros\nCOLUMNS\n"
    text += "    X ONE     COST      2.0            $ a b\nENDATA\n"
    problem = polyrelax.loads(text, "mps")
    assert (problem.names, problem.objective.terms) == (["X ONE"], {(0,): 2})


@pytest.mark.parametrize(
    ("text", "remark"),
    [
        (mps(rows=" N other\n"), "other N rows are ignored"),
        (mps(bounds="QUADOBJ\n x y 1\n y x 1\n"), "both triangles"),
        (mps(bounds=" UP B x 1e21\n"), "'1e21' is read as infinite"),
    ],
)
def test_doubtful_mps_gets_a_remark(text, remark):
    assert remark in said(polyrelax.loads(text, "mps"))


@pytest.mark.parametrize(
    ("format", "text", "message"),
    [
        ("mps", mps(options="OBJSENSE\n"), "MIN or MAX"),
        ("mps", mps(options="OBJSENSE MAX\nOBJSENSE MIN\n"), "both MIN and MAX"),
        ("mps", mps(options="OBJNAME\n profit\n"), "unknown row 'profit'"),
        ("mps", mps(options="OBJNAME\n c\n"), "not a row of type N"),
        ("mps", mps(bounds="OBJNAME\n obj\n"), "before ROWS"),
        ("mps", mps(tail="QUADOBJ\n x x 2\nENDATA\n"), "QUADOBJ section stands after ENDATA"),
        ("mps", mps(columns=" *y obj 1\n"), "ambiguous"),
        ("mps", mps(bounds="GENCONS\n NL GC0\n"), "NL needs its result"),
        ("lp", "min\n x[y^2]\nend", "ambiguous"),
        ("lp", "min\n x + 2 bin\ngeneral\nx\nbin\ny\nend", "'bin' is a variable and a heading"),
        ("lp", "min\n t\nGeneral Constraints\n GC0: t = SIN ( a )\nEnd", "'SIN' is not supported"),
        ("lp", BY_GUROBI + "Minimize\n  x + 7\nEnd", "take '7' for a variable"),
    ],
)
def test_refusals(format, text, message):
    with pytest.raises(polyrelax.ModelError, match=message) as caught:
        polyrelax.loads(text, format)
    assert caught.value.place.line


@pytest.mark.parametrize("infinity", ["1e20", "1e+30", "1e100", "1.8e308", "inf"])
def test_an_infinite_side_on_either_hand(infinity):
    text = f"max x\nst\n a: -{infinity} <= x <= 4\n b: {infinity} >= x >= 1\nbounds\n x <= {infinity}\nend"
    problem = polyrelax.loads(text, "lp")
    assert [(row.lower, row.upper) for row in problem.constraints] == [(-math.inf, 4), (1, math.inf)]
    assert problem.variables[0].upper == math.inf and not said(problem)
    assert any(remark.concerns(None, True) for remark in problem.remarks) == (infinity != "inf")


@pytest.mark.parametrize("format", ["lp", "mps", "pip"])
@pytest.mark.parametrize(
    "text",
    [
        "var x in [0, 1e21]; max x",
        "var x in [-1e20, 0]; min x",
        "var x in [1e21, inf]; min x",
        "var x, y; max x; s.t. x + y <= 1e25",
        "var x, y; min x; s.t. x + y + 1e25 == 0",
        "var x in [0, 1]; min x + 1e20",
        "var x in [0, 1]; min 1e20*x",
    ],
)
def test_a_number_that_would_become_infinite_is_not_written(format, text):
    with pytest.raises(polyrelax.ModelError, match="1e20 or more is infinite"):
        polyrelax.dumps(polyrelax.loads(text), format)


@pytest.mark.parametrize("format", ["lp", "mps"])
def test_implied_bounds_that_would_become_infinite_are_left_out(format):
    written = polyrelax.loads(
        polyrelax.dumps(polyrelax.loads("var x in [1e11, 2e11]; min x^3"), format), format
    )
    assert {(v.lower, v.upper) for v in written.variables} == {(1e11, 2e11), (-math.inf, math.inf)}


@pytest.mark.parametrize("format", ["lp", "mps", "pip", "qplib", "poly"])
def test_every_writer_keeps_constants(format):
    text = polyrelax.dumps(polyrelax.loads("var x in [0, 9]; max 2x - 7; s.t. x + 1 <= 4"), format)
    assert polyrelax.solve(polyrelax.loads(text, format), workers=1).objective == pytest.approx(-1)


def test_an_older_export_with_a_bare_constant_and_rare_keywords(tmp_path):
    older = polyrelax.loads(
        "\\ polyrelax LP format, version 1\nMinimize\n obj: 1 Scenario + 2 gens + 3 Constant + 7\n"
        "Subject To\nBounds\n 1 <= Scenario <= 5\n 2 <= gens <= 5\n 0 <= Constant <= 5\n"
        "Generals\n Scenario gens\nEnd\n",
        "lp",
    )
    model = polyrelax.loads(
        "var Scenario integer in [1, 5]; var gens integer in [2, 5]; var Constant in [0, 5]\n"
        "min Scenario + 2gens + 3Constant + 7"
    )
    assert (older.variables, older.objective) == (model.variables, model.objective)
    (path := tmp_path / "m.sol").write_text("# Objective value = 8\nScenario 1\ngens 2\nConstant 1\n7 0\n")
    assert polyrelax.recover(model, path).objective == 15
