"""Local refinement where a Newton matrix would fill in: an augmented Lagrangian, minimized by L-BFGS-B."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
from scipy import sparse

from polyrelax.conic.fill import factoring_operations
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_ROUNDS = 25
_STEPS = 400
_FAR = 1e12


def factoring_cost(numeric: NumericProblem) -> float:
    """Operations to factor the KKT matrix."""
    (rows, columns), (first, second) = numeric.jacobian_pattern, numeric.hessian_pattern
    first = np.concatenate([first, rows[rows > 0] + numeric.size - 1])
    second, order = np.concatenate([second, columns[rows > 0]]), numeric.size + numeric.row_count - 1
    return factoring_operations(
        sparse.csr_array((np.ones(len(first)), (first, second)), shape=(order, order))
    )


def minimize(numeric: NumericProblem, start: Floats, box: Box, weight: float, deadline: Deadline) -> Floats:
    rows, columns = numeric.jacobian_pattern
    multipliers, penalty, point = np.zeros(numeric.row_count), 10.0, start
    sizes = np.sqrt(
        np.maximum(sum_by(numeric.term_row, numeric.term_coefficient**2, numeric.row_count), 1e-300)
    )

    def pulls(values: Floats) -> Floats:
        shifted = values + multipliers * sizes / penalty
        return np.asarray(penalty * (shifted - numeric.sides.clip(shifted)) / sizes)

    def lagrangian(at: Floats) -> tuple[float, Floats]:
        deadline.spend(1e-4 + 3 * costs.evaluation(len(numeric.term_row)))
        forces = pulls(values := numeric.values(at))
        value, weights = weight * values[0] + forces @ forces / (2 * penalty), forces / sizes
        weights[0] = weight
        return float(value), sum_by(columns, weights[rows] * numeric.jacobian_entries(at), numeric.size)

    def watch(at: Floats) -> None:
        if deadline.expired or np.abs(at).max() > _FAR:
            raise StopIteration

    run: Any = scipy.optimize.minimize
    violation, options = (
        np.inf,
        {"maxiter": _STEPS * (1 if len(multipliers) > 1 else 10), "ftol": 1e-13, "gtol": 1e-8},
    )
    for _ in range(_ROUNDS):
        point = run(
            lagrangian,
            point,
            jac=True,
            method="L-BFGS-B",
            bounds=scipy.optimize.Bounds(*box),
            callback=watch,
            options=options,
        ).x
        multipliers = pulls(values := numeric.values(point))
        before, violation = violation, float((numeric.excess(values) / sizes).max())
        if not violation > 1e-8 or deadline.expired:
            break
        penalty *= 5 if violation > 0.25 * before else 1
    return point
