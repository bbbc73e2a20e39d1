"""The QPLIB reader, against published solutions, pyqplib and a small file worked by hand."""

import random
from math import inf

import numpy as np
import pyqplib
import pytest

from polyrelax.formats import loads, read
from polyrelax.model.errors import ModelError
from polyrelax.model.problem import Kind, Sense, Variable

SAMPLE = """\
small
QGQ
maximize
3 # variables
2 # constraints
2 # quadratic terms in the objective
1 1 4.0
2 1 -6.0
1.0 # default linear coefficient
1
3 0.0
7.5 # constant
1 # quadratic terms in constraints
2 3 2 2.0
2 # linear terms in constraints
1 1 1.0
1 3 -1.0
1.79769313486232E+308 # infinity
-1.79769313486232E+308 # default left side
1
2 1.0
5.0 # default right side
0
0.0 # default lower bound
1
1 -1.79769313486232E+308
1.0 # default upper bound
1
3 9.0
1 # default type
1
1 0
0.0 # default starting value
1
3 2.0
0.0 # default constraint multiplier
0
0.0 # default bound multiplier
0
1 # variable names
2 open
1 # constraint names
1 cap
"""

OLDER_DIALECT = """\
! a comment
box      the name
QCB      a box-constrained problem
Minimize

2        # variables
2        # upper triangle of H
1 2 3.0D0   first entry

2 2 2.0
0.0      default g
0
0.0      f
1.0E19   infinity
-1.0E20  default lower
0
2.0      default upper
0
0.0      default x
0
0.0      default z
0
0        # variable names
"""


def with_line(number, text):
    lines = SAMPLE.splitlines()
    lines[number - 1] = text
    return "\n".join(lines)


def test_every_section():
    problem = loads(SAMPLE, "qplib")
    assert (problem.name, problem.sense, problem.start) == ("small", Sense.MAXIMIZE, {2: 2.0})
    assert problem.variables == (
        Variable("x1", -inf, 1),
        Variable("open", 0, 1, Kind.BINARY),
        Variable("x3", 0, 9, Kind.INTEGER),
    )
    assert problem.objective.terms == {(0, 0): 2, (0, 1): -3, (0,): 1, (1,): 1, (): 7.5}
    assert [(row.name, row.lower, row.body.terms, row.upper) for row in problem.constraints] == [
        ("cap", -inf, {(0,): 1, (2,): -1}, 5),
        ("", 1, {(1, 2): 1}, 5),
    ]


def test_older_dialect():
    problem = loads(OLDER_DIALECT, "qplib")
    assert problem.variables == (Variable("x1", -inf, 2), Variable("x2", -inf, 2))
    assert problem.objective.terms == {(0, 1): 1.5, (1, 1): 1}


@pytest.mark.parametrize(
    ("line", "text", "message"),
    [
        (2, "QXQ", "type code"),
        (3, "optimize", "minimize"),
        (4, "0", "no variables"),
        (4, "-3", "whole number"),
        (4, "999999999999", "limit"),
        (6, "9" * 5000, "limit"),
        (7, "1 4 4.0", "out of range"),
        (7, "0 1 4.0", "out of range"),
        (7, "1 1", "3 fields"),
        (8, "2 1 nan", "finite"),
        (8, "2 1 1e999", "finite"),
        (8, "2 1 1e200", "larger"),
        (8, "2 1 6,5", "finite number"),
        (18, "0", "positive"),
        (21, "2 6.0", "crossed"),
        (29, "3 -1.0", "crossed"),
        (29, "3 nan", "finite"),
        (32, "1 3", "variable type"),
        (41, "2 x1", "two variables"),
    ],
    ids=lambda value: str(value)[:15],
)
def test_bad_line_is_named(line, text, message):
    with pytest.raises(ModelError, match=message) as caught:
        loads(with_line(line, text), "qplib", "m.qplib")
    assert (caught.value.place.source, caught.value.place.line) == ("m.qplib", line)


def test_truncated_or_overlong_file():
    lines = SAMPLE.splitlines()
    for length in range(len(lines)):
        with pytest.raises(ModelError, match="truncated"):
            loads("\n".join(lines[:length]), "qplib")
    with pytest.raises(ModelError, match="after the last section"):
        loads(SAMPLE + SAMPLE, "qplib")


def test_damaged_files_raise_only_model_errors():
    generator = random.Random(3)
    words = ["0", "1", "2", "-1", "7", "1.5", "nan", "inf", "x", "²", ";", "#", "1e400", "LBN", "\n"]
    for _ in range(1000):
        text = " ".join(generator.choices(words, k=generator.randrange(5)))
        try:
            loads(with_line(generator.randint(1, 43), text), "qplib")
        except ModelError as error:
            assert error.place.line and str(error)


@pytest.mark.parametrize("number", ["0031", "2967", "3385", "3562", "3814", "3815", "3852"])
def test_published_solution(data, number):
    path = data / "qplib-more" / f"QPLIB_{number}.qplib"
    problem = read(path)
    published = dict(line.split() for line in path.with_suffix(".sol").read_text().splitlines())
    objective = float(published.pop("objvar"))
    point = [0.0] * len(problem.variables)
    for name, value in published.items():
        point[int(name[1:]) - 2] = float(value)
    assert problem.objective.evaluate(point) == pytest.approx(objective, rel=1e-8)
    for row in problem.constraints:
        assert row.lower - 1e-5 <= row.body.evaluate(point) <= row.upper + 1e-5
    for variable, value in zip(problem.variables, point, strict=True):
        assert variable.lower - 1e-6 <= value <= variable.upper + 1e-6
        assert not variable.is_discrete or value == pytest.approx(round(value), abs=1e-6)


@pytest.mark.parametrize("number", ["0018", "1157", "1493"])
def test_values_and_bounds_agree_with_pyqplib(data, number):
    path = data / "qplib" / f"QPLIB_{number}.qplib"
    ours, theirs = read(path), pyqplib.read_problem(str(path))
    assert [float(variable.lower) for variable in ours.variables] == list(theirs.var_lb)
    assert [float(variable.upper) for variable in ours.variables] == list(theirs.var_ub)
    assert [float(row.lower) for row in ours.constraints] == list(theirs.cons_lb)
    assert [float(row.upper) for row in ours.constraints] == list(theirs.cons_ub)
    point = np.random.default_rng(4).random(len(ours.variables))
    assert ours.objective.evaluate(point) == pytest.approx(theirs.obj_val(point))
    assert [row.body.evaluate(point) for row in ours.constraints] == pytest.approx(theirs.cons_val(point))


def test_published_file_in_the_older_dialect(data):
    problem = read(data / "qplib-more" / "QPLIB_3565.qplib")
    assert (problem.sense, len(problem.variables), len(problem.objective)) == (Sense.MAXIMIZE, 276, 528 + 182)
    assert {variable.kind for variable in problem.variables} == {Kind.BINARY}
