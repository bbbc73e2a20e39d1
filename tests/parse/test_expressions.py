"""Expressions, against SymPy's expansion."""

import math
import random
from fractions import Fraction

import pytest
import sympy

from polyrelax.model.precision import error_of
from polyrelax.parse import parse_poly

NAMES = ("x", "y", "z", "e")
SYMBOLS = sympy.symbols(NAMES)
x, y, z, e = SYMBOLS
half = sympy.Rational(1, 2)


def objective(text):
    return parse_poly(f"var {', '.join(NAMES)}\nminimize {text}").objective.terms


def expanded(expression):
    return {
        tuple(index for index, count in enumerate(counts) for _ in range(count)): Fraction(value.p, value.q)
        for counts, value in sympy.Poly(expression, *SYMBOLS).terms()
        if value
    }


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(x**2)),
        ("x^2^3", x**8),
        ("x**2*y", x**2 * y),
        ("2x^2", 2 * x**2),
        ("2 x", 2 * x),
        ("-2(x + y)^2", -2 * (x + y) ** 2),
        ("x/2*3y", 3 * x * y / 2),
        ("2e3", 2000),
        ("2e", 2 * e),
        ("2e-x", 2 * e - x),
        ("2e-1x", x / 5),
        ("2^-1", half),
        ("y + 2^-1*x + z", y + x / 2 + z),
        ("y + 1/-2*x + z", y - x / 2 + z),
        ("y + 7 mod -2*x + z", y - x + z),
        ("y - 2*x**2 + 3 * y^2 - 1.5e1*z + 1", y - 2 * x**2 + 3 * y**2 - 15 * z + 1),
        ("0.1x + .2x + 1.*y", 3 * x / 10 + y),
        ("x - (y - z) - -e", x - y + z + e),
        ("x/(y - y + 4)", x / 4),
        ("x^0 + 0*y", 1),
        ("3×x²y − 2·z³ + 10⁻¹\u00a0+ 1e−1", 3 * x**2 * y - 2 * z**3 + half * 2 / 5),
        ("sqrt(9/4)*x + 8^(2/3) + 0.25^0.5", 3 * x / 2 + 4 + half),
        ("cos(pi/3)*x + sin(pi)*y + SIN(-π/2) + exp(0) + log(1) + cos(0)", x / 2 + 1),
        ("floor(7/2) + ceil(7/2)*x + abs(-2)*y + (-1)^(10^30 + 1)", 2 + 4 * x + 2 * y),
        ("sum(i*x^i for i in 0..3)", x + 2 * x**2 + 3 * x**3),
        ("prod(x - i for i in -1..1)", x**3 - x),
        ("sum(x for i in 1..0) + prod(y for i in 2..1)", 1),
        ("sum(x^i*y^j for i in 1..3 for j in i..3 if i + j == 4)", x * y**3 + x**2 * y**2),
        ("sum(x^i*y^j for i in 1..2, j in 1..2 if i != j)", x * y**2 + x**2 * y),
        ("sum(x^i for i in 1..6 if i % 2 == 0 and not (i > 4 or i < 3))", x**4),
        ("sum(x^i for i in 1..6 if i = 1 or (i + 1) MOD 3 == 0 and 2 < i <= 5)", x + x**5),
        ("sum(c*x for c in [0.5, 2])", 5 * x / 2),
        ("(" * 99 + "x" + " + 1)*1" * 99, x + 99),
    ],
)
def test_expression_is_exact(text, expected):
    terms = objective(text)
    assert terms == expanded(expected)
    assert not any(isinstance(coefficient, float) for coefficient in terms.values())


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sqrt(2)", math.sqrt(2)),
        ("2pi", math.tau),
        ("sin(1) + cos(pi/6)", math.sin(1) + math.sqrt(3) / 2),
        ("sin(1e-20)", 1e-20),
        ("log(exp(2))", 2),
        ("0.999^100000", 0.999**100000),
        ("sum(1/i for i in 1..4000)", math.fsum(1 / i for i in range(1, 4001))),
    ],
)
def test_irrational_and_very_long_constants_are_marked_as_rounded(text, expected):
    (value,) = objective(text).values()
    assert error_of(value) > 0
    assert float(value) == pytest.approx(expected, rel=1e-12, abs=0)


def random_expression(generator, depth):
    if depth == 0:
        return generator.choice([*NAMES, *NAMES, "2", "0.3", "1e-2", "x^2", "7"])
    left, right = (random_expression(generator, generator.randrange(depth)) for _ in range(2))
    shapes = ["{} + {}", "{}-{}", "{}*{}", "({})*({})", "{} - ({})^2", "{}/3 + {}", "{} * -{}", "{}/-4*{}"]
    return generator.choice(shapes).format(left, right)


def test_random_expressions_match_sympy():
    generator = random.Random(1)
    for _ in range(150):
        text = random_expression(generator, 6)
        assert objective(text) == expanded(sympy.sympify(text, rational=True)), text


def test_long_flat_sum_is_not_a_deep_tree():
    text = " + ".join(f"{i}*x[{i}]^2*x[1]" for i in range(1, 3001))
    terms = parse_poly(f"var x[1..3000]\nmin {text}").objective.terms
    assert terms == {(0, i - 1, i - 1): i for i in range(1, 3001)}
