"""The linear independence constraint qualification at a point."""

from __future__ import annotations

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.check import active_tolerances
from polyrelax.model.numeric import NumericProblem


def active_jacobian(numeric: NumericProblem, point: Floats) -> Floats:
    """Gradients of the active constraints and bounds. A discrete variable counts as one equation."""
    values, sides, box = numeric.values(point), numeric.sides, numeric.box
    own, ends = np.concatenate([values[1:], point]), sides.take(slice(1, None)).join(box)
    is_active = np.minimum(own - ends.lower, ends.upper - own) <= active_tolerances(numeric, point)
    is_active[numeric.row_count - 1 :] |= numeric.discrete
    return np.vstack([numeric.jacobian(point)[1:], np.eye(numeric.size)])[is_active]


def satisfies_licq(numeric: NumericProblem, point: Floats) -> bool:
    jacobian = active_jacobian(numeric, point)
    return not len(jacobian) or int(np.linalg.matrix_rank(jacobian, rtol=1e-9)) == len(jacobian)
