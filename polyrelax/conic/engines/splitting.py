"""A first-order method for one PSD matrix of bounded trace, under linear rows that come and go.

It is Douglas-Rachford splitting of

    minimize c'y  subject to  s = By,  lower <= s <= upper,  y = pack(V R V'),  R PSD,

between the cone with the sides, and the graph of B. One step costs a projection on the cone and a few
passes over B. The iterate w is primal less dual, so it can start another, similar program.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.conic.engines.projection import Projector
from polyrelax.conic.engines.splitting_kernels import Graph, RowState, reflect
from polyrelax.conic.program import packed_positions, triangle
from polyrelax.kernels import expect
from polyrelax.model.arrays import EPSILON, Floats, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box

# One step in this many has an eigendecomposition.
_REFRESH = 5
_LONG_ROW, _MOST_LONG_ROWS = 21, 400


@dataclass(frozen=True)
class Face:
    """Orthonormal columns that span the range of every feasible matrix, to within the angle `error`."""

    basis: Floats
    error: float


class Splitting:
    """The cost and the rows should be of unit size, and the trace of a feasible matrix at most its order."""

    def __init__(self, order: int, cost: Floats, face: Face | None, start: Floats) -> None:
        self._order, self._cost, self._face = order, cost, face
        rows, columns, self._weights = triangle(order)
        self._flat, self._positions = rows * order + columns, packed_positions(order)
        self._projector = Projector(face.basis if face else None)
        self.iterate, self.packed = start.copy(), start
        self.factor = np.zeros((order, 0))
        self.work = self._spent = 0.0

    def set_rows(self, rows: sparse.csr_array, sides: Box, row_iterate: Floats) -> None:
        self._rows, self.sides, self.row_iterate = rows, sides, row_iterate
        self.values = sides.clip(row_iterate)
        self.multipliers = self.values - row_iterate
        counts = np.diff(rows.indptr)
        lengths = sum_by(np.repeat(np.arange(len(counts)), counts), rows.data**2, len(counts))
        long_rows = np.argsort(-counts, kind="stable")[
            : min(np.count_nonzero(counts > _LONG_ROW), _MOST_LONG_ROWS)
        ]
        block: Any = rows[long_rows]
        dampings = 1 / (1 + lengths)
        if is_full := 20 * block.nnz > block.shape[0] * block.shape[1]:
            block = block.toarray()
        products = block @ block.T
        inverse = np.linalg.inv((products if is_full else products.toarray()) + np.eye(len(long_rows)))
        dampings[long_rows] = 0.0
        starts, columns, places = (part.astype(np.uint32) for part in (rows.indptr, rows.indices, long_rows))
        self._graph = Graph(starts, columns, rows.data, dampings, places, inverse, self.multipliers.copy())
        self._step_work = 1.2e-9 * (4 * rows.nnz + inverse.size + 3 * rows.shape[1])
        self.work += 6e-8 * inverse.size + 2e-10 * len(inverse) ** 3
        self.work += 8e-4 + 3e-8 * rows.nnz

    def unpacked(self, packed: Floats) -> Floats:
        return np.asarray((packed / self._weights)[self._positions])

    def advance(self, steps: int, deadline: Deadline) -> None:
        rows = RowState(self.row_iterate, self.values, self.multipliers)
        expect(steps * self._step_work)
        for left in reversed(range(steps)):
            if left % _REFRESH:
                projection = self._projector.estimate(self.unpacked(self.iterate))
            else:
                self.factor = self._projector.factor(self.unpacked(self.iterate))
                projection = self.factor @ self.factor.T
            self.packed = projection.ravel()[self._flat] * self._weights
            reflect(self._graph, self.sides, rows, self._cost, self.packed, self.iterate)
            self.work += 6e-5 + self._step_work + 6e-9 * len(self._cost)
            deadline.spend((total := self.work + self._projector.work) - self._spent)
            self._spent = total
            if deadline.expired and not left % _REFRESH:
                break

    def slack(self, multipliers: Floats) -> Floats:
        """The packed matrix c - B'multipliers, which is PSD on the face at an optimum."""
        return np.asarray(self._cost - multipliers @ self._rows)

    def bound(self) -> tuple[float, Floats]:
        """A bound that holds after any number of steps, and a PSD matrix S on the face with
        c'y >= bound + S.R for every feasible y."""
        order, slack = self._order, self.unpacked(self.slack(self.multipliers))
        error = 64 * EPSILON * order
        size = float(np.linalg.norm(slack))
        if self._face is not None:
            slack, error = self._face.basis.T @ slack @ self._face.basis, error + 3 * self._face.error
        if not np.isfinite(size):
            return -np.inf, slack
        least = min(float(np.linalg.eigvalsh(slack)[0]), 0.0)
        paid = self.multipliers * self.values
        rounding = error * (np.abs(paid).sum() + order * (size + np.abs(self.multipliers).sum() + 1))
        self.work += 1e-4 + 4e-8 * order**2 + 4e-11 * order**3
        return float(paid.sum() + order * least - rounding), slack - least * np.eye(len(slack))
