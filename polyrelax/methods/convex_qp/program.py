"""A model as a convex quadratic program, and the dual form in which its nodes are solved."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyrelax.conic.sparse_rows import SparseRows
from polyrelax.methods.convex_qp.curvature import convexifying_diagonal, proved_curvature
from polyrelax.model.arrays import EPSILON, Floats, Mask, Matrix
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

# The weight of a proximal term, against the curvature that the objective has elsewhere.
_PROXIMAL = 1e-5
_LARGEST_END = 1e12


class Program(NamedTuple):
    """Minimizes offset + cost'x + x'Hx / 2, where H - diag(curvature) is proved semidefinite.

    Its activities are the variables and then the rows, Cx. With G = H + diag(proximal), `response` is
    C G⁻¹ C'. The activities are unconstrained + response (multipliers + proximal * centre).
    """

    hessian: Matrix
    cost: Floats
    offset: float
    curvature: Floats
    rows: SparseRows
    is_integer: Mask
    proximal: Floats
    response: Matrix
    unconstrained: Floats


def _arrays(numeric: NumericProblem) -> tuple[Matrix, Matrix]:
    """The Hessian, and the linear part of the objective and of each row."""
    origin, weights = np.zeros(numeric.size), np.zeros(numeric.row_count)
    weights[0] = 1.0
    lower = np.zeros((numeric.size, numeric.size))
    lower[numeric.hessian_pattern] = numeric.hessian_entries(origin, weights)
    return lower + np.tril(lower, -1).T, numeric.jacobian(origin)


def _proximal(hessian: Matrix, cost: Floats, curvature: Floats, box: Box) -> Floats:
    """Weights that make the Hessian safely invertible. They steer the solver, and enter no bound."""
    diagonal = np.diag(hessian)
    width = np.where((box.width > 0) & np.isfinite(box.width), box.width, 1.0)
    typical = np.median((diagonal * width**2 + np.abs(cost) * width)[diagonal > 0])
    own = np.where(curvature > 1e-2 * _PROXIMAL * diagonal, 0.0, diagonal)
    return np.asarray(_PROXIMAL * np.where(diagonal > 0, own, typical / width**2))


def convex_program(numeric: NumericProblem, box: Box) -> tuple[Program, Box] | None:
    """With the limits of its activities. None unless it is convex, strictly so where a range is endless."""
    hessian, linear = _arrays(numeric)
    cost, rows, offset = linear[0], linear[1:], numeric.offset
    is_curved = hessian.any(axis=0)
    is_binary = is_curved & numeric.discrete & (box.lower >= 0) & (box.upper <= 1)
    is_used, near_zero = is_curved | linear.any(axis=0), box.clip(np.zeros(numeric.size))
    box = Box(np.where(is_used, box.lower, near_zero), np.where(is_used, box.upper, near_zero))
    is_endless, curved = np.isinf(box.width), np.ix_(is_curved, is_curved)
    ends = np.abs(np.concatenate(box))
    if (np.diag(hessian)[is_curved & ~is_binary] <= 0).any() or (ends[ends < np.inf] > _LARGEST_END).any():
        return None
    curvature = np.zeros(numeric.size)
    try:
        if is_binary.any():
            added = np.zeros(numeric.size)
            added[is_binary] = convexifying_diagonal(hessian[curved], is_binary[is_curved])
            # u (x² - x) / 2 is zero at 0 and 1, but the new coefficients are rounded.
            sizes = (np.abs(added) + np.abs(cost) + np.abs(np.diag(hessian)))[is_binary]
            offset -= 4 * EPSILON * float(sizes.sum() + abs(offset))
            hessian, cost = hessian + np.diag(added), cost - added / 2
        if not (np.diag(hessian)[is_curved] > 0).all():
            return None
        curvature[is_curved] = proved_curvature(hessian[curved], is_endless[is_curved])
        proximal = _proximal(hessian, cost, curvature, box)
        inverse_factor = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(proximal)))
    except np.linalg.LinAlgError:
        return None
    # Powers of two round nothing.
    scale = 2.0 ** -np.frexp(np.abs(rows).max(axis=1, initial=0.0))[1]
    rows = rows * scale[:, None]
    half = np.vstack([inverse_factor.T, rows @ inverse_factor.T])
    response = half @ half.T
    if not (np.isfinite(curvature).all() and np.isfinite(response).all() and all(curvature[is_endless] > 0)):
        return None
    program = Program(
        hessian,
        cost.copy(),
        offset,
        curvature,
        SparseRows.of(sparse.csr_array(rows)),
        numeric.discrete,
        proximal,
        response,
        -response[:, : numeric.size] @ cost,
    )
    limits = (np.append(own, sides[1:] * scale) for own, sides in zip(box, numeric.sides, strict=True))
    return program, Box(*limits)
