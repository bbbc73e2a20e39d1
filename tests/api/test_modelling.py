"""`Model`, against NumPy, against fractions, and against the language, on the same formulas."""

import math
import runpy
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import polyrelax
from polyrelax import Model, ModelError
from polyrelax.api.modelling.constants import exact_array
from polyrelax.model.precision import Rounded, error_of

GENERATOR = np.random.default_rng(0)
A, B, C = GENERATOR.normal(size=(2, 3)), GENERATOR.normal(size=(3, 3)), GENERATOR.normal(size=3)
NAMES = {"np": np, "polyrelax": polyrelax, "sparse": sparse, "Fraction": Fraction, "A": A, "B": B, "C": C}
FORMULAS = [
    "x @ B @ x + x[0] * x[1] * x[2] - polyrelax.sqrt(1 + x.sum())",
    "A @ x - 1",
    "sparse.csr_array(A) @ x",
    "sparse.csr_matrix(A) @ Y.T",
    "x @ sparse.csc_array(B) @ x",
    "A.dot(x) + C.dot(x) + np.array(x).sum() + np.sum([x, Y[0]]) - 0 * x[0]",
    "sparse.csr_matrix(A) * x + x * sparse.csr_matrix(A.T) + (sparse.csr_array(A) * x).sum()",
    "np.diff(Y, axis=0) + np.cumsum(Y, axis=0) + Y.sum((0, 1)) + Y.max(1, keepdims=True) + np.inner(x, C)",
    "Y @ x",
    "Y @ Y.T",
    "Y.T @ A",
    "C * Y / x + 2 / x - C",
    "(Y - x) ** 2 + x ** 1.5 + x ** -1 + x ** np.array([0, 1, 2])",
    "np.float64(2) * x[::-1] + Fraction(1, 3) * x[0]",
    "Y.sum(axis=0) + Y.prod(0) + np.sum(Y, axis=1)[0] + np.mean(Y)",
    "abs(x - 1.5).max() + np.min(Y, axis=1) + np.abs(Y[:, 0] - 2)",
    "polyrelax.maximum(x, 1.5, Y) + np.minimum(C, x)",
    "polyrelax.norm(x - C) + np.linalg.norm(Y, axis=1) + polyrelax.norm(x[0], 2) + np.linalg.norm(x - 2, 1)",
    "np.concatenate([x, C, Y.ravel()]) * np.hstack([Y[0], x, np.arange(6)])",
    "np.trace(np.outer(x, x) @ np.diag(x)) + np.diff(x) + np.cumsum(x)[1:] + np.dot(C, x)",
    "sum(C[i] * x[i] for i in range(3)) + sum(x) + np.array([x[0], x[1] * x[2]]) @ Y",
    "np.sqrt(np.square(x)) + np.hypot(x, C) + Y.reshape(3, 2)[[2, 0, 1], 1] + x[C > 0].sum()",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_expressions_follow_numpy(formula):
    model, x, matrix = Model(), GENERATOR.uniform(1, 2, 3), GENERATOR.uniform(1, 2, (2, 3))
    unknowns = {
        "x": model.var("x", 3, lower=x, upper=x),
        "Y": model.var("Y", (2, 3), lower=matrix, upper=matrix),
    }
    expected = np.asarray(eval(formula, NAMES | {"x": x, "Y": matrix}), float)
    expression = eval(formula, NAMES | unknowns)
    model.minimize(expression.sum())
    result = model.solve(method="local")
    assert result.value(expression) == pytest.approx(expected) and expression.shape == expected.shape
    assert result.objective == pytest.approx(expected.sum())


def test_a_large_quadratic_is_that_of_its_matrix():
    model, matrix, vector = Model(), GENERATOR.normal(size=(60, 60)), GENERATOR.normal(size=60)
    x = model.var("x", 60)
    for objective, linear in ((x @ matrix @ x, None), (x @ (matrix @ x + vector), vector)):
        model.minimize(objective)
        terms = {monomial: float(c) for monomial, c in model.problem.objective.terms.items()}
        assert terms == pytest.approx(polyrelax.from_matrices(matrix, linear).objective.terms)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("model_diff", 0),
        ("float_expansion_model", 50000.8 - 2**0.75),
        ("model_complex1", 3),
        ("model_cross1", 1),
        ("model_kron1", -4),
    ],
)
def test_scripts_reach_their_optimum(name, value):
    made = runpy.run_path(str(Path(__file__).parents[1] / "faults" / f"{name}.py")).values()
    (result,) = (item for item in made if isinstance(item, polyrelax.Result))
    assert result.status == "optimal" and result.objective == pytest.approx(value, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    "tenth",
    [
        *(0.1, np.float64(0.1), np.float32(0.1), np.float16(0.1), np.longdouble("0.1")),
        *(Decimal("0.1"), Decimal("1E-1"), Fraction(1, 10), np.complex64(0.1), 0.1 + 0j),
    ],
    ids=repr,
)
def test_a_number_is_what_it_prints_as(tenth):
    model, exact = Model(), Fraction(1, 10)
    x = model.var("x", 300, lower=[tenth, 0.1] * 150, upper=np.full(300, tenth))
    rows = [tenth * x[0], x[0] / (1 / exact), (x[:10] - x[:10] + x[0] * tenth).mean(), x[0] / tenth / 100]
    rows += [([[tenth, 0]] @ x[:2])[0], (np.diag(np.full(300, tenth)) @ x)[0], (np.full(300, tenth) * x)[0]]
    if np.asarray(tenth).dtype.char not in "eO":
        rows.append((sparse.coo_array(np.full((1, 1), tenth)) @ x[:1])[0])
    model.add([row <= tenth for row in rows])
    problem = model.problem
    assert all(v.lower == v.upper == exact for v in problem.variables) and not problem.is_rounded
    assert all(r.body.terms == {(0,): exact} and r.upper == exact for r in problem.constraints)
    assert not any(row.is_rounded for row in problem.constraints)


def test_long_numbers_mark_their_rows_and_only_shortened_ones_the_problem():
    model = Model()
    x = model.var("x", 2)
    model.add([x[0] * (1 / 3) <= 1, x[0] / 3 <= 1, [2**60 + 1, 0.5] @ x <= 10**30 + 1])
    third, exact, whole = model.problem.constraints
    assert third.body.terms == {(0,): Fraction("0.3333333333333333")} and third.is_rounded
    assert whole.body.terms[0,] == 2**60 + 1 and whole.upper == 10**30 + 1
    assert not (exact.is_rounded or whole.is_rounded or model.problem.is_rounded)
    model.minimize(math.prod([Fraction(2**200 + 1, 2**200)] * 30, start=x[0]))
    assert model.problem.is_rounded


@pytest.mark.parametrize("count", [2000, pytest.param(200_000, marks=pytest.mark.slow)])
def test_arrays_of_doubles_are_read_as_they_print(count):
    generator = np.random.default_rng(count)
    spread = generator.normal(size=count) * 10.0 ** generator.integers(-9, 18, count)
    edges = np.concatenate([2.0 ** np.arange(-30, 60), 10.0 ** np.arange(-9, 18)])
    short = [float(f"{value:.{k % 16}e}") for k, value in enumerate(spread)]
    dyadic = generator.integers(1, 2**53, count) / 2.0 ** generator.integers(1, 12, count)
    values = np.concatenate([spread, short, dyadic, edges, np.nextafter(edges, 0), np.nextafter(edges, 1e99)])
    for value, exact in zip(values.tolist(), exact_array(values), strict=True):
        printed = Decimal(repr(value)).normalize()
        is_long = len(printed.as_tuple().digits) >= 15 and not (value.is_integer() and abs(value) <= 2**53)
        assert exact == Fraction(printed) and (type(exact) is Rounded) == is_long


def exact_value(terms, point):
    return sum(c * math.prod(point[k] for k in monomial) for monomial, c in terms.items())


def written_value(written, point):
    return exact_value(written.terms, point) + sum(
        exact_value({monomial: c}, point) * math.prod(written_value(part, point) ** k for part, k in sums)
        for c, monomial, sums in written.products
    )


@pytest.mark.parametrize("data", ["decimals", "doubles", "whole", "float32", "spread"])
@pytest.mark.parametrize(
    ("formula", "is_written"),
    [
        ("x @ Q @ x", False),
        ("(c * x[::-1]) @ (S @ (x / 3))", False),
        ("(x * x[0]) @ Q @ (x * x[::-1])", False),
        ("x @ (Q @ x + c)", False),
        ("c @ (Q @ (S @ x - c))", False),
        ("(x - c) @ Q @ (x - c)", True),
        ("((Q[:3] @ x - c[:3]) ** 2).mean()", True),
        ("x @ (Q @ x + (x - c) ** 2)", True),
        ("((Q[:2] @ x) * (Q[2:4] @ x - 1))[1]", True),
    ],
)
def test_large_products_are_exact(formula, is_written, data):
    generator, model, size = np.random.default_rng(1), Model(), 46
    drawn = generator.normal(size=(size + 1, size))
    drawn = {
        "decimals": drawn.round(2),
        "doubles": drawn,
        "whole": (drawn * 1e15).astype(np.int64),
        "float32": drawn.astype(np.float32),
        "spread": drawn.round(1) * np.where(drawn > 2, 1e-110, 1),
    }[data]
    exact = np.array([[Fraction(str(value)) for value in row] for row in drawn])
    point = generator.integers(-9, 9, size).astype(object) * Fraction(1)
    given = {"Q": drawn[1:], "S": sparse.csc_array(drawn[1:]), "c": drawn[0], "x": model.var("x", size)}
    model.minimize(eval(formula, given))
    objective = model.problem.objective
    expected = eval(formula, {"Q": exact[1:], "S": exact[1:], "c": exact[0], "x": point})
    assert exact_value(objective.terms, point) == expected
    assert all(list(monomial) == sorted(monomial) for monomial in objective.terms)
    assert not is_written or written_value(objective.written, point) == expected
    if data != "spread":
        assert any(map(error_of, objective.terms.values())) == (data == "doubles")


@pytest.mark.parametrize("formula", ["(c * x) @ Q @ (x / c)", "(x - c) @ Q @ (x - c)", "c @ (Q @ (Q @ x))"])
def test_large_products_carry_the_errors_that_small_ones_do(formula, monkeypatch):
    matrix, errors = GENERATOR.normal(size=(47, 46)), []
    for _ in range(2):
        built = eval(formula, {"Q": matrix[1:], "c": matrix[0], "x": Model().var("x", 46)})
        errors.append({monomial: error_of(c) for monomial, c in built.entries.item().items()})
        for module in ("entries", "expressions"):
            monkeypatch.setattr(f"polyrelax.api.modelling.{module}.MANY_PAIRS", math.inf)
    assert errors[0] == pytest.approx(errors[1], rel=1e-6, abs=0)


def test_a_product_keeps_the_matrix_that_it_was_given():
    matrix, x = np.eye(50), Model().var("x", 50)
    image = matrix @ x
    matrix[:] = 7
    assert image[3].entries.item() == {(3,): 1}


def test_values_come_from_the_written_form():
    x = Model().var("x")
    assert polyrelax.sqrt((x - 1000.1) ** 6 + 4).evaluate({"x": 1000.1}) == 2
    assert ((x - 1000.1) ** 6).evaluate({"x": 1001.1}) == pytest.approx(1)


def test_complex_models_are_those_of_the_language():
    model = Model()
    v, w = model.var("v", kind="complex", start=1 - 2j), model.var("w", kind="complex")
    model.maximize((v * w.conj() / (0.1 + 0.5j)).real)
    model.add(abs(v) ** 2 <= 1, "size")
    model.add(v**2 + 1j * w == 0.3 - 0.2j, "link")
    model.add(w * w.conj() == 2, "circle")
    typed = polyrelax.loads(
        "var v, w complex\nmaximize re(v*conj(w)/(0.1 + 0.5j))\nsubject to\n"
        "  size: abs2(v) <= 1\n  link: v^2 + 1j*w == 0.3 - 0.2j\n  circle: w*conj(w) == 2\n"
    )
    built = model.problem
    assert (built.variables, built.objective) == (typed.variables, typed.objective)
    assert built.constraints == typed.constraints and built.start == {0: 1, 1: -2}


def test_complex_values_and_conditions():
    model, target = Model(), np.array([3 + 4j, -1j])
    z, is_tied = model.var("z", 2, kind="complex"), model.var("tied", kind="binary")
    model.add([abs(z.real) <= 9, abs(z.imag) <= 9])
    model.add(z == target, only_if=is_tied == 1)
    model.minimize(np.vdot(z, z) - 30 * is_tied)
    result = model.solve(workers=1)
    assert result.objective == pytest.approx(-4, abs=1e-4)
    assert result.value(z) == pytest.approx(target, abs=1e-5)
    assert result.value(abs(z[0])) == pytest.approx(5, abs=1e-5)


def test_a_hermitian_form_of_rounded_data_is_real():
    model, (real, imaginary) = Model(), GENERATOR.normal(size=(2, 3, 3))
    matrix, z = real + real.T + 1j * (imaginary - imaginary.T), model.var("z", 3, kind="complex")
    matrix[0, 1] *= 1 + 2**-51
    model.minimize(z.conj() @ matrix @ z)
    assert float(model.problem.objective.terms[0, 0]) == matrix[0, 0].real


def test_constraints_kinds_and_conditions():
    model = Model("plant")
    flow = model.var("flow", 2, lower=[2, 3], upper=8, kind="semicontinuous", start=4)
    is_open = model.var("open", 2, kind="binary")
    model.add(flow <= 0, name="shut", only_if=is_open == 0)
    model.add(np.ones((1, 2)) @ flow >= 1, name="demand")
    model.add([flow[0] <= 9, 0 <= flow[1]], name="spare")  # noqa: SIM300
    model.minimize([3, 1] @ flow + is_open.sum())
    names = [row.name for row in model.problem.constraints]
    assert (
        names[:5] == ["shut[0]", "shut[1]", "demand[0]", "spare[0]", "spare[1]"]
        and not model.problem.is_rounded
    )
    result = model.solve()
    assert result.status == "optimal" and result.variables == pytest.approx(
        {"flow[0]": 0, "flow[1]": 3, "open[0]": 0, "open[1]": 1}
    )
    assert polyrelax.solve(model.problem).objective == result.objective == pytest.approx(4)


@pytest.mark.parametrize(
    ("code", "words"),
    [
        ("0 <= x <= 1", "model.add(0 <= x)"),
        ("max(x[0], x[1])", "polyrelax.maximum"),
        ("x + np.ones(2)", "(3,) and (2,)"),
        ("A.T @ x", "(3, 2) and (3,)"),
        ("model.minimize(x)", "use .sum()"),
        ("np.exp(x)", "numpy.exp"),
        ("2 ** x", "exponent contains a variable"),
        ("x / (x - x)", "division by zero"),
        ("x * np.nan", "NaN"),
        ("x * np.inf", "inf can only be"),
        ("x * Decimal('NaN')", "NaN"),
        ("x * 10**101", "at most"),
        ("np.full((900, 3), np.nan) @ x", "NaN"),
        ("np.full((900, 3), np.inf) @ x", "inf can only be"),
        ("x + [[1, 2], [3]]", "rows differ"),
        ("x + None", "NoneType"),
        ("model.minimize(1j * x[0])", "objective must be real"),
        ("model.add(1j * x <= 1)", "inequality must be real"),
        ("polyrelax.sqrt(1j * x)", "must be real"),
        ("model.var('z', kind='complex', upper=1)", "no interval"),
        ("model.var('y', start=1j)", "must be real"),
        ("model.var('y', lower=0.2, upper=0.1)", "lower bound 0.2"),
        ("x + 'a'", "real numbers"),
        ("x + Model().var('y')", "different models"),
        ("model.var('x')", "already has"),
        ("model.var('y', 2, lower=[1, 2, 3])", "does not fit"),
        ("model.var('y', (2000, 2000))", "more than"),
        ("model.add(True)", "compares expressions"),
        ("model.add(x <= 1, only_if=x == 1)", "needs a binary"),
        ("Model().problem", "no variables"),
    ],
)
def test_mistakes_say_what_to_write(code, words):
    model = Model()
    with pytest.raises(ModelError) as caught:
        eval(code, globals() | {"model": model, "x": model.var("x", 3)})
    assert words in str(caught.value) and not model.problem.constraints and len(model.problem.variables) == 3
