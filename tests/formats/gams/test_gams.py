"""Scalar GAMS. Each text is compared with the same model in our own language, or with a value by hand."""

import math
import random
import re

import pyomo.environ as pyo
import pyscipopt
import pytest

import polyrelax
from polyrelax.model.problem import Kind
from tests.helpers import scip_optimum

INF = math.inf
SOLVE = "Model m / all /;\nSolve m using minlp maximizing z;\n"
HEAD = "Variables z, x;\nInteger Variable n;\nEquations e;\ne.. z =e= x + n;\n"
BODY_LINE = 5


def read(text):
    return polyrelax.loads(text, "gams", exact=True)


def domain(text, name):
    variable = next(variable for variable in read(text).variables if variable.name == name)
    return variable.lower, variable.upper, variable.kind


def meaning(problem):
    def terms(polynomial):
        return {tuple(sorted(problem.names[v] for v in m)): c for m, c in polynomial.terms.items()}

    rows = [(terms(row.body), row.lower, row.upper) for row in problem.constraints]
    return problem.sense, set(problem.variables), terms(problem.objective), rows


def integer_model(limit, before="", model_type="minlp"):
    return f"""Variables z; Integer Variables n; Equations o, c;
o.. z =e= n;
c.. n =l= {limit};
{before}
Model m /all/;
Solve m using {model_type} maximizing z;"""


SQUARE = "Equation d; d.. f =e= p*q;\nModel m / all /;\nsolve m minimizing f using nlp;"
FENCE = "def.. z =e= a*b;\nfence.. 2*a + 2*b =l= {};\nModel m /all/;\nSolve m using nlp maximizing z;"
SOLVED = {
    "integer default": (integer_model(500), 500),
    "old integer default": (integer_model(500, "option IntVarUp = 1;"), 100),
    "priority": (integer_model(2.5, "n.prior=inf;"), 2.5),
    "relaxed": (integer_model(2.5, model_type="rmip"), 2.5),
    "text of a binary": (
        """Variables gain, flow;
Binary Variable
   open   one if flow is allowed;
Equations def, lim;
def.. gain =e= 7*flow - sqr(flow) - open;
lim.. flow =l= 10*open;
Model m /all/;
Solve m using minlp maximizing gain;""",
        11.25,
    ),
    "text of an equation": (
        "Variables\n z   objective value;\nPositive Variables a, b;\n"
        "Equations\n def    objective function\n fence  limit;\n" + FENCE.format(20),
        25,
    ),
    "scalar": (
        "Scalar wire /20/; Variable z; Positive Variables a, b; Equations def, fence;" + FENCE.format("wire"),
        25,
    ),
    "eolcom": (
        "$eolCom //\nVariable p, q, f;\np.lo = -2; q.lo = -2;   // floor\np.up = 2; q.up = 2;\n" + SQUARE,
        -4,
    ),
    "goto": (
        "Variables p, q, f;\np.lo = -2; p.up = 2; q.lo = -2; q.up = 2;\n"
        "$if not set warm $goto ready\np.fx = 0;\n$label ready\n" + SQUARE,
        -4,
    ),
    "unused integer": (integer_model(7, "Integer Variable k; k.lo = 0.2; k.up = 0.8;"), 7),
}


@pytest.mark.parametrize("name", SOLVED)
def test_a_model_solves_to_its_value(name):
    text, value = SOLVED[name]
    result = polyrelax.solve(polyrelax.loads(text, "gams"))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, abs=1e-3)


@pytest.mark.parametrize(
    ("limit", "before", "is_remarked"),
    [
        (101, "", True),
        (100, "", False),
        (500, "n.up = 400;", False),
        (500, "option intvarup = 0;", False),
        (500, "option intvarup = 1;", False),
        (500, "option intvarup = 2;", True),
    ],
)
def test_a_result_that_depends_on_the_default_bound_says_so(limit, before, is_remarked):
    result = polyrelax.solve(polyrelax.loads(integer_model(limit, before), "gams"))
    assert ("IntVarUp" in result.message) == is_remarked


@pytest.mark.parametrize(
    ("body", "lower", "upper"),
    [
        ("x.fx = 2; x.up = 5;", 2, 5),
        ("x.lo = -1; x.up = 5; x.fx = 2;", 2, 2),
        ("x.fx = 2; x.lo = -inf; x.up = +INF;", -INF, INF),
        ("x.up = 5; Positive Variable x;", 0, 5),
        ("x.lo = -5; Positive Variable x;", -5, INF),
        ("Positive Variable x; Variable x 'again';", 0, INF),
        ("Positive Variable x; Negative Variable x;", -INF, 0),
        ("Variable x / lo 1, up 3, l 2 /;", 1, 3),
        ("x.lo = eps; x.up = x.lo + 2**3**2;", 0, 64),
        ("x.fx = 3; x.lo = -2**2; x.up = max(1, x.l, 2);", -4, 3),
        ("x.l = 9; x.m = 1; x.scale = 10; e.m = 1; e.l = 2; e.scale = 3;", -INF, INF),
        ("Scalars a first /2/, b 'x/y, z' /-1.5e1/\n c;\nc = a*[b + 1]; x.lo = c; c = 0;", -28, INF),
        ("Parameter a / 4 /; x.up = sqrt(a)\noption limrow = 0, nlp = conopt\nScalar b;", -INF, 2),
        ("option x:2:0:1, optcr = 1e-4 reslim = 9; display 'a; x.up = 1;', x.l; x.lo = 1;", 1, INF),
        ("Model x / e /; x.up = 3; x.optfile = 1; x.solprint = %solprint.off%;", -INF, 3),
        # Comments
        ("*x.up = 1;\nx.up = 2\n*3\n *4;", -INF, 8),
        ("$onText\n$include a\nx.up = 1;\n$offText\nx.lo = 1;", 1, INF),
        ("$onEcho > a.opt\nx.up = 1;\n$offEcho", -INF, INF),
        ("$onEolCom\nx.up = 1; !! x.up = 2;", -INF, 1),
        ("$eolCom #\ndisplay '#'; x.up = 1; # it's x.up = 2; isn't it", -INF, 1),
        ("$onInline\nx.up = 1 /* + 5 */ + 1; /* a\nx.up = 9;\n*/ x.lo = 0;", 0, 2),
        ("$inlineCom { } eolCom !\nx.up = 1 {!} + 1; ! {\n$offInline\nx.lo = {1};", 1, 2),
        ("$comment #\n# x.up = 1;\nx.up = 2\n*3;\n$comment *", -INF, 6),
        ("$maxCol 9\nx.up = 1; x.up = 2;\n$maxCol 255", -INF, 1),
        ("$minCol 4\nab x.up = 1;\n$minCol 1", -INF, 1),
        ("$offListing offDigit\n$title x.up = 1;\n$offsymxref, offsymlist", -INF, INF),
        # Compile-time variables and conditions
        ("$set Top 2 + 3\nx.up = %top%*2;", -INF, 8),
        ("$setGlobal a 1\n$set a '2'\nx.up = %a%;", -INF, 2),
        ("$set a\n$if set a x.up = 1;\n$if not set a x.lo = 1;", -INF, 1),
        ("$set a 1\n$if not set a $set a 2\n$if not set b $set b 3\nx.lo = %a%; x.up = %b%;", 1, 3),
        ("$set a On\n$if %a% == on x.lo = 1;\n$ifI '%a%'==on x.up = 2;", -INF, 2),
        ("$if '%unset%' == '' x.up = 1;", -INF, INF),
        ("$if NOT '%gams.u1%' == '' $include '%gams.u1%'", -INF, INF),
        ("$if set a\nx.up = 1;\n$if not set a\nx.lo = 0;", 0, INF),
        ("$set a 1\n$if set a $goto End\nx.up = 1;\n$label other\nx.lo = 0;\n$label end", -INF, INF),
        ("$if set a $goto end\nx.up = 1;\n$label end", -INF, 1),
        ("$ifThen set a\nx.lo = 1;\n$elseIf a == a\nx.lo = 2;\n$else\nx.lo = 3;\n$endIf", 2, INF),
        (
            "$ifThen.a set a\n$ifThen a == a\n$else\nx.lo = 2;\n$endIf\n$else.a x.up = 3;\n$endIf.a",
            -INF,
            3,
        ),
    ],
)
def test_statements_and_directives_set_these_bounds(body, lower, upper):
    assert domain(f"{HEAD}{body}\n{SOLVE}", "x") == (lower, upper, Kind.REAL)


@pytest.mark.parametrize(
    ("body", "model_type", "expected"),
    [
        ("", "mip", (0, INF, Kind.INTEGER)),
        ("option IntVarUp = 1; n.up = inf;", "mip", (0, 100, Kind.INTEGER)),
        ("option IntVarUp = 1; n.up = 300;", "mip", (0, 300, Kind.INTEGER)),
        ("option IntVarUp = 1;\n$if gamsversion 242 option intvarup = 0;", "mip", (0, INF, Kind.INTEGER)),
        ("n.lo = -1.0E+100; n.up = +1.0E+100;", "mip", (-INF, INF, Kind.INTEGER)),
        ("n.prior = inf; n.prior = 2;", "mip", (0, INF, Kind.INTEGER)),
        ("n.prior = inf; Binary Variable n;", "mip", (0, 1, Kind.REAL)),
        ("n.up = 1;", "RMINLP", (0, 1, Kind.REAL)),
        ("Binary Variable n; n.up = 3;", "rmiqcp", (0, 3, Kind.REAL)),
        ("n.fx = 1; Binary Variable n;", "mip", (1, 1, Kind.BINARY)),
        ("$set MINLP rminlp\n$if not set MINLP $set MINLP MINLP", "%MINLP%", (0, INF, Kind.REAL)),
    ],
)
def test_the_domain_of_a_discrete_variable(body, model_type, expected):
    assert domain(f"{HEAD}{body}\n{SOLVE.replace('minlp', model_type)}", "n") == expected


def test_descriptions_declare_nothing():
    text = """Variables z  the farmer's profit (in $) * 100%
      x 'a, b; c/d' , y "it's"
      w  variable cost
Positive Variable x  more than y
Equations e  z = x + y, f
Model m  first try / all /;
e.. z =e= x + y; f.. w =g= 1;
Solve m max z using lp"""
    assert meaning(read(text)) == meaning(
        polyrelax.loads("var z, y, w; var x in [0, inf]; max z; s.t. z == x + y; w >= 1")
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEAD + "Positive Variables x n;\n" + SOLVE, "only describes"),
        (HEAD + "$maxCol 40\n" + "x.up = 1;".ljust(40) + "x.lo = 0;\n" + SOLVE, "line 6"),
        (HEAD + SOLVE.replace("minlp", "nlp"), "stay discrete"),
    ],
)
def test_a_likely_slip_is_remarked(text, said):
    assert any(said in remark.text and not remark.variables for remark in read(text).remarks)


def test_an_equation_takes_the_values_at_solve():
    text = "Scalar a /1/, b; Variables z, x; Equation e; e.. z =e= a*x**b + x.up; a = 3; b = 2; x.up = 4;\n"
    expected = polyrelax.loads("var z; var x in [-inf, 4]; max z; s.t. z == 3x^2 + 4")
    assert meaning(read(text + SOLVE + "a = 7; x.up = 1;")) == meaning(expected)


@pytest.mark.parametrize(
    ("models", "rows"),
    [
        ("m / all /", "abc"),
        ("m / c, a\n a /", "ca"),
        ("m / all - b /", "ac"),
        ("one / a /, two 'more' / one + b /\n m / two - one, c /", "bc"),
    ],
)
def test_a_model_has_the_equations_that_it_lists(models, rows):
    text = f"""Variable z; Equations a, b, c; Models {models}; Equation later;
a.. z =l= 1; b.. z =g= 0; c.. z =n= 5; later.. exp(z) =b= 1;
Solve m using nlp minimizing z;"""
    sides = {"a": (-INF, 1), "b": (0, INF), "c": (-INF, INF)}
    assert [(row.name, row.lower, row.upper) for row in read(text).constraints] == [
        (r, *sides[r]) for r in rows
    ]


@pytest.mark.parametrize(
    "after",
    [
        "x.fx = 1; n.prior = inf; option IntVarUp = 1, clear = x;",
        "Scalar t  time to solve it;\nt = m.resusd\nScalar s /1/; display t, 'solve m';",
        "Set i cases to solve here /1*3/; Parameter r(i,*); loop(i, r(i,'x') = x.l;); abort$(x.l > 1) 'no';",
        "File f /'a.txt'/; put f; put 'x' x.l /; putclose; execute_unload 'a.gdx', x;",
        "$exit\nSolve m using mip minimizing z;",
    ],
)
def test_what_follows_solve_changes_nothing(after):
    expected = polyrelax.loads("var z, x; var n integer in [0, inf]; max z; s.t. z == x + n")
    assert meaning(read(HEAD + SOLVE + after)) == meaning(expected)


@pytest.mark.parametrize(
    ("body", "said"),
    [
        ("$include more.gms", "include"),
        ("$if not set a $batInclude more.gms", "batinclude"),
        ("$offListing include more.gms", "include"),
        ("$macro f(a) a", "macro"),
        ("$eval a 1 + 1", "eval"),
        ("$if exist a.gms x.up = 1;", "condition"),
        ("$if %system.filesys% == UNIX x.up = 1;", "condition"),
        ("$ifThen set a", "endif"),
        ("$ifThen not set a", "endif"),
        ("$else", "ifthen"),
        ("$goto nowhere", "label nowhere"),
        ("$onText", "offtext"),
        ("$offText", "ontext"),
        ("$maxCol wide", "maxcol"),
        ("x.up = %top%;", "%top%.*no value"),
        ("option clear = x;", "clear"),
        ("option IntVarUp = 4;", "IntVarUp"),
        ("option limrow = 0 x.up = 1;", "option 'x'"),
        ("display x.l x.up = 1;", "';'"),
        ("Model k / e /; k.limrow = 0 x.up = 1;", "';'"),
        ("Model k / e /; k.novel = 0;", "novel"),
        ("Model k / e.x /;", "expected an equation"),
        ("Model k / e /; Equation f; f.. x =e= 1 x.up = 1; Solve k using mip min z;", "next statement"),
        ("Equation f; f.. x =b= 1;", "=B="),
        ("Equation f; f.. 1/(x - x) =e= 1;", "division by zero"),
        ("Equation f; f.. log(x) =e= 1;", "log"),
        ("Equation f; f.. 2**x =e= 1;", "exponent"),
        ("Equation f; f.. x$1 =e= 1;", "found '\\$'"),
        ("Equation f; f.. x =e= n.l;", "level"),
        ("Equation f; f.. 1e60*1e60*x =e= 1;", "larger"),
        ("Scalar a; x.up = a;", "no value"),
        ("Scalar a; a = 1; Scalar a /2/;", "already has a value"),
        ("Scalar x;", "already a variable"),
        ("e.up = 1;", "attribute 'up'"),
        ("y.prior = inf;", "unknown variable 'y'"),
        ("Variables a B; x.up = B;", "unknown variable 'B'"),
        ("Variables a, A;", "twice"),
        ("Variable a flow in m3/s;", "quotes"),
        ("Variable a Positive Variable x;", "';'"),
        ("Variable a(i);", "indexed"),
        ("Set i / 1*3 /;", "Set"),
        ("SOS2 Variable x;", "SOS2"),
        ("Binary Variable x; x.up = 2;", "outside"),
        ("x.up = x.lo; Positive Variable x;", "changes after its use"),
        ("if(1, x.up = 1);", "'if'"),
        ("Model k / e /; Solve k using mpec min z;", "mpec"),
        ("Model k / e /; Solve k using mip;", "minimizing"),
        ("Model k / e /; Solve k min z;", "using"),
        ("Model k / e /; Solve k using mip min z scenario d;", "scenario"),
    ],
)
def test_what_could_change_the_model_is_refused_at_its_line(body, said):
    with pytest.raises(polyrelax.ModelError, match=said) as caught:
        read(f"{HEAD}{body}\n{SOLVE}")
    assert caught.value.place.line == BODY_LINE


@pytest.mark.parametrize(
    ("after", "said"),
    [
        ("Solve m using rmip maximizing z;", "second Solve"),
        ("display x.l solve m using mip min z;", "second Solve"),
        ("if(x.l > 1, solve m using mip min z);", "second Solve"),
        ("Positive Variable x;", "after Solve"),
        ("Variable x / up 1 /;", "after Solve"),
        ("e.. z =e= 1;", "twice"),
        ("$include report.gms", "include"),
    ],
)
def test_what_could_reach_back_from_after_solve_is_refused(after, said):
    with pytest.raises(polyrelax.ModelError, match=said) as caught:
        read(HEAD + SOLVE + after)
    assert caught.value.place.line == BODY_LINE + 2


def test_a_value_that_keeps_doubling_meets_a_limit(monkeypatch):
    monkeypatch.setattr("polyrelax.formats.gams.macros.MAX_FILE_BYTES", 10_000)
    with pytest.raises(polyrelax.ModelError, match="limit"):
        read("$set a 1\n" + "$set a %a%%a%\n" * 20)


def test_damage_gives_a_problem_or_a_placed_error():
    text = f"""$onInline eolCom #
$set top 4
Scalar a  a rate /2/; /* note */ Variable w 'text' / up %top% /; # note
{HEAD}$ifThen set top
x.up = max(a, w.up)**2; option IntVarUp = 1;
$else
$goto on
$endIf
$label on
{SOLVE}Parameter r(*) /a 1/; display r;"""
    generator, original = random.Random(0), re.findall(r"\s+|\w+|.", text)
    assert domain(text, "x") == (-INF, 16, Kind.REAL)
    for _ in range(1500):
        tokens, at = original.copy(), generator.randrange(len(original))
        tokens[at] = generator.choice([*original, "", "inf", "-inf", "1e999", "²", "İ", "\n"])
        try:
            read("".join(tokens[: generator.choice([None, None, at + 1])]))
        except polyrelax.ModelError as error:
            assert error.place is not None, error


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"symbolic_solver_labels": True, "solver": "baron", "add_options": ["option optcr=0;"]},
        {"put_results": "out", "put_results_format": "gdx"},
        {"put_results": "out", "put_results_format": "dat", "output_fixed_variables": True},
    ],
)
def test_a_file_from_pyomo(tmp_path, options):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(["a", "b c"], bounds=(-2, 3), initialize=1)
    model.count = pyo.Var(within=pyo.Integers)
    model.on = pyo.Var(within=pyo.Binary)
    model.given = pyo.Var()
    model.given.fix(-2)
    a, b = model.x.values()
    model.span = pyo.Constraint(expr=(1, a * b + model.count, 150.5))
    model.gain = pyo.Objective(
        expr=model.count - (a - 1) ** 2 - (b + 1) ** 4 / 2 + model.given * model.on + 7, sense=pyo.maximize
    )
    model.write(str(path := tmp_path / "model.gms"), io_options=options)
    problem = polyrelax.read(path)
    assert [(v.lower, v.upper) for v in problem.variables if v.kind is Kind.INTEGER] == [(-INF, INF)]
    twin = polyrelax.loads(
        "var a, b in [-2, 3]; var k integer; max k - (a - 1)^2 - (b + 1)^4/2 + 7; s.t. 1 <= a*b + k <= 150.5"
    )
    assert scip_optimum(problem) == pytest.approx(scip_optimum(twin), abs=1e-4)


def test_a_file_from_the_linear_writer_of_pyomo(tmp_path):
    writers = pytest.importorskip("pyomo.repn.plugins.gams_writer_v2")
    model = pyo.ConcreteModel()
    model.x, model.k = pyo.Var(bounds=(None, 0.5)), pyo.Var(within=pyo.NonNegativeIntegers)
    model.limit = pyo.Constraint(expr=2 * model.k <= 501)
    model.gain = pyo.Objective(expr=model.x + model.k + 1, sense=pyo.maximize)
    with (path := tmp_path / "model.gms").open("w") as file:
        writers.GAMSWriter().write(model, file)
    assert scip_optimum(polyrelax.read(path)) == pytest.approx(251.5)


@pytest.mark.parametrize("size", [2, 60])
def test_a_file_from_scip(tmp_path, size):
    """SCIP sets a right margin, and wraps long rows to stay inside it."""
    model = pyscipopt.Model()
    model.hideOutput()
    flows = [model.addVar(f"flow_{i}", lb=-1, ub=2) for i in range(size)]
    count, free = model.addVar("m", "I"), model.addVar("k", "I", lb=None)
    on, top = model.addVar("on", "B"), model.addVar("top", lb=None)
    model.addCons(top <= pyscipopt.quicksum(2 * flow - flow**2 for flow in flows) - flows[0] ** 3 * on)
    model.addCons((count + 0.25 * on <= 300.5) >= 1)
    model.addCons(free >= -7.5)
    model.setObjective(top + count - free - 9 * on + 0.5, "maximize")
    model.writeProblem(path := str(tmp_path / "model.gms"), verbose=False)
    problem = polyrelax.read(path)
    assert not problem.remarks
    assert scip_optimum(problem) == pytest.approx(size + 300 + 7 + 0.5, abs=1e-3)


def test_written_integers_mean_the_same_under_the_old_default():
    problem = polyrelax.loads(
        "var a integer; var b integer in [0, inf]; var c integer in [-2.5, 300.5]; min a + b + c"
    )
    variables = read("option IntVarUp = 1;\n" + polyrelax.dumps(problem, "gams")).variables[:3]
    assert [(v.lower, v.upper) for v in variables] == [(-INF, INF), (0, INF), (-2, 300)]
