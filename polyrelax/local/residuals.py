"""Levenberg-Marquardt steps onto the constraints, for large systems and those with extra equations."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyrelax.conic.engines.arrow import Arrow
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

_MOST_STEPS = 200
# It gives up when this many steps have not halved the sum of squares.
_PATIENCE = 8


class ResidualSolver:
    def __init__(self, numeric: NumericProblem) -> None:
        self._numeric = numeric
        rows, columns = numeric.jacobian_pattern
        starts = np.searchsorted(rows, np.arange(numeric.row_count + 1))
        self._jacobian: Any = sparse.csr_array(
            (np.ones(len(rows)), columns, starts), (numeric.row_count, numeric.size)
        )
        self._arrow = Arrow(self._jacobian)

    def _misses(self, point: Floats) -> Floats:
        values = self._numeric.values(point)
        return values - self._numeric.sides.clip(values)

    def _factor(self, weights: Floats, damping: Floats) -> Callable[[Floats], Floats]:
        extra = sparse.coo_array(sparse.diags_array(damping))
        if self._arrow.fits:
            return self._arrow.factor(self._jacobian.data, weights, extra)
        normal = self._jacobian.T @ (sparse.diags_array(weights) @ self._jacobian) + extra
        return splu(sparse.csc_array(normal), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve

    def minimize(self, point: Floats, box: Box, deadline: Deadline) -> Floats:
        numeric, misses = self._numeric, self._misses(point)
        damping, errors = 1e-2, [float(misses @ misses)]
        while len(errors) < _MOST_STEPS and 1e-26 < errors[-1] < np.inf and not deadline.expired:
            if len(errors) > _PATIENCE and errors[-1] > 0.5 * errors[-1 - _PATIENCE]:
                break
            deadline.spend(2e-3 + 20 * costs.evaluation(len(numeric.term_row)))
            self._jacobian.data = numeric.jacobian_entries(point)
            slope = self._jacobian.T @ misses
            is_held = ((point <= box.lower) & (slope >= 0)) | ((point >= box.upper) & (slope <= 0))
            counted = ((misses != 0) | (numeric.sides.lower == numeric.sides.upper)).astype(float)
            try:
                step = self._factor(counted, np.where(is_held, 1e20, damping))(-slope)
            except (np.linalg.LinAlgError, RuntimeError):
                step = np.zeros(len(point))
            trial = box.clip(point + step)
            trial_misses = self._misses(trial)
            if trial_misses @ trial_misses < errors[-1]:
                point, misses, damping = trial, trial_misses, max(damping / 5, 1e-10)
            elif errors[-1] < 1e-18:
                break
            else:
                damping *= 10
            errors.append(float(misses @ misses))
        return point
