"""Eigenvector cuts v'[1 x'; x X]v >= 0 (Survey 2.4.2), on cliques, where they stay sparse."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import triangle
from polyrelax.model.arrays import Floats, Indices
from polyrelax.relax.lifting import Lifting

_TOLERANCE = 1e-7


def separate(lifting: Lifting, cliques: Sequence[Indices], keys: Indices, primal: Floats) -> Forms:
    cuts = []
    known, values = np.concatenate([[0], keys]), np.concatenate([[1.0], primal])
    for clique in cliques:
        members = np.concatenate([[0], clique])
        entries = lifting.key(members[:, None], members)
        eigenvalues, vectors = np.linalg.eigh(values[np.searchsorted(known, entries)])
        row, column, _ = triangle(len(members))
        for vector in vectors.T[eigenvalues < -_TOLERANCE * max(1.0, eigenvalues[-1])]:
            vector = np.where(np.abs(vector) > 1e-5, vector, 0.0)
            weights = vector[row] * vector[column] * np.where(row == column, 1.0, 2.0)
            cuts.append(Forms(1, np.zeros(len(row), np.int64), entries[row, column], weights))
    return Forms.stack(cuts)
