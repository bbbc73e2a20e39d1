"""Moves a nearly feasible point onto its rows, by Gauss-Newton steps of least norm."""

from __future__ import annotations

import numpy as np
import qdldl
from scipy import sparse

from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.check import shortfalls, strict_tolerances
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_STEPS = 30
_LARGEST_DENSE = 20_000
# A point that leans on the tolerance would prune nodes by a value that no feasible point has.
_AIM = 0.003


def repaired(
    numeric: NumericProblem, point: Floats, box: Box, deadline: Deadline, aim: float = _AIM
) -> tuple[Floats, float]:
    """The best point that is reached, and its worst miss as a multiple of the strict tolerance."""
    held, is_free = numeric.sides.lower == numeric.sides.upper, ~numeric.discrete & (box.lower < box.upper)
    best, least, stalls = point, np.inf, 0
    for _ in range(_STEPS):
        tolerances = strict_tolerances(numeric, point)
        lacks = shortfalls(numeric, point, tolerances)
        if not np.isfinite(strain := float(np.abs(lacks / tolerances).max())):
            break
        stalls += strain > 0.7 * least
        if strain < least:
            best, least = point, strain
        is_late = deadline.expired and (least <= 1 or stalls)
        if least <= aim or stalls > (1 if least <= 1 else 4) or not is_free.any() or is_late:
            break
        held |= lacks != 0
        step = np.zeros(numeric.size)
        step[is_free] = _least_step(numeric, point, np.flatnonzero(held), np.flatnonzero(is_free), lacks)
        deadline.spend(4 * costs.check(len(numeric.term_row)))
        moved = box.clip(point + step)
        is_free &= moved == point + step
        point = moved
    return best, least


def _least_step(
    numeric: NumericProblem, point: Floats, rows: Indices, columns: Indices, lacks: Floats
) -> Floats:
    jacobian = numeric.sparse_jacobian(point)
    # Each variable moves in proportion to its size, so that a tiny one keeps its digits.
    sizes = np.abs(point[columns]) + 1e-6 * (np.abs(point[columns]).max() or 1.0)
    matrix = jacobian[rows][:, columns] @ sparse.diags_array(sizes)
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    weights = np.where(norms > 0, 1 / np.maximum(norms, 1e-300), 0.0)
    matrix, target = sparse.diags_array(weights) @ matrix, weights * lacks[rows]
    if not (np.isfinite(matrix.data).all() and np.isfinite(target).all()):
        return np.zeros(len(columns))
    if len(rows) * len(columns) <= _LARGEST_DENSE:
        return np.asarray(sizes * np.linalg.lstsq(matrix.toarray(), target, 1e-13)[0])
    blocks = [[sparse.eye_array(len(columns)), matrix.T], [None, -1e-12 * sparse.eye_array(len(rows))]]
    try:
        solver = qdldl.Solver(sparse.csc_matrix(sparse.block_array(blocks)), upper=True)
    except (RuntimeError, ValueError):
        return np.zeros(len(columns))
    step = np.zeros(len(columns))
    for _ in range(3):
        step += solver.solve(np.append(np.zeros(len(columns)), target - matrix @ step))[: len(columns)]
    return np.asarray(sizes * step)
