import math

import numpy as np
import pytest
import sympy

import polyrelax
from polyrelax.model import intervals
from polyrelax.model.check import check_point
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.numeric import NumericProblem
from tests.helpers import random_problem, seeds


def box(lower, upper):
    return Box(np.array([lower], float), np.array([upper], float))


@pytest.mark.parametrize("seed", seeds(2, 6))
def test_values_and_derivatives_match_sympy(seed):
    problem, _ = random_problem(seed, size=4, degree=6)
    numeric, symbols = NumericProblem(problem), sympy.symbols("a:d")
    rows = sympy.Matrix([polynomial.evaluate(symbols) for polynomial in problem.polynomials()])
    point, weights = np.array([0.5, 0.0, -1.25, 2.0]), np.array([2.0, -1.0, 3.0])
    at = dict(zip(symbols, point, strict=True))
    hessian = np.zeros((4, 4))
    hessian[numeric.hessian_pattern] = numeric.hessian_entries(point, weights)
    expected = np.array(sympy.hessian(rows.dot(weights), symbols).subs(at), float)
    assert numeric.values(point) == pytest.approx(np.array(rows.subs(at), float).ravel())
    assert numeric.jacobian(point) == pytest.approx(np.array(rows.jacobian(symbols).subs(at), float))
    assert hessian == pytest.approx(np.tril(expected))


def test_intervals_at_zero_and_infinity():
    assert np.ravel(intervals.product(box(0, math.inf), box(0, 0))).tolist() == [0, 0]
    assert np.ravel(intervals.product(box(0, math.inf), box(-2, 0))).tolist() == [-math.inf, 0]
    assert np.ravel(intervals.power(box(-2, 3), np.array([2]))).tolist() == [0, 9]
    assert np.ravel(intervals.power(box(-math.inf, -2), np.array([3]))).tolist() == [-math.inf, -8]
    assert np.ravel(intervals.quotient(box(1, 2), box(0, 4))).tolist() == [0.25, math.inf]
    assert np.ravel(intervals.quotient(box(0, 2), box(0, 4))).tolist() == [-math.inf, math.inf]
    assert np.isfinite(intervals.power(box(1e90, 1e91), np.array([8])).lower).all()


def test_a_violation_is_divided_by_the_largest_term():
    numeric = NumericProblem(
        polyrelax.loads("var x, y\nvar k integer\nsubject to\n1000*x - y <= 0\ny/1000 <= 0")
    )
    verdict = check_point(numeric, np.array([1.0, 999.0, 0.25]))
    assert verdict.constraint_violations == pytest.approx([1 / 1000, 0.999])
    assert verdict.variable_violations == pytest.approx([0, 0, 0.25])
    assert not check_point(numeric, np.array([math.nan, 0.0, 0.0])).is_feasible


def test_an_objective_whose_terms_cancel_is_evaluated_exactly():
    numeric = NumericProblem(polyrelax.loads("var x\nminimize (x - 1000)^6"))
    assert check_point(numeric, np.array([1000.5])).objective == 0.5**6


def test_samples_have_the_covariance_of_overlapping_blocks():
    chain = np.array([[1.0, 0.8], [0.8, 1.0]])
    spread = Distribution(
        np.arange(4.0), np.full(4, 4.0), [(np.array([0, 1]), chain), (np.array([1, 2]), chain)]
    )
    samples = spread.sample(np.random.default_rng(0), 20_000)
    expected = [[1, 0.8, 0.64, 0], [0.8, 1, 0.8, 0], [0.64, 0.8, 1, 0], [0, 0, 0, 4]]
    assert samples.mean(axis=0) == pytest.approx(np.arange(4.0), abs=0.05)
    assert np.cov(samples.T) == pytest.approx(np.array(expected), abs=0.12)
