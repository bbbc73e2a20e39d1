"""Plain sums are read from their text, and must give exactly what their tokens and trees give."""

import gc
import random
import re

import pytest

import polyrelax
from polyrelax.model.errors import ModelError
from polyrelax.parse import algebra, budget, evaluator, layout, plain_sums

HEAD = """\
var x[1..3, 1..2], y, z, e, mod
param p = 2.5
let same = y, pair = y + z
"""
NAMES = ["x[1,1]", "x[2, 1]", "x[3,2]", "y", "z", "e", "mod", "same"]
ODD_NAMES = ["p", "pair", "pi", "inf", "not", "w", "x", "x[4,1]", "y[1]", "y^99*y^99*y^99", "1j", "abs(y)"]
NUMBERS = ["1", "2", "3", "0.5", ".25", "2.", "1.0", "0.1", "1.5e-3", "2E+2", "0.98377463824", "007"]
ODD_NUMBERS = ["0", "0.0", "0.3333333333333333", "1.4142135623730951", "1e99", "1e-99", "1e400", "9" * 25]
DAMAGE = [*"()+-*/^=<;:,#.\n\t ", "\n  ", "\n   ", " <= 1", " for i in 1..2", "²", "−", "min", " if ", "=>"]


class Writer:
    def __init__(self, seed, openings=("", "", "-", "+ ")):
        self.openings = openings
        self.random = random.Random(seed)
        self.oddness = self.random.choice([0, 0, 0.01, 0.05])
        self.depth = self.random.choice([0, 1, 2, 2])
        self.only_squares = self.random.random() < 0.7

    def pick(self, usual, odd):
        return self.random.choice(odd if self.random.random() < self.oddness else usual)

    def scale(self):
        return self.pick(NUMBERS, ODD_NUMBERS) + self.random.choice(["*", " * "])

    def term(self):
        if self.random.random() < 0.15:
            return self.pick(NUMBERS, ODD_NUMBERS)
        powers = self.random.choice([[""], [""], [""], ["^2"], ["", ""]])
        return self.random.choice(["", self.scale()]) + "*".join(
            self.pick(NAMES, ODD_NAMES) + k for k in powers
        )

    def square(self):
        return f"{self.random.choice(['', self.scale()])}({self.sum([self.term], 4)})^2"

    def bracket(self):
        return f"{self.scale()}({self.sum([self.square] + [self.term] * (not self.only_squares), 3)})"

    def sum(self, kinds, most):
        text = self.random.choice(self.openings) + self.random.choice(kinds)()
        for _ in range(self.random.randint(self.only_squares, most)):
            text += (
                self.random.choice([" + ", " - ", "+", "-", "\n    + ", " -\n"]) + self.random.choice(kinds)()
            )
        return text

    def side(self):
        return self.sum([self.term, self.square, self.bracket][: self.depth + 1], 6)

    def model(self):
        rows = [
            f"  first: {self.side()} <= 4",
            f"  {self.side()} == {self.side()} # a comment\n",
            f"  -1 <= {self.side()} <= 1; named >= z",
            f"  each[i in 1..2]: {self.side()} >= i",
        ]
        opening = self.random.choice(["minimize", "max", "minimize cost:"])
        text = f"let named = {self.side()}\n{opening} {self.side()}\nsubject to\n"
        text += "\n".join(self.random.sample(rows, 2))
        if self.random.random() < 0.4:
            at = self.random.randrange(len(text))
            text = text[:at] + self.random.choice(DAMAGE) + text[at + self.random.randint(0, 1) :]
        return HEAD + text


def spelled(value):
    """With the order of the terms, and the type and the error of each number."""
    if isinstance(value, dict):
        return spelled(tuple(value.items()))
    if isinstance(value, tuple):
        return tuple(map(spelled, value))
    return type(value).__name__, value, getattr(value, "error", None)


def outcome(text):
    try:
        problem = polyrelax.loads(text)
    except ModelError as error:
        return type(error), str(error)
    sides = tuple((row.name, row.lower, row.upper) for row in problem.constraints)
    return problem.variables, spelled(sides), [spelled((p.terms, p.written)) for p in problem.polynomials()]


def by_both_paths(text, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(layout, "_SHORT_SIDE", re.compile("(?!)"))
        fast = outcome(text)
        patch.setattr(layout, "_sum_end", lambda *_: None)
        return fast, outcome(text)


@pytest.mark.parametrize("first", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (500, 1000, 1500))])
def test_both_paths_give_the_same_model_or_error(first, monkeypatch):
    totals, value = [], plain_sums._WholeTotal.value
    monkeypatch.setattr(plain_sums._WholeTotal, "value", lambda self: totals.append(1) or value(self))
    errors = 0
    for seed in range(first, first + 500):
        fast, full = by_both_paths(text := Writer(seed).model(), monkeypatch)
        assert fast == full, text
        errors += len(full) == 2
    assert len(totals) > 200 and 50 < errors < 350


@pytest.mark.parametrize(
    ("limits", "values"),
    [
        ([(algebra, "MOST_PARTS"), (plain_sums, "MOST_PARTS")], range(5, 8)),
        ([(polyrelax.model.written, "MOST_PRODUCTS"), (plain_sums, "MOST_PRODUCTS")], range(1, 8)),
        ([(budget, "MAX_EXPANSION_STEPS")], range(20, 600, 23)),
        ([(budget, "MAX_TERMS"), (algebra, "MAX_TERMS")], range(5, 80, 7)),
    ],
)
def test_both_paths_meet_the_limits_alike(limits, values, monkeypatch):
    for seed in range(80):
        for module, name in limits:
            monkeypatch.setattr(module, name, values[seed % len(values)])
        # A tree may count one step more, for the minus sign before a first term.
        fast, full = by_both_paths(text := Writer(seed, ["", "+"]).model(), monkeypatch)
        assert fast == full, text


def test_a_long_sum_of_squares_needs_no_tree(monkeypatch):
    monkeypatch.setattr(evaluator.Evaluator, "_sum", None)
    lines = "\n  + ".join(f"0.5*((x[{i}] - 0.2*y)^2 + (y - 1)^2)" for i in range(1, 41))
    objective = polyrelax.loads(f"var x[1..40], y\nminimize {lines}").objective
    assert objective.evaluate([1] * 40 + [10]) == 40 * (1 + 81) // 2
    assert len(objective.written.products) == 80


def test_index_arithmetic_is_that_of_python():
    problem = polyrelax.loads("var x[-9..9]\nminimize sum(i*x[(2 - i*3) % 7 - i + 4/2] for i in 1..4)")
    expected = [f"x[{(2 - i * 3) % 7 - i + 2}]" for i in range(1, 5)]
    assert [problem.names[m[0]] for m in problem.objective.terms] == list(dict.fromkeys(expected))


@pytest.mark.parametrize("text", ["var x\nminimize x", "var x\nminimize y"])
def test_reading_leaves_the_collector_as_it_was(text):
    try:
        for switch, is_enabled in ((gc.disable, False), (gc.enable, True)):
            switch()
            outcome(text)
            assert gc.isenabled() is is_enabled
    finally:
        gc.enable()
