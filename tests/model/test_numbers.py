"""Exact numbers from every way in, rounded ones that know it, and what presolve makes of them."""

import itertools
import math
import operator
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
import sympy

import polyrelax
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.precision import error_of, from_binary, from_float, ratio
from polyrelax.presolve.coefficients import tightened_coefficients
from polyrelax.presolve.elimination import eliminate
from polyrelax.presolve.propagation import tighten
from polyrelax.presolve.scaling import centre_problem
from tests.helpers import ROOT, cli_json, expectation, holds, seeds, slow
from tests.structured import bound_alone
from tests.ways_in import WAYS, random_case, verdict

FAULTS = ROOT / "tests" / "faults"
pytestmark = pytest.mark.usefixtures("as_in_a_route")


def solve(text, **options):
    return polyrelax.solve(polyrelax.loads(text), workers=1, **options)


@pytest.mark.parametrize(
    "name",
    [
        *("bigm_decimals.lp", "pivot_decimals.lp", "fixed_side.lp", "cancelled_coefficient.lp"),
        *("ray_decimals.lp", "bigm_whole_side.poly", "float_expansion.nl", "float_expansion.poly"),
        "exponent_poly1.poly",
    ],
)
def test_a_former_fault_has_its_right_result(name, capsys):
    answer = cli_json(capsys, "solve", FAULTS / name, "--workers", 1)
    truth = 0 if name.endswith(".nl") else expectation(FAULTS / name)
    if truth == "infeasible":
        assert answer["status"] == truth
    else:
        assert (answer["status"], answer["objective"]) == ("optimal", pytest.approx(truth, abs=1e-6))


def test_an_unused_last_variable_does_no_harm():
    result = polyrelax.solve(polyrelax.read(FAULTS / "unused_last_variable.poly"), workers=1)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1 + 1.5**-0.5))


@pytest.mark.parametrize("seed", [*seeds(6, 40), 41, 55, slow(635)])
def test_every_way_in_agrees_with_enumeration(seed):
    case = random_case(seed)
    assert [verdict(case, way) for way in WAYS] == ["right"] * len(WAYS)


@pytest.mark.parametrize(
    ("text", "is_rounded"),
    [
        ("0.1", False),
        ("1.0000000000000000", False),
        ("0.00000000000000000012345", False),
        ("12345678901234567890", False),
        ("0.33333333333333", False),
        ("0.333333333333333", True),
        ("1.23456789012345e17", True),
    ],
)
@pytest.mark.parametrize(
    ("format", "model"),
    [
        ("poly", "var x; subject to {}*x <= 1"),
        ("lp", "min\n x\nst\n {} x <= 1\nend"),
        ("mps", "NAME\nROWS\n N o\n L c\nCOLUMNS\n x c {}\nRHS\nENDATA"),
        ("gams", "Variable x; Equation c; c.. {}*x =l= 1; Model m /all/; Solve m using lp min x;"),
    ],
    ids=["poly", "lp", "mps", "gams"],
)
def test_a_reader_keeps_a_number_and_records_whether_it_is_rounded(text, is_rounded, format, model):
    (row,) = polyrelax.loads(model.format(text), format).constraints
    assert (list(row.body.terms.values()), row.is_rounded) == ([Fraction(text)], is_rounded)


def test_floats_stand_for_their_decimal_or_their_binary_value():
    rng = np.random.default_rng(0)
    for value in (rng.normal(size=300) * 10.0 ** rng.integers(-30, 30, 300)).tolist():
        assert (from_float(value), from_binary(value)) == (Fraction(repr(value)), Fraction(value))
    assert [error_of(from_binary(value)) > 0 for value in (0.25, 3.0, 0.1, 1e30)] == [
        False,
        False,
        True,
        True,
    ]
    assert polyrelax.from_matrices(linear=[0.1]).objective.terms == {(0,): Fraction(0.1)}


@pytest.mark.parametrize("seed", range(20))
def test_arithmetic_on_rounded_numbers_is_exact_and_its_error_covers_what_was_meant(seed):
    rng = random.Random(seed)
    meant = [Fraction(rng.randint(1, 50), rng.choice([7, 11, 13])) + Fraction(1, 3) for _ in range(3)]
    read = [from_float(float(number)) for number in meant]

    def formula(a, b, c):
        return -((a - b + 60) ** 3) / c + Fraction(2, 5) * (1 - a) * abs(b) - 2 / a + c**-2

    value = pickle.loads(pickle.dumps(formula(*read)))
    assert value == formula(*map(Fraction, read))
    assert 0 < abs(value - formula(*meant)) <= error_of(value) < 1e-12 * abs(value)


THIRD, TWO_THIRDS = "0.3333333333333333", "0.6666666666666667"


@pytest.mark.parametrize(
    ("text", "point"),
    [
        (f"var x in [0, 30]; var y in [0, 10]; s.t. x == 3*y; {THIRD}*x - y == 0", [30, 10]),
        (f"var a integer in [0, 9]; s.t. {TWO_THIRDS}*a <= 2", [3]),
        (f"var a, b binary; var w in [0, 1]; s.t. w == {TWO_THIRDS}*a + {TWO_THIRDS}/2*b", [1, 1, 1]),
        ("var x, y in [0, 9]; s.t. x == sqrt(2); x^2 + y <= 2", [2**0.5, 0]),
        (f"var a integer in [3000, 3001]; var b binary; s.t. {TWO_THIRDS}*a + b <= 2000", [3000, 0]),
        (f"var a, b, c binary; s.t. 100000*{TWO_THIRDS}*(a + 2*b) + 5*c <= 200005", [1, 1, 1]),
    ],
    ids=["cancelled", "bound", "pivot", "fixed", "shifted", "big M"],
)
def test_presolve_alone_keeps_a_point_that_only_last_digits_exclude(text, point):
    steps = eliminate(polyrelax.loads(text))
    steps = steps.then(centre_problem(NumericProblem(steps.problem)))
    numeric, own = (
        NumericProblem(tightened_coefficients(NumericProblem(steps.problem))),
        steps.reduce(np.array(point, float)),
    )
    near = Box(own - 1e-12 * np.abs(own), own + 1e-12 * np.abs(own))
    assert (numeric.box.clip(own) == own).all() and tighten(numeric, near) is not None
    assert not len(numeric.exact_rows)


def test_a_row_that_is_whole_only_in_doubles_keeps_its_points():
    problem = polyrelax.read(FAULTS / "bigm_whole_side.poly")
    tightened = tightened_coefficients(NumericProblem(problem))
    assert all(holds(problem, point) == holds(tightened, point) for point in np.ndindex(4, 4, 2))


@pytest.mark.parametrize(
    ("row", "x", "violation"),
    [
        ("(x - 20000.1)^4 <= 1", 20002.1, 15 / 16),
        ("(x - 20000.1)^4 <= 1", 20001.0, 0),
        ("((x - 1000)^2 - 1)^2 + x <= 1000", 1002, 11 / 1002),
        ("(x - 1000*pi)^6 >= 1", 1000 * math.pi, 1),
    ],
)
def test_a_point_is_judged_on_the_row_as_written(row, x, violation, tmp_path):
    (path := tmp_path / "point.sol").write_text(f"x {x!r}\n")
    recovered = polyrelax.recover(polyrelax.loads(f"var x; subject to {row}"), path)
    assert recovered.max_violation == pytest.approx(violation, abs=1e-9)


def test_a_small_ball_far_away_keeps_its_radius():
    result = solve("var x in [0, 2000]; maximize x - 1000; subject to (x - 1000)^2 <= 1e-8")
    assert result.objective == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.parametrize(
    "exponent", ["1.852", "0.2366412213740458", "(31/131)", "pi", "sqrt(2)", "(1/30000)"]
)
@pytest.mark.parametrize("sign", [1, -1])
def test_any_exponent_has_the_optimum_of_a_fine_grid(exponent, sign):
    power, grid = float(sympy.sympify(exponent)), np.linspace(0, 3, 300_001)
    slope = 3**power / 3
    result = solve(f"var p in [0, 3]; minimize {sign}*(p^{exponent} - {slope}*p) + 0.01*p")
    optimum = (sign * (grid**power - slope * grid) + 0.01 * grid).min()
    assert result.status == "optimal" and result.bound <= optimum + 1e-9
    assert result.objective == pytest.approx(optimum, abs=3e-4)


@pytest.mark.parametrize("exponent", ["0.2366412213740458", "pi", "-sqrt(2)"])
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
def test_the_form_of_an_enclosed_power_holds_at_its_true_values(exponent, sense):
    problem = polyrelax.loads(f"var p in [0.001, 1000]; {sense} p^({exponent})")
    numeric = NumericProblem(problem)
    for p in (0.001, 0.3, 1.0, 7.0, 1000.0):
        point = np.array(list(problem.algebraic.lifted({0: p}).values()))
        sizes = abs(numeric.coefficients) @ numeric.monomials.values(point)
        assert (numeric.excess(numeric.values(point)) <= 1e-13 * sizes).all()
        assert (numeric.box.clip(point) == point).all()


@pytest.mark.parametrize(
    "text",
    [
        (FAULTS / "ray_tolerance.poly").read_text(),
        "var x in [-1, -0.0000001]; var y; minimize y + sqrt(x)",
        "var x, z, y; minimize y; subject to x^2 + z^2 <= 1; x + z >= 1.4142136",
        f"var x, y; minimize y; subject to x == 3*y; {THIRD}*x - y >= 1",
    ],
    ids=["integers", "domain", "disc", "rounded"],
)
def test_a_ray_that_misses_the_model_proves_nothing(text, only):
    only("rays", "first starts")
    assert solve(text, time_limit=0.5).status != "unbounded"


@pytest.mark.parametrize(
    "rest", ["subject to x^2 == 2", "+ sqrt(x + 1)", "subject to x^2 + z^3 == 5; x*z == 1"]
)
def test_a_ray_may_rest_on_an_irrational_point(rest):
    assert (
        solve(
            f"var x in [0.5, 3]; var z, y; minimize y {rest.replace('subject', '; subject')}", time_limit=5
        ).status
        == "unbounded"
    )


@pytest.mark.parametrize(
    ("text", "count", "is_complete"),
    [
        ((FAULTS / "all_eliminated.poly").read_text(), 3, True),
        ((FAULTS / "all_false_complete.poly").read_text(), 9, None),
        ((FAULTS / "all_duplicate1.poly").read_text(), 4, None),
        ("var x, y, z; s.t. x*(y^2+z^2-1.1) == -1; y*(x^2+z^2-1.1) == -1; z*(x^2+y^2-1.1) == -1", 7, None),
        ("var x in [-2, 2]; subject to (x - 1)^2*(x - 1.00005)^2 == 0", 2, False),
        ("var x, y in [-2, 2]; subject to x^2 + y^2 == 1; y - x^2 == 1 - 1e-18", 2, False),
    ],
    ids=["eliminated", "Himmelblau", "competition", "Noonburg", "close double roots", "nearly tangent"],
)
def test_a_list_has_no_root_twice_and_is_complete_only_with_all(text, count, is_complete):
    result = solve(text, all_solutions=True)
    points = {tuple(point.values()) for point in result.minimizers}
    assert len(points) == len(result.minimizers) <= count
    assert len(points) == count or not (result.complete or is_complete is not False)
    assert result.complete or not is_complete


def test_quick_fractions_behave_as_pythons():
    rng = random.Random(0)
    others = [3, True, Fraction(2, 7), 0.375, 0.1, math.inf, -math.inf, np.float64(2.5), ratio(-7, 20)]
    for _ in range(50):
        quick = ratio(2 * rng.randint(-99, 99) + 1, rng.choice([2, 8, 10]))
        for other, name in itertools.product(
            others, ("add", "sub", "mul", "truediv", "lt", "le", "gt", "ge", "eq")
        ):
            apply, plain = getattr(operator, name), Fraction(quick)
            assert (apply(quick, other), apply(other, quick)) == (apply(plain, other), apply(other, plain))
        assert (hash(quick), repr(quick), pickle.loads(pickle.dumps(quick))) == (
            hash(plain),
            repr(plain),
            plain,
        )


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x; minimize x; subject to x^2 == 2; x == sqrt(2)", 2**0.5),
        ("var x in [0, 2]; minimize x; subject to x^2 <= 2; x >= sqrt(2)", 2**0.5),
        ("var x in [100.66666666666667, 102]; var y in [0, 1]; minimize x; s.t. 3*x + y <= 302", 302 / 3),
        ("var x in [sqrt(2), 5]; minimize sqrt(2 - x^2)", 0),
        ("var x in [2.66666666666667, 4]; minimize x; subject to max(3*x - 8, 0) == 0", 8 / 3),
        ("var x in [1000.66666666667, 1005]; minimize x; subject to sqrt(3*x - 3002) <= 0", 3002 / 3),
    ],
)
def test_the_last_digits_of_a_bound_prove_nothing(text, optimum):
    result = solve(text, time_limit=0.5)
    assert result.status != "infeasible" and (result.bound is None or result.bound <= optimum + 1e-9)


@pytest.mark.parametrize(
    "rows", ["y == 0.6666666666666666*x; x == 1.5*y", "y == sqrt(2)*x; sqrt(2)*y == 2*x"]
)
def test_equations_that_differ_in_their_last_digits_bound_nothing(rows, only):
    only("lp tree", "first starts")
    assert solve(f"var x, y >= 0; maximize x; subject to {rows}", time_limit=0.5).bound is None


def test_close_roots_stay_apart_beside_a_root_sign():
    result = solve("var x in [0, 1]; subject to x^2 == 0.00000001*x; sqrt(x + 1) <= 5", all_solutions=True)
    assert sorted(point["x"] for point in result.minimizers) == pytest.approx([0, 1e-8], abs=1e-12)


def test_a_certificate_that_the_point_passes_makes_no_result_exact(tmp_path):
    result = solve(
        f"var k integer in [0, 9]; max k; s.t. {TWO_THIRDS}*k <= 2", certificate=tmp_path / "proof"
    )
    assert (result.objective, result.bound_kind) == (3, "safe") and "proves the bound 2," in result.message


@pytest.mark.parametrize("format", ["poly", "lp", "mps", "gams"])
def test_a_side_in_which_rounded_numbers_cancel_is_written_short(format):
    problem = polyrelax.loads("var k integer in [0, 9]; max k; s.t. k + 1000*sqrt(2) <= 3 + sqrt(2000000)")
    assert polyrelax.solve(polyrelax.loads(polyrelax.dumps(problem, format), format)).objective == 3


def test_the_hierarchy_alone_finds_no_contradiction_in_last_digits():
    problem = polyrelax.loads(
        """var k integer in [1, 1]; var y in [32.797, 32.7970000034]; var x in [-1, 2]; minimize x^4 - 2*x^2
        subject to
          17.17*k + 0.1*y == 20.4497
          5.723333333333334*k + 0.03333333333333333*y == 6.816566666666667"""
    )
    assert bound_alone(problem, "lasserre", math.inf, False, 0.1) <= -1 + 1e-9
