"""The linear independence constraint qualification at a point."""

from __future__ import annotations

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.check import FEASIBILITY_TOLERANCE
from polyrelax.model.numeric import NumericProblem


def active_jacobian(numeric: NumericProblem, point: Floats) -> Floats:
    """Gradients of the active constraints and bounds. A discrete variable counts as one equation."""
    values, sides, box = numeric.values(point), numeric.sides, numeric.box
    slack = np.minimum(values - sides.lower, sides.upper - values)
    held = numeric.discrete | (np.minimum(point - box.lower, box.upper - point) <= FEASIBILITY_TOLERANCE)
    return np.vstack([numeric.jacobian(point)[slack <= FEASIBILITY_TOLERANCE], np.eye(numeric.size)[held]])


def satisfies_licq(numeric: NumericProblem, point: Floats) -> bool:
    jacobian = active_jacobian(numeric, point)
    return not len(jacobian) or int(np.linalg.matrix_rank(jacobian, rtol=1e-9)) == len(jacobian)
