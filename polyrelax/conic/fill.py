"""What a sparse factorization will cost, known before it is tried."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from polyrelax.model.arrays import Mask

# A vertex of more than one of these degrees may be left to the end.
_HUB_DEGREES = (200, 16)
_CHEAP = 1e8


def factoring_operations(pattern: sparse.csr_array) -> float:
    """For a symmetric matrix in a band order, once its hubs and its trees are taken out."""
    graph = sparse.csr_array(sparse.triu(abs(pattern) + abs(pattern).T, 1) != 0).astype(float)
    graph = sparse.csr_array(graph + graph.T)
    cost = np.inf
    for degree in _HUB_DEGREES:
        if cost > _CHEAP:
            cost = min(cost, _in_a_band(graph, np.diff(graph.indptr) <= degree))
    return cost


def _in_a_band(graph: sparse.csr_array, kept: Mask) -> float:
    hubs = len(kept) - int(kept.sum())
    for _ in range(50):
        if not (leaves := kept & (graph @ kept <= 1)).any():
            break
        kept &= ~leaves
    cost = hubs**3 / 3 + hubs * float(graph.nnz)
    if kept.any():
        core = graph[kept][:, kept]
        place = np.argsort(reverse_cuthill_mckee(core, symmetric_mode=True))
        reach = place.copy()
        np.minimum.at(reach, core.tocoo().row, place[core.indices])
        cost += float(((place - reach + hubs).astype(float) ** 2).sum())
    return cost
