"""The Newton matrix [H J'; J -D] of a model on its free variables, factored by QDLDL."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

from polyrelax.conic.fill import factoring_operations
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Mask, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem

# Keeps the pivots away from zero. Iterative refinement takes it out again.
_REGULARIZATION = 1e-9
_REFINEMENTS = 3


def factoring_cost(numeric: NumericProblem) -> float:
    """Operations to factor the matrix, with every variable free."""
    (rows, columns), (first, second) = numeric.jacobian_pattern, numeric.hessian_pattern
    first = np.concatenate([first, rows[rows > 0] + numeric.size - 1])
    second, order = np.concatenate([second, columns[rows > 0]]), numeric.size + numeric.row_count - 1
    return factoring_operations(
        sparse.csr_array((np.ones(len(first)), (first, second)), shape=(order, order))
    )


class NewtonSystem:
    """`rows` are the constraints that hold a free variable. The pattern is ordered only once."""

    def __init__(self, numeric: NumericProblem, is_free: Mask) -> None:
        (rows, columns), (first, second) = numeric.jacobian_pattern, numeric.hessian_pattern
        self.free, self.rows = np.flatnonzero(is_free), np.unique(rows[is_free[columns] & (rows > 0)])
        place, size = np.cumsum(is_free) - 1, len(self.free)
        self._all_rows, self._is_live, self._row_count = rows, is_free[columns], numeric.row_count
        self._in_rows = np.flatnonzero(self._is_live & (rows > 0))
        self._in_objective = np.flatnonzero(self._is_live & (rows == 0))
        self._row, self._column = (
            np.searchsorted(self.rows, rows[self._in_rows]),
            place[columns[self._in_rows]],
        )
        self._objective_column = place[columns[self._in_objective]]
        self._curved = np.flatnonzero(is_free[first] & is_free[second])
        order = size + len(self.rows)
        upper = np.concatenate([place[second[self._curved]], self._column, np.arange(order)])
        right = np.concatenate([place[first[self._curved]], size + self._row, np.arange(order)])
        codes, self._entry = np.unique(right * order + upper, return_inverse=True)
        starts = np.searchsorted(codes // order, np.arange(order + 1))
        self._matrix: Any = sparse.csc_matrix(
            (np.zeros(len(codes)), codes % order, starts), shape=(order, order)
        )
        self._mirror, self._diagonal = self._matrix.T, self._entry[-order:]
        self._solver: Any = None
        self._shift, self._work = 0.0, 0.0
        self._evaluations = 3 * costs.evaluation(len(numeric.term_row))

    def largest_slopes(self, entries: Floats) -> Floats:
        slopes = np.zeros(self._row_count)
        np.maximum.at(slopes, self._all_rows, np.abs(entries) * self._is_live)
        return slopes

    def derivatives(self, entries: Floats, scales: Floats) -> tuple[Floats, Floats]:
        """The objective's gradient, and the entries of the scaled rows' Jacobian."""
        gradient = sum_by(self._objective_column, entries[self._in_objective], len(self.free))
        return gradient, entries[self._in_rows] * scales[self._row]

    def transposed(self, jacobian: Floats, multipliers: Floats) -> Floats:
        return sum_by(self._column, jacobian * multipliers[self._row], len(self.free))

    def factor(
        self, hessian: Floats, jacobian: Floats, diagonal: Floats, expects_shift: bool, deadline: Deadline
    ) -> bool:
        """Shifts H until the matrix has as many positive pivots as variables, as it has at a minimizer."""
        data, size, last = self._matrix.data, len(self.free), self._shift
        base = sum_by(self._entry, np.concatenate([hessian[self._curved], jacobian, diagonal]), len(data))
        shift = last / 3 if expects_shift and last > 3 * _REGULARIZATION else 0.0
        deadline.spend(self._evaluations)
        while shift < 1e20 and np.isfinite(base).all() and not deadline.expired:
            data[:] = base
            data[self._diagonal[:size]] += shift + _REGULARIZATION
            data[self._diagonal[size:]] -= _REGULARIZATION
            positive = self._positive_pivots()
            deadline.spend(self._work)
            if positive == size:
                data[self._diagonal[size:]] += _REGULARIZATION
                self._shift = shift
                return True
            shift = (
                shift * (8 if last else 100) if shift else max(last / 3, _REGULARIZATION) if last else 1e-4
            )
        return False

    def _positive_pivots(self) -> int:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):
            return -1
        lower, pivots, _ = self._solver.factors()
        if not self._work:
            counts = np.diff(lower.indptr).astype(float)
            self._work = costs.newton_step(len(pivots), lower.nnz + self._matrix.nnz, float(counts @ counts))
        return int(np.count_nonzero(pivots > 0))

    def solve(self, target: Floats) -> Floats:
        solved: Floats = self._solver.solve(target)
        diagonal, last = self._matrix.data[self._diagonal], np.inf
        for _ in range(_REFINEMENTS):
            residual = target - (self._matrix @ solved + self._mirror @ solved - diagonal * solved)
            error = np.abs(residual).max()
            if not 1e-10 * np.abs(target).max() < error < 0.5 * last:
                break
            solved, last = solved + self._solver.solve(residual), error
        return solved
