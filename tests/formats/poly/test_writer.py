"""Written .poly files read back as the same problem."""

import random
from dataclasses import replace
from fractions import Fraction
from math import inf, nan
from pathlib import Path

import pytest

from polyrelax.formats import dumps, loads, read
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Sense, Variable

CASES = sorted((Path(__file__).parents[2] / "cases").glob("*.poly"))


def test_text_is_readable():
    problem = loads("var x[1..2] in [0, 1/4]; var b binary; max 1 - x[1]^3/3 + b; s.t. c: 1 <= x[2] + b <= 2")
    assert dumps(problem, "poly") == (
        "# polyrelax poly format, version 1\n\nvar x[1..2] in [0, 0.25]\nvar b binary\n\n"
        "maximize -1/3*x[1]^3 + b + 1\n\nsubject to\n  c: 1 <= x[2] + b <= 2\n"
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.stem)
def test_sample_models(case):
    problem = read(case)
    assert loads(dumps(problem, "poly")) == replace(problem, name="")


def test_random_problems():
    generator = random.Random(5)
    names = ["x[1]", "x[2]", "x[-1]", "X[1,2]", "X[1,3]", "α", "e", "start", "min", "in", "not", "pi", "spin"]

    def number():
        return Fraction(generator.randint(-999, 999), generator.choice([1, 1, 3, 8, 10, 10**30, 2**70]))

    def interval():
        lower, upper = sorted([number(), number()])
        return generator.choice([(lower, upper), (lower, lower), (lower, inf), (-inf, upper), (-inf, inf)])

    def polynomial():
        degrees = generator.choices(range(6), k=generator.choice([0, 1, 2, 25]))
        monomials = [tuple(sorted(generator.choices(range(len(names)), k=degree))) for degree in degrees]
        return Polynomial({monomial: generator.choice([1, -1, number()]) for monomial in monomials})

    for _ in range(80):
        generator.shuffle(names)
        kinds = generator.choices(list(Kind), k=len(names))
        variables = tuple(
            Variable(name, *(interval() if kind in (Kind.REAL, Kind.INTEGER) else (-inf, inf)), kind)
            for name, kind in zip(names, kinds, strict=True)
        )
        rows = tuple(Constraint(polynomial(), *interval(), name) for name in ["", "", "max", "r[2,-1]", ""])
        start = {index: generator.randint(-9, 9) / 7 for index in range(generator.randrange(len(names)))}
        problem = Problem(variables, polynomial(), rows, generator.choice(list(Sense)), start)
        assert loads(dumps(problem, "poly")) == problem


def test_floats_read_back_to_the_same_doubles():
    terms = {(0,): 0.1, (0, 0): -1e-300, (0, 0, 0): 2**0.5, (): 1e22}
    again = loads(dumps(Problem((Variable("x"),), Polynomial(terms)), "poly"))
    assert {monomial: float(value) for monomial, value in again.objective.terms.items()} == terms


def test_foreign_text_stays_text():
    names = ["x[1]", "x", "x[1,2]", "x_1_2", "a b\nvar z", "inf", "2y", "", "w", "w", "x[01]"]
    objective = Polynomial({(index,): index + 1 for index in range(len(names))})
    rows = tuple(Constraint(objective, 0, 1, name) for name in ["start", "r", "r", "a: 1 <= 0;"])
    problem = Problem(tuple(map(Variable, names)), objective, rows, name="m\u2028var q\nvar r")
    again = loads(dumps(problem, "poly"))
    assert (len(set(again.names)), again.objective) == (len(names), objective)
    assert [replace(row, name="") for row in again.constraints] == [Constraint(objective, 0, 1)] * 4


def test_nan_is_refused():
    with pytest.raises(ModelError, match="finite"):
        dumps(Problem((Variable("x"),), Polynomial({(0,): nan})), "poly")
