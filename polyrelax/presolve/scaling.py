"""Brings a problem near the origin and near unit size."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Number, Polynomial, exact, powers
from polyrelax.model.problem import Constraint, Problem
from polyrelax.presolve.frames import Frame, Substitution, affordable, rational
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.presolve.sizes import balancing_scales, power_of_two, typical_sizes

# A centre counts as far once it is this many times the size of the features around it.
_FAR = 12.0


def _normalized(constraint: Constraint) -> Constraint:
    """Divides a row by a power of two, which rounds nothing."""
    largest = max((abs(float(c)) for c in constraint.body.terms.values()), default=1.0)
    if 1 / 8 <= largest <= 8 or not largest:
        return constraint
    factor = rational(2.0 ** -round(math.log2(largest)))
    return Constraint(
        constraint.body.scaled(factor), constraint.lower * factor, constraint.upper * factor, constraint.name
    )


def reframe(problem: Problem, frame: Frame) -> Reformulation:
    """The problem in t, with rows of unit size. Discrete variables may only be shifted, by whole numbers."""
    substituted = Substitution(frame)

    def kept(end: Number) -> Number:
        return end if math.isinf(end) else exact(end)

    def mapped(end: Number, index: int) -> Number:
        shift, scale = substituted.shift[index], substituted.scale[index]
        return end if math.isinf(end) else Fraction(exact(end) - shift) / scale

    variables = tuple(
        replace(old, lower=mapped(old.lower, index), upper=mapped(old.upper, index))
        if index in substituted.moved
        else old
        for index, old in enumerate(problem.variables)
    )
    constraints = tuple(
        _normalized(Constraint(substituted(old.body), kept(old.lower), kept(old.upper), old.name))
        for old in problem.constraints
    )
    objective = substituted(problem.objective)
    moved = replace(problem, variables=variables, objective=objective, constraints=constraints, start={})
    return Reformulation(moved, frame.restore, frame.reduce)


def _movable(numeric: NumericProblem, shift: Floats) -> Floats:
    two_valued = np.array([variable.is_two_valued for variable in numeric.problem.variables], bool)
    return np.where(two_valued, 0.0, np.where(numeric.discrete, np.rint(shift), shift))


def _depressing_shift(numeric: NumericProblem) -> Floats:
    """For each variable, the shift that removes the second term under its highest power."""
    shift, highest = np.zeros(numeric.size), [(1, 0)] * numeric.size
    for polynomial in numeric.problem.polynomials():
        for monomial, leading in polynomial.terms.items():
            for variable, exponent in powers(monomial) if len(monomial) > 1 else ():
                if exponent > 1 and (exponent, len(monomial)) > highest[variable]:
                    highest[variable] = exponent, len(monomial)
                    at = monomial.index(variable)
                    second = polynomial.terms.get(monomial[:at] + monomial[at + 1 :], 0)
                    shift[variable] = -second / (exponent * leading)
    return numeric.box.clip(shift)


def far_centre(numeric: NumericProblem, point: Floats | None) -> Floats:
    """Where to move the origin of each wide variable whose features lie far out, as in (x - 1000)^4.

    The candidates are what the leading coefficients suggest, and `point`, a local solution.
    """
    wide, centre = numeric.box.width > _FAR, np.zeros(numeric.size)
    if not wide.any():
        return centre
    for candidate in (_depressing_shift(numeric), *([] if point is None else [point])):
        shift = _movable(numeric, np.where(wide & (np.abs(candidate) < 1e12), candidate, 0.0))
        if not shift.any() or not affordable(numeric, shift):
            continue
        moved = reframe(numeric.problem, Frame(shift, np.ones(numeric.size))).problem
        if 2 * moved.term_count < numeric.problem.term_count:
            return shift
        # At a minimizer the slope is nearly zero, which says nothing about sizes.
        curved = Polynomial({m: c for m, c in moved.objective.terms.items() if len(m) > 1})
        around = NumericProblem(replace(moved, objective=curved))
        sizes = balancing_scales(around, np.ones(numeric.size), np.where(wide, 0.02, 1.0))
        centre = np.where(np.abs(shift) > _FAR * sizes, shift, 0.0)
    return centre


def scale_problem(numeric: NumericProblem, centre: Floats | None = None) -> Reformulation:
    """Moves the origin to `centre`, or into a box that lies far from it, and scales by powers of two."""
    lower, upper = numeric.box
    nearest = numeric.box.clip(np.zeros(numeric.size))
    far = np.abs(nearest) > np.where(np.isfinite(upper - lower), 2 * (upper - lower), 16.0)
    shift = np.where(far, nearest, 0.0)
    shift = _movable(numeric, shift if centre is None else np.where(centre != 0, centre, shift))
    steps = Reformulation(numeric.problem)
    if shift.any() and affordable(numeric, shift):
        steps = reframe(numeric.problem, Frame(shift, np.ones(numeric.size)))
        numeric = NumericProblem(steps.problem)
    scale = power_of_two(typical_sizes(numeric))
    scale[numeric.discrete | ((scale >= 1 / 2) & (scale <= 4))] = 1.0
    return steps.then(reframe(steps.problem, Frame(np.zeros(numeric.size), scale)))
