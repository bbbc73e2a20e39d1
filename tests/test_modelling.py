"""`Model`, against NumPy on the same formulas."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import polyrelax
from polyrelax import Model, ModelError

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
        assert model.problem.objective.terms == pytest.approx(
            polyrelax.from_matrices(matrix, linear).objective.terms
        )
    assert model.problem.is_rounded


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
