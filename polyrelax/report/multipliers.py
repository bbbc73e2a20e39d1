"""Slacks, and Lagrange multipliers at a point."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import lsq_linear

from polyrelax.formats.points import read_point
from polyrelax.model.algebraic.form import plain_form
from polyrelax.model.arrays import Floats
from polyrelax.model.check import active_tolerances
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem

_LARGEST_DENSE = 1_000_000


def sensitivities_as_stated(problem: Problem, variables: Mapping[str, Any]) -> tuple[Floats, Floats] | None:
    """The multipliers of the rows, and the reduced costs of the variables. The user's come first in both."""
    plain = plain_form(problem)
    values = read_point(plain, variables)
    point = np.array([values.get(index, 0.0) for index in range(len(plain.variables))])
    with np.errstate(all="ignore"):
        found = slacks_and_multipliers(NumericProblem(plain), point)[1]
    return None if found is None else (found[: len(plain.constraints)], found[len(plain.constraints) :])


def slacks_and_multipliers(numeric: NumericProblem, point: Floats) -> tuple[Floats, Floats | None]:
    """The slacks of the rows; and the multipliers of the rows, followed by those of the variables' bounds.

    A multiplier is the rate at which the optimal value changes with the constraint's active side.
    They solve the stationarity equations by least squares, with the discrete variables held fixed.
    There are none if those equations have no solution.
    """
    values, sign = numeric.values(point), numeric.problem.sense.sign
    jacobian = numeric.sparse_jacobian(point)
    gradients = sparse.csr_array(sparse.vstack([jacobian[1:], sparse.eye_array(numeric.size)]))
    own = np.concatenate([values[1:], point])
    lower, upper = numeric.sides.take(slice(1, None)).join(numeric.box)
    is_held = np.concatenate([np.zeros(numeric.row_count - 1, bool), numeric.discrete])
    tolerance = active_tolerances(numeric, point)
    at_lower, at_upper = (own - lower <= tolerance) | is_held, (upper - own <= tolerance) | is_held
    slacks = np.where(at_lower | at_upper, 0.0, np.minimum(own - lower, upper - own))[: numeric.row_count - 1]
    multipliers, slope = np.zeros(len(own)), sign * jacobian[[0]].toarray().ravel()
    if len(active := np.flatnonzero(at_lower | at_upper)):
        matrix = gradients[active].T
        limits = np.where(at_upper[active], -np.inf, 0.0), np.where(at_lower[active], np.inf, 0.0)
        is_small = len(active) * numeric.size <= _LARGEST_DENSE
        fit = lsq_linear(
            matrix.toarray() if is_small else matrix,
            slope,
            limits,
            "bvls" if is_small else "trf",
            max_iter=100,
        )
        is_noise = np.abs(fit.x) * abs(matrix).sum(axis=0) < 1e-10 * np.abs(slope).max()
        multipliers[active] = np.where(is_noise, 0.0, fit.x)
    size = np.abs(numeric.term_coefficient[numeric.term_row == 0]).max(initial=0)
    is_stationary = np.abs(gradients.T @ multipliers - slope).max() <= 1e-4 * max(
        np.abs(slope).max(), size, 1e-9
    )
    return slacks, sign * multipliers + 0.0 if is_stationary else None
