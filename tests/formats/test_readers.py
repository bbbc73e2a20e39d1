"""LP, MPS, PIP, GAMS, BoxQP and max-cut files."""

import gzip
import math
import random
import re
from fractions import Fraction

import highspy
import numpy as np
import pyscipopt
import pytest

import polyrelax
from polyrelax.model.problem import Kind
from tests.helpers import random_problem, scip_optimum

MEANING = """
var x in [-1, 4]; var y; var k integer in [0, 100]; var b binary
maximize 3x - y + x^2 - 2x*y + 5
subject to
  one: x + 2y + k <= 8; two: 0.1y^2 + x*k - b >= -2; three: k + b == 1
"""
SAMPLES = {
    "lp": """\\ a comment
Maximize
 obj: 3 x - y + [ 2 x ^ 2 - 4 x * y ] / 2 + 5
Subject To
 one: x + 2 y + k <= 8
 two: - b + [ 0.1 y ^ 2 + x * k ] >= -2
 three: k + b = 1
Bounds
 -1 <= x <= 4
 y free
 k <= 100
Generals
 k
Binaries
 b
End
""",
    "pip": """Maximize
 obj: 3 x - y + x^2 - 2 x y + 5
Subject To
 one: x + 2 y + k <= 8
 two: - b + 0.1 y^2 + x * k >= -2
 three: k + b = 1
Bounds
 -1 <= x <= 4
 -inf <= y <= +inf
 k <= 100
Generals
 k
Binaries
 b
End
""",
    "mps": """NAME sample
OBJSENSE
    MAX
ROWS
 N obj
 L one
 G two
 E three
COLUMNS
    x obj 3 one 1
    y obj -1 one 2
    M 'MARKER' 'INTORG'
    k one 1 three 1
    b two -1 three 1
    M 'MARKER' 'INTEND'
RHS
    R obj -5 one 8
    R two -2 three 1
BOUNDS
 LO B x -1
 UP B x 4
 FR B y
 UP B k 100
QMATRIX
    x x 2
    x y -2
    y x -2
QCMATRIX two
    y y 0.1
    x k 0.5
    k x 0.5
ENDATA
""",
    "gams": """* a comment
$offlisting
Variables x, y, k, b, z;
Integer Variables k;
Binary Variables b;
Equations one, two, three, goal;
one.. x + 2*y + K =L= 8;
two.. 0.1*sqr(y) + x*k - b =G= -2;
three.. k + b =E= 1;
goal.. 3*x - y + power(x, 2) - 2*x*y**1 + 5 =E= z;
x.lo = -1; x.up = 4; k.up = 100;
Model m / all /;
Solve m using MINLP maximizing z;
""",
    "boxqp": "2\n1 -3\n4 2\n2 -6\n",
    "maxcut": "3 2\n1 2 1.5\n3 2 -1\n",
}
MEANINGS = dict.fromkeys(("lp", "pip", "mps"), MEANING) | {
    "gams": MEANING.replace("maximize 3x - y + x^2 - 2x*y + 5", "var z; maximize z")
    + "goal: 3x - y + x^2 - 2x*y + 5 == z",
    "boxqp": "var x1, x2 in [0, 1]; max x1 - 3x2 + 2x1^2 + 2x1*x2 - 3x2^2",
    "maxcut": "var x1, x2, x3 binary; max 1.5*(x1 + x2 - 2x1*x2) - (x2 + x3 - 2x2*x3)",
}


def by_name(problem):
    def terms(polynomial):
        return {tuple(sorted(problem.names[v] for v in m)): c for m, c in polynomial.terms.items()}

    rows = {row.name: (terms(row.body), row.lower, row.upper) for row in problem.constraints}
    return problem.sense, set(problem.variables), terms(problem.objective), rows


@pytest.mark.parametrize("format", SAMPLES)
def test_samples_mean_what_they_say(format):
    problem = polyrelax.loads(SAMPLES[format], format, exact=True)
    assert by_name(problem) == by_name(polyrelax.loads(MEANINGS[format]))


KEYWORDS = re.compile(r"\b(?:[A-Z][A-Za-z]{2,}|To|free|using|maximizing|sqr|power|LO|UP|FR)\b")
VARIANTS = {
    "utf-16": lambda text: text.encode("utf-16"),
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "upper": lambda text: KEYWORDS.sub(lambda word: word[0].upper(), text).encode(),
    "lower": lambda text: KEYWORDS.sub(lambda word: word[0].lower(), text).encode(),
    "tabs": lambda text: text.replace(" ", "\t ").replace("\n", " \n\n").encode(),
    "flush left": lambda text: re.sub(r"(?m)^ +", "", text).rstrip().encode(),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("format", SAMPLES)
def test_another_spelling_gives_the_same_problem(tmp_path, format, variant):
    (path := tmp_path / "model").write_bytes(VARIANTS[variant](SAMPLES[format]))
    assert by_name(polyrelax.read(path, format)) == by_name(polyrelax.loads(SAMPLES[format], format))


@pytest.mark.parametrize("format", [*SAMPLES, "qplib"])
def test_damage_gives_a_problem_or_a_placed_error(format):
    text = SAMPLES.get(format) or polyrelax.dumps(polyrelax.loads(MEANING), "qplib")
    generator, refused = random.Random(format), 0
    for _ in range(400):
        tokens = re.findall(r"\s+|\w+|.", text)
        i, j = generator.randrange(len(tokens)), generator.randrange(len(tokens))
        match generator.randrange(4):
            case 0:
                del tokens[i:]
            case 1:
                del tokens[i]
            case 2:
                tokens[i], tokens[j] = tokens[j], tokens[i]
            case _:
                tokens[i] = generator.choice(["inf", "nan", "1e999", "-", "0", "9" * 30, "1e-999", "²"])
        try:
            polyrelax.dumps(polyrelax.loads("".join(tokens), format, exact=bool(i % 2)))
        except polyrelax.ModelError as error:
            assert error.place is not None, error
            refused += 1
    assert 100 < refused < 600


@pytest.mark.parametrize(
    ("format", "old", "new", "name", "line"),
    [
        ("lp", "End", "SOS\n s1: S2:: x:1 y:1\nEnd", "same weight", 17),
        ("lp", "three: k + b = 1", "three: b = 1 <- k <= 0", "indicator", 7),
        ("lp", "three: k + b = 1", "three: k = 1 - b", "right side", 7),
        ("lp", "End\n", "", "truncated", 15),
        ("pip", "x^2", "x^0.5", "exponent", 2),
        ("mps", "QMATRIX", "SETS", "SETS", 24),
        ("gams", "sqr(y)", "exp(y)", "exp", 8),
        ("gams", "$offlisting", "$include more.gms", "include", 2),
        ("gams", "Binary", "SOS1", "SOS1", 5),
        ("gams", "x*k", "x**k", "exponent", 8),
        ("maxcut", "3 2\n1", "1000000000000 2\n1", "limit", 1),
        ("maxcut", "3 2\n1", "3 1\n1", "more edges", 3),
        ("boxqp", "2\n1", "1000000000000\n1", "limit", 1),
        ("boxqp", "2 -6", "2", "truncated", 4),
    ],
)
def test_what_is_not_supported_is_refused_by_name_and_line(format, old, new, name, line):
    with pytest.raises(polyrelax.ModelError, match=name) as caught:
        polyrelax.loads(SAMPLES[format].replace(old, new), format)
    assert caught.value.place.line == line


def test_lp_dialects():
    text = "min: 2x[1,2]+[x[1,2]^2]/2 - [ y*y ]\nst\n-5<=x[1,2]+end<=10\n"
    text += " c: [ y^2 ]/4 + 1 =< 3\nbound\nend<=1e30\nend"
    meaning = "var x[1..1, 2..2], y, end in [0, inf]; min 2x[1,2] + x[1,2]^2/2 - y^2"
    meaning += "; s.t. -5 <= x[1,2] + end <= 10; c: y^2/4 <= 2"
    assert by_name(polyrelax.loads(text, "lp")) == by_name(polyrelax.loads(meaning))


def test_fixed_mps_with_spaces_ranges_and_a_negative_upper_bound():
    problem = polyrelax.loads(
        "NAME\nROWS\n N  COST\n E  LIM 1\n L  LIM 2\nCOLUMNS\n"
        "    X ONE     COST      1.0            LIM 1     1.0\n    X ONE     LIM 2     1.0\n"
        "RHS\n              LIM 1     4.0\nRANGES\n    R         LIM 1     -2.5           LIM 2     3.0\n"
        "BOUNDS\n UP B         X ONE     -1.0\nENDATA\n",
        "mps",
    )
    assert [(row.lower, row.upper) for row in problem.constraints] == [(1.5, 4), (-3, 0)]
    assert (problem.names, problem.variables[0].lower) == (["X ONE"], -math.inf)


@pytest.mark.parametrize("extension", ["lp", "mps"])
@pytest.mark.parametrize("seed", range(6))
def test_files_written_by_scip_and_highs_read_back(tmp_path, seed, extension):
    problem, _ = random_problem(seed, 4, degree=2, rows=3, kinds=[Kind.REAL, Kind.INTEGER, Kind.BINARY])
    polyrelax.write(problem, ours := tmp_path / "ours.lp")
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(ours))
    scip.writeProblem(theirs := str(tmp_path / f"theirs.{extension}"), verbose=False)
    read_back = polyrelax.read(theirs)
    assert set(problem.variables) <= set(read_back.variables)
    assert scip_optimum(read_back) == pytest.approx(scip_optimum(problem), abs=1e-4)

    rng = np.random.default_rng(seed)
    rows = [(None, rng.integers(-3, 4, 4) + 0.5, low, high) for low, high in ((None, 3), (1, 1), (-2, None))]
    sense = ("min", "max")[seed % 2]
    problem = polyrelax.from_matrices(
        rng.integers(-4, 5, (4, 4)),
        rng.integers(-4, 5, 4),
        2.5,
        constraints=rows,
        upper=[1, 2, 3, math.inf],
        sense=sense,
    )
    polyrelax.write(problem, ours)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(ours))
    highs.writeModel(theirs)
    assert by_name(polyrelax.read(theirs)) == by_name(polyrelax.read(ours))


def test_every_public_file_is_read(data, references):
    for name in references:
        if not name.startswith(("opf/", "qplib/")):
            assert polyrelax.read(data / name).objective.terms


def loaded(tmp_path, content):
    (tmp_path / "q.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    (model := tmp_path / "m.poly").write_text(
        'param Q = load("q.csv"); var x[1..2, 1..2]\n'
        "min sum(Q[i, j]*x[i, j] for i in 1..len(Q) for j in 1..len(Q[1]))"
    )
    return list(polyrelax.read(model).objective.terms.values())


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n1234.5,0.1",
        "1,5;-2\r\n\r\n1234,5;0,1\r\n;\r\n",
        "1,5;-2\n1.234,5;1E-1\n",
        "Costs 2026\n\na\tb\n1.5\t−2\n1234.5\t0.1\n".encode("utf-16"),
        'Costs,,\n,a,b\nfirst,1.5,-2\n"second, last","1,234.5",.1\n'.encode("utf-8-sig"),
        ",0,1\n0,1.5,-2\n1,1234.5,0.1\n",
        "sep=;\nitem;a;b;\nx;1.5;-2;\ny;1234.5;0.1;\n",
        "# from numpy\n1.5e+00 -2.0e+00\n1.2345e+03   1e-01\n",
        '"1,5","-2"\n"1234,5","0,1"\n',
    ],
)
def test_tables_as_spreadsheets_save_them(tmp_path, content):
    assert loaded(tmp_path, content) == [Fraction(3, 2), -2, Fraction(2469, 2), Fraction(1, 10)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1\t2\n1,234\t3", "q.csv:2: ambiguous.*thousands"),
        ("1.234;2\n3;4", "q.csv:1: ambiguous.*thousands"),
        ("1,5;2.5\n3;4", "ambiguous.*decimal comma"),
        ("1,05\n2,5", "ambiguous.*two columns"),
        ("1,2\n3", "q.csv:2: this row has 1 cells"),
        ("1,2,3\n4,,6", "cell 2 is empty"),
        ("1,oops\n3,4", "q.csv:1: cell 2.*'oops'"),
        ("NaN,1\nNaN,2", "q.csv:1: cell 1"),
        ("a,b\n", "no row of numbers"),
        ("a,1,2\nb,3,4\nTotal,4,6", "q.csv:3: ambiguous.*total"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(polyrelax.ModelError, match=message):
        loaded(tmp_path, content)


def test_params_can_be_set():
    text = "param n = 2; param c = [1, 1]; param twice = 2n; var x[1..n]; min twice*c[2]*x[n]"
    problem = polyrelax.loads(text, params={"n": "2^2", "c": np.array([0.5, 0.1])})
    assert problem.objective.terms == {(3,): Fraction(4, 5)}
    with pytest.raises(polyrelax.UsageError, match="did you mean 'twice'"):
        polyrelax.loads(text, params={"twise": 1})
