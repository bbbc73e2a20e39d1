"""Bad input gives a ModelError that points at the cause."""

import random
import re
from pathlib import Path

import pytest

from polyrelax.model.errors import LimitError, ModelError
from polyrelax.parse import parse_poly

HEAD = "var x, y, cost, v[1..3]; param c = [1, 2]\n"
CASES = sorted((Path(__file__).parents[1] / "cases").glob("*.poly"))


# The @ marks where the error must point.
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min @cots", "did you mean 'cost'"),
        ("min x + 2*y * @cots + 1", "did you mean 'cost'"),
        ("min @xy", "did you mean 'x*y'"),
        ("min @v2", "did you mean 'v[2]'"),
        ("min sum(1 + i + 1 for i in 1..2) + @i + 1", "unknown name"),
        ("@minimze x", "did you mean 'minimize'"),
        ("min 1/2@x", "ambiguous"),
        ("min 1/-2@(x + y)", "ambiguous"),
        ("min x^2@y", "ambiguous"),
        ("min x @y", "'*'"),
        ("min (x + 1)@(x - 1)", "'*'"),
        ("min @x(y + 1)", "not a function"),
        ("min (2\n@x)", "missing"),
        ("min x +@", "end of the statement"),
        ("min @(x + y", "not closed"),
        ("min (x + y@]", "expected ')'"),
        ("min x@)", "closes nothing"),
        ("min x @$ y", "unexpected character"),
        ("min 0@,5*x", "decimals take a point"),
        ("min x\n+ @y", "indented deeper"),
        ("min x @<= 1", "subject to"),
        ("min 2^@x", "must be a constant"),
        ("min @sin(x)", "not a polynomial"),
        ("min x/(@1 - 1)", "division by zero"),
        ("min @0^-1", "division by zero"),
        ("min @sqrt(-1)", "negative"),
        ("min @log(0)", "positive"),
        ("min @inf*x", "inf can only"),
        ("min x + @inf", "inf can only"),
        ("min @nan*x", "NaN"),
        ("min @v[4]", "out of range"),
        ("min @c[0]", "out of range"),
        ("min @v[1, 1]", "takes 1 index"),
        ("min @x[1]", "no index"),
        ("min v[@1/2]", "whole number"),
        ("min @v", "is indexed"),
        ("min @c*x", "list"),
        ("min @sum(x)", "needs a 'for'"),
        ("min sum(1 for @x in 1..2)", "already declared"),
        ("min sum(1 for i in 1..2 for @i in 1..2)", "already an index"),
        ("min sum(1 for i in 1..2 if @x > 0)", "must be a constant"),
        ("min x\n@max y", "already has an objective, on line 2"),
        ("var @x", "already declared on line 1"),
        ("var @v[3..4]", "already declared"),
        ("var @inf", "reserved"),
        ("var w[@3]", "needs a range"),
        ("var w in [@2, 1]", "crossed"),
        ("var w in [@inf, inf]", "infinite bound"),
        ("var w binary in [@2, 3]", "exclude"),
        ("var w in [0, @x]", "must be a constant"),
        ("var w @> 0", "in [0, 1]"),
        ("var @0 <= w <= 1", "bounds follow the name"),
        ("var w in [0, inf@)", "square brackets"),
        ("var w, @binary", "remove the comma"),
        ("var w binary @integer", "twice"),
        ('param Q = @load("q.csv")', "no tables can be loaded"),
        ("param p = @x", "use 'let'"),
        ("@x <= 1", "subject to"),
        ("s.t. x @< 1", "write '<='"),
        ("s.t. x @!= 1", "open set"),
        ("s.t. 0 <= x @>= 1", "a range has"),
        ("s.t. @2 <= x <= 1", "crossed"),
        ("s.t. a: x <= 1; @a: y <= 1", "already used"),
        ("s.t.\n x <= 1\n   @-y <= 1", "ambiguous line"),
        ("s.t.\n x <= 1\n   @-y +\n x <= 1", "ambiguous line"),
        ("start @c = 1", "not a variable"),
        ("start @v = [1, 2]", "needs 3"),
        ("start @v[9] = 1", "out of range"),
        ("s.t. x <= 1\n@start: x = 1", "ambiguous"),
    ],
)
def test_error_names_cause_and_place(text, message):
    before = (HEAD + text).split("@")[0].split("\n")
    model = HEAD + text.replace("@", "")
    with pytest.raises(ModelError, match=re.escape(message)) as caught:
        parse_poly(model, "m.poly")
    place = caught.value.place
    assert (place.source, place.line, place.column) == ("m.poly", len(before), len(before[-1]) + 1)
    assert place.text == model.split("\n")[place.line - 1]


@pytest.mark.parametrize("text", ["", " \n", "# nothing", "param n = 1\nminimize n", "var x[1..0]", "\0\1"])
def test_text_without_a_model(text):
    with pytest.raises(ModelError) as caught:
        parse_poly(text)
    assert caught.value.place.line == 1


RUNAWAYS = {
    "tower": "min 9^9^9^9",
    "exponent": "min 1e999999999",
    "tiny": "min 1e-999999999",
    "digits": "min " + "9" * 10_000,
    "coefficient": "min 1e101*x",
    "float overflow": "min exp(700)*exp(700)*x",
    "mixed overflow": "min 1e400*pi",
    "function overflow": "min exp(1000)",
    "factorial": "min prod(i for i in 1..10^6)",
    "degree": "min x^(10^50)",
    "product degree": "min prod(x for i in 1..10^6)",
    "power": "var a, b, d, e, f, g; min (a+b+x+d+e+f+g+y)^200",
    "binomials": "var w[1..99]; min prod(1 + w[i] for i in 1..99)",
    "square": "var w[1..4000]; min sum(w[i] for i in 1..4000)^2",
    "range": "var w[1..10^12]",
    "grid": "var w[1..2000, 1..2000]",
    "family": "s.t. r[i in 1..3000000]: x <= i",
    "clauses": "min sum(x for i in 1..10^5 for j in 1..i if j < 0)",
    "nested sums": "min sum(sum(sum(x for k in 1..999) for j in 1..999) for i in 1..999)",
    "long body": "min sum(" + "x + " * 500 + "x for i in 1..10^6)",
    "brackets": "min " + "(" * 5000 + "x" + ")" * 5000,
    "signs": "min " + "-" * 5000 + "x",
    "powers": "min x" + "^1" * 5000,
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_runaway_is_refused(name):
    with pytest.raises(LimitError) as caught:
        parse_poly(HEAD + RUNAWAYS[name])
    assert caught.value.place.line == 2


def test_damaged_models_raise_only_model_errors():
    generator = random.Random(2)
    texts = [case.read_text(encoding="utf-8") for case in CASES]
    texts += [
        HEAD + "let w[i in 1..2] = c[i]*v[i]\nmin sum(w[i]^2 for i in 1..2 if i % 2 == 0 or not i < 1)\n"
        "s.t. r[i in 1..2]: -inf <= w[i] <= sqrt(2)\nstart v[i in 1..3] = 1/i, x = 2"
    ] * len(texts)
    extras = [
        *"()[],:;=<^/-0\n²é\0",
        "..",
        "inf",
        " for ",
        " if ",
        " in ",
        "1e300",
        "c",
        "v",
        "0.5",
        "[]",
        "",
    ]
    for _ in range(2500):
        pieces = re.findall(r"\w+|\s+|.", re.sub("#.*", "", generator.choice(texts)))
        for _ in range(generator.randint(1, 2)):
            at = generator.randrange(len(pieces))
            pieces[at : at + generator.randint(0, 1)] = [generator.choice(extras)]
        try:
            parse_poly("".join(pieces[: generator.choice([None, None, at])]))
        except ModelError as error:
            assert error.place.line and error.place.column and str(error)
