"""Written factors, cuts on whole monomials, lattices and posynomials, each alone, and hard small models."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import sympy

import polyrelax
from polyrelax.methods.lattice import solutions_of
from polyrelax.methods.linear.monomial_cuts import Flowers, Hulls
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.presolve.written import with_factors
from tests.helpers import ROOT, enumerated_optimum, expectation, scip_optimum, slow
from tests.structured import bound_alone

pytestmark = pytest.mark.usefixtures("as_in_a_route")


@pytest.mark.parametrize(
    "path",
    [slow(p) if p.stem == "max_sat" else p for p in sorted((ROOT / "tests" / "hard").iterdir())],
    ids=lambda path: path.stem,
)
def test_a_hard_small_model_is_decided(path, clock):
    result, wanted = polyrelax.solve(polyrelax.read(path)), expectation(path)
    if isinstance(wanted, str):
        assert result.status == wanted
    else:
        assert (result.status, result.objective) == ("optimal", pytest.approx(wanted, rel=1e-6, abs=1e-9))


def nested_expression(rng, depth):
    if not depth:
        return rng.choice(["x", "y", "z", str(rng.integers(1, 5)), "0.3"])
    a, b = (nested_expression(rng, depth - 1) for _ in range(2))
    return rng.choice(
        [f"({a} + {b})", f"({a} - 2*{b})", f"({a})*({b} + 1)", f"(-({a} - {b})**2)", f"({a} - x)/4"]
    )


@pytest.mark.parametrize("source", ["poly", "gams", "sympy"])
def test_the_written_form_has_the_values_of_the_text(source):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        left, right = nested_expression(rng, 3) + " + (x + y)*(z - 1)", nested_expression(rng, 2) + " + x*y*z"
        body = sympy.sympify(f"{left} - ({right})", rational=True)
        if source == "poly":
            problem = polyrelax.loads(f"var x, y, z; subject to {left} <= {right}")
        elif source == "gams":
            text = f"Variables x,y,z; Equations e; e.. {left} =L= {right}; Model m /all/;"
            problem = polyrelax.loads(f"{text} Solve m using NLP minimizing x;", "gams")
        else:
            problem = polyrelax.from_sympy(
                0, [body <= 0], bounds=dict.fromkeys(sympy.symbols("x y z"), (None, None))
            )
        steps, point = with_factors(problem), rng.integers(-3, 4, 3).astype(float)
        row, lifted = steps.problem.constraints[0], steps.reduce(point).tolist()
        assert len(lifted) > 3 and all(
            abs(r.body.evaluate(lifted) - r.lower) < 1e-6 for r in steps.problem.constraints[1:]
        )
        assert row.body.evaluate(lifted) - row.upper == pytest.approx(
            float(body.subs(dict(zip("xyz", point, strict=True))))
        )


def test_a_product_of_positive_factors_is_positive(only):
    only()
    result = polyrelax.solve(polyrelax.loads("var x, y; minimize (1 + (x - y)^2)*(2 + (x*y - 7)^4)"))
    assert 2 - 1e-9 <= result.bound <= 2


@pytest.mark.parametrize("seed", range(4))
def test_the_written_form_alone_bounds_a_product_of_long_sums(seed):
    rng = np.random.default_rng(seed)
    sums = (" + ".join(f"{rng.integers(-3, 4)}*k[{i}]" for i in range(1, 7)) for _ in range(3))
    problem = polyrelax.loads(
        f"var k[1..6] integer in [0, 2]; minimize {'*'.join(f'({own} + 1)' for own in sums)}"
    )
    optimum = enumerated_optimum(problem)
    assert optimum - 0.01 * abs(optimum) <= bound_alone(problem, "written form", work=1.0) <= optimum


def lifted(monomials, point):
    return np.array([math.prod(point[v] for v in monomial) for monomial in monomials])


@pytest.mark.parametrize("seed", range(8))
def test_cuts_on_whole_monomials_hold_on_the_box_and_cut_off_a_wrong_lift(seed):
    rng = np.random.default_rng(seed)
    drawn = (rng.choice(5, rng.integers(2, 5), replace=bool(seed % 2)).tolist() for _ in range(14))
    monomials = [*((v,) for v in range(5)), *(tuple(sorted(own)) for own in drawn)]
    box = Box(*np.sort(rng.uniform(-3, 3, (2, 5)), axis=0)) if seed % 2 else Box(np.zeros(5), np.ones(5))
    wrong = lifted(monomials, box.flat_point()) + rng.normal(0, 0.3, 19) * (np.arange(19) > 4)
    families = [Hulls(monomials, box).separate(wrong, 20, rng, Deadline())]
    families += [] if seed % 2 else [Flowers(monomials, box).separate(wrong, 20, Deadline())]
    points = [*itertools.product(*zip(*box, strict=True)), *rng.uniform(*box, (200, 5))]
    for cuts in families:
        assert cuts.count and (cuts.values(np.arange(1, 20), wrong) < 0).all()
        assert min(cuts.values(np.arange(1, 20), lifted(monomials, point)).min() for point in points) >= 0


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var a, b, c, d, e in [0, 1]; minimize a*b*c*d - a*b*c*e + c*d*e - c*d - a*b*e + a*b + c", 0),
        ("var x in [0, 1]; var y in [1, 2]; minimize y*x*(1 - x)^2", 0),
    ],
    ids=["flowers", "products of bounds"],
)
def test_the_lp_tree_with_those_cuts_is_a_bound(text, optimum):
    problem = polyrelax.loads(text)
    assert scip_optimum(problem) == pytest.approx(optimum, abs=1e-5)
    assert optimum - 1e-3 <= bound_alone(problem, "lp tree", optimum + 0.01) <= optimum


@pytest.mark.parametrize("seed", range(30))
def test_a_lattice_holds_the_solutions_in_a_cube_and_no_others(seed):
    rng = np.random.default_rng(seed)
    rows, sides = (
        rng.integers(-4, 5, (1 + seed % 2, 3)) * rng.integers(1, 3),
        rng.integers(-4, 5, 1 + seed % 2),
    )
    lattice = solutions_of(
        [({(k,): c for k, c in enumerate(r)}, s) for r, s in zip(rows.tolist(), sides.tolist(), strict=True)]
    )
    cube = np.array(list(itertools.product(range(-12, 13), repeat=3)))
    solutions = cube[(cube @ rows.T == sides).all(axis=1)]
    if lattice is None:
        assert not len(solutions)
        return
    basis = np.array(lattice.basis).T
    steps = np.rint(np.linalg.lstsq(basis, (solutions - lattice.origin).T)[0])
    assert (rows @ lattice.origin == sides).all() and not (rows @ basis).any()
    assert (basis @ steps == (solutions - lattice.origin).T).all()


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var a, b, c integer; subject to a + b == 2*c; a - b == 1", math.inf),
        ("var s[1..3] spin; var k integer; subject to s[1] + s[2]*s[3] + 2*k == 1", math.inf),
        ("var a, b integer; subject to 4*a^2 + 6*a*b == 7", math.inf),
        # The solutions are (17, -12) plus multiples of (141, -100).
        ("var a, b integer; minimize a^2 + b^2; subject to 100*a + 141*b == 8", 433),
    ],
)
def test_the_lattice_alone_decides(text, optimum):
    assert optimum * (1 - 1e-4) <= bound_alone(polyrelax.loads(text), "lattice", work=1.0) <= optimum


@pytest.mark.parametrize(
    ("text", "optimum"),
    [
        ("var x, y, z >= 0; minimize x*y + y*z + x*z + 5; subject to x*y*z >= 8", 17),
        ("var x, y >= 0; minimize x^2 + 16*y; subject to x*y == 1", 12),
        ("var x in [0, 1]; var y >= 0; minimize x^2 + 16*y; subject to x*y == 1", 17),
        ("var x, y, t >= 0; minimize t; subject to x*y*t >= 1; x^2 + y^2 <= 8", Fraction(1, 4)),
    ],
)
def test_the_means_alone_bound_a_geometric_program(text, optimum):
    assert optimum * (1 - 1e-6) <= bound_alone(polyrelax.loads(text), "am-gm") <= optimum


def test_a_monomial_that_may_be_zero_is_no_divisor():
    """With y > 0 the rows would need x >= 1, but the origin satisfies them."""
    problem = polyrelax.loads("var x, y >= 0; minimize x + x^2; subject to y <= x*y")
    assert bound_alone(problem, "am-gm") <= 0
