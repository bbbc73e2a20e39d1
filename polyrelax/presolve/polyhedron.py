"""Bounds for variables that only the linear constraints together confine."""

from __future__ import annotations

import numpy as np

from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_MOST_SIDES = 400


def enclose_polyhedron(numeric: NumericProblem, box: Box, deadline: Deadline) -> Box:
    """Maximizes and minimizes each variable that lacks a bound.

    A safe bound needs a box to begin with, so a wider one is assumed. If the bounds proved within it lie
    strictly inside it, and give way more slowly than it as it grows, the polyhedron has no point outside.
    """
    curved = np.array([len(monomial) > 1 for monomial in numeric.monomial_list], bool)
    rows = np.setdiff1d(np.arange(1, numeric.row_count), numeric.term_row[curved[numeric.term_monomial]])
    if box.is_finite or len(rows) < 2:
        return box
    matrix = numeric.sparse_jacobian(np.zeros(numeric.size))[rows]
    matrix.eliminate_zeros()
    sides = [
        (end, index) for index in np.unique(matrix.indices) for end in (0, 1) if np.isinf(box[end][index])
    ]
    if not 0 < len(sides) <= _MOST_SIDES:
        return box

    from polyrelax.conic.backends.highs import LinearSolver

    solver = LinearSolver(matrix, numeric.sides.take(rows), box, np.zeros(numeric.size))
    costs = [(1 - 2 * end) * (np.arange(numeric.size) == index).astype(float) for end, index in sides]
    assumed, tighter = box.copy(), box.copy()
    for (end, index), cost in zip(sides, costs, strict=True):
        if deadline.expired:
            return box
        solver.set_cost(cost, keeps_point=True)
        if (primal := solver.solve(deadline).primal) is not None:
            assumed[end][index] = primal[index] + (2 * end - 1) * (1 + abs(primal[index]))
    pace = np.where((assumed.lower != box.lower) | (assumed.upper != box.upper), 1 + assumed.width, 0.0)
    pace = np.where(np.isfinite(pace), pace, 1.0)
    for (end, index), cost in zip(sides, costs, strict=True):
        if np.isfinite(assumed[end][index]):
            solver.set_cost(cost, keeps_point=True)
            answer = solver.solve(deadline, assumed=assumed)
            if not (answer.is_safe and (1 - 2 * end) * assumed[end][index] < answer.bound < np.inf):
                return box
            assert answer.reduced is not None and answer.dual is not None
            pushed = np.where(answer.reduced > 0, np.isinf(box.lower), np.isinf(box.upper))
            residual = np.abs(answer.reduced) * pushed + 1e-14 * (abs(matrix).T @ np.abs(answer.dual))
            if not residual @ pace < 0.5 * pace[index]:
                return box
            tighter[end][index] = (1 - 2 * end) * answer.bound
    return tighter
