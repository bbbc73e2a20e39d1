"""A QCQP on a node's box, in the matrix [1 t'; t T] of variables t in [-1, 1]."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.engines.splitting import Face
from polyrelax.conic.program import packed_positions, triangle
from polyrelax.model.arrays import EPSILON, Floats, Indices, Mask, expand_ranges
from polyrelax.model.intervals import Box
from polyrelax.model.qcqp import QCQP
from polyrelax.relax.lifting import with_constant

# Directions in which the linear equations are this close to dependent stay out of the face.
_INDEPENDENT = 1e-4


class UnitBox:
    """Index 0 is the constant, here and among the QCQP's variables. Fixed variables get no index here."""

    def __init__(self, qcqp: QCQP, box: Box) -> None:
        lower, upper = with_constant(box)
        self.centre = (lower + upper) / 2
        self.radius = np.maximum(upper - self.centre, self.centre - lower)
        self.members = np.concatenate([[0], np.flatnonzero(self.radius > 0)])
        self.order = len(self.members)
        self.position = np.full(len(lower), -1)
        self.position[self.members] = np.arange(self.order)
        self.weights = triangle(self.order)[2]

        numeric, (first, second) = qcqp.numeric, qcqp.factors
        i, j, c, r = (
            np.maximum(self.position[first], 0),
            np.maximum(self.position[second], 0),
            self.centre,
            self.radius,
        )
        columns = packed_positions(self.order)[[0 * i, i, 0 * i, i], [0 * j, 0 * j, j, j]].T.ravel()
        values = np.array(
            [c[first] * c[second], r[first] * c[second], c[first] * r[second], r[first] * r[second]]
        )
        expansion = sparse.csr_array(
            (values.T.ravel() / self.weights[columns], columns, 4 * np.arange(len(first) + 1)),
            shape=(len(first), len(self.weights)),
        )
        rows = sparse.csr_array(numeric.coefficients @ expansion)
        # Row 0 is the objective. Constants are moved out of the rows.
        self.constants = np.bincount(
            np.repeat(np.arange(numeric.row_count), np.diff(rows.indptr)),
            rows.data * (rows.indices == 0),
            numeric.row_count,
        )
        rows.data[rows.indices == 0] = 0.0
        rows.eliminate_zeros()
        self.rows = rows
        self.rounding = 64 * EPSILON * (abs(numeric.coefficients) @ np.abs(values).sum(axis=0))
        self.sides = Box(
            numeric.sides.lower - self.constants - self.rounding,
            numeric.sides.upper - self.constants + self.rounding,
        )
        self._written_sides = numeric.sides

    def affine(self, rows: Indices, sides: Floats) -> Floats:
        """The linear rows less their sides, as coefficients of (1, t)."""
        forms: Floats = self.rows[rows][:, : self.order].toarray() * np.sqrt(2)
        forms[:, 0] = self.constants[rows] - sides
        return forms

    def face(self, equations: Indices) -> Face | None:
        """(1, t) is orthogonal to each linear equation, so the matrix has them in its kernel.

        That imposes every product of an equation with a variable, and leaves the rest an interior.
        """
        if not len(equations):
            return None
        forms = self.affine(equations, self._written_sides.lower[equations])
        norms = np.linalg.norm(forms, axis=1)
        clear: Mask = norms > 1e8 * self.rounding[equations]
        if not clear.any():
            return None
        _, values, vectors = np.linalg.svd(forms[clear] / norms[clear, None])
        rank = min(int(np.sum(values > _INDEPENDENT)), self.order - 1)
        error = np.linalg.norm(self.rounding[equations][clear] / norms[clear]) + 8 * EPSILON * self.order
        return Face(vectors[rank:].T.copy(), float(error / values[max(rank - 1, 0)]))

    def products(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        """Row by row, the packed product of two lists of affine forms."""
        row = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
        entry, other = expand_ranges(
            right.indptr[row].astype(np.int64), np.diff(right.indptr)[row].astype(np.int64)
        )
        columns = packed_positions(self.order)[left.indices[entry], right.indices[other]]
        values = left.data[entry] * right.data[other] / self.weights[columns]
        return sparse.csr_array((values, (row[entry], columns)), shape=(left.shape[0], len(self.weights)))

    def to_model(self, factor: Floats) -> Floats:
        """From a factor of the matrix here, one of [1 x'; x X]."""
        lifted = np.outer(self.centre, factor[0])
        lifted[self.members] += self.radius[self.members, None] * factor
        return lifted

    def from_model(self, lifted: Floats) -> Floats:
        """The way back, with rows shortened to the length that t in [-1, 1] allows."""
        members = self.members[1:]
        factor = (lifted[members] - np.outer(self.centre[members], lifted[0])) / self.radius[members, None]
        return np.vstack(
            [lifted[:1], factor / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1.0)]
        )
