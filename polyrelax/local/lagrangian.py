"""Rough local solves by a compiled augmented Lagrangian.

They cost a small part of a Newton solve. Their rows give way at first, so that items in a packing can pass
through each other.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from polyrelax import kernels
from polyrelax.local.lagrangian_kernels import minimize
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.numeric import NumericProblem

_ROUNDS, _STEPS = 14, 150
MOST_STEPS = _ROUNDS * _STEPS
# Of a row, divided by the length of its coefficients.
_NEARLY_HELD = 2e-5


class RoughPoint(NamedTuple):
    """`value` is the objective, with the price of what the rows still miss."""

    point: Floats
    value: float
    is_nearly_feasible: bool


class RoughSolver:
    def __init__(self, numeric: NumericProblem) -> None:
        self._numeric, table = numeric, numeric.monomials
        squares = sum_by(numeric.term_row, numeric.term_coefficient**2, numeric.row_count)
        self._sizes = np.sqrt(np.where(squares > 0, squares, 1.0))
        degrees = table.degrees
        self._model = (
            *numeric.box.copy(),
            np.append(0, np.cumsum(degrees)),
            np.repeat(table.variable, table.exponent).astype(np.uint32),
            np.searchsorted(numeric.term_row, np.arange(numeric.row_count + 1)),
            numeric.term_monomial.astype(np.uint32),
            numeric.term_coefficient / self._sizes[numeric.term_row],
            *(side / self._sizes for side in numeric.sides),
        )
        self._step_work = costs.lagrangian_step(len(numeric.term_row), int(degrees.sum()), numeric.size)

    def run(self, start: Floats, penalty: float, cutoff: float, deadline: Deadline) -> RoughPoint:
        """Gives up once the value is clearly above the cutoff."""
        numeric, sizes = self._numeric, self._sizes
        point, multipliers, miss = numeric.box.clip(start), np.zeros(numeric.row_count), np.inf
        kernels.expect(MOST_STEPS * self._step_work)
        for turn in range(_ROUNDS):
            tolerance = max(1e-3 * 0.4**turn, 1e-6)
            arguments: Any = (point, *self._model, multipliers, penalty, tolerance, _STEPS)
            steps = minimize(*arguments)
            deadline.spend(steps * self._step_work + 2 * costs.evaluation(len(numeric.term_row)))
            misses = numeric.excess(values := numeric.values(point)) / sizes
            price = float(sizes[0] * np.abs(multipliers) @ misses)
            before, miss = miss, float(misses.max())
            is_beaten = miss < 100 * _NEARLY_HELD and values[0] - price > cutoff
            if not miss > _NEARLY_HELD or is_beaten or deadline.expired:
                break
            penalty *= 4 if miss > 0.25 * before else 1
        return RoughPoint(point, float(values[0]) + price, miss <= 100 * _NEARLY_HELD)
