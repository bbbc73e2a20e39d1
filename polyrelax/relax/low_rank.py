"""Recovers a solution of rank one or two from a relaxed one, as the proofs in Graphs do.

Each node gets a complex number of modulus sqrt(X_ii), so only the angle along each edge is to be chosen.
"""

from __future__ import annotations

import cmath
import math

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.relax.forest import Edge, edges_of
from polyrelax.relax.graph import WeightedGraph
from polyrelax.relax.relaxation import Relaxation


class _Entries:
    """The Hermitian matrix that a relaxed solution stands for."""

    def __init__(self, graph: WeightedGraph, relaxation: Relaxation, primal: Floats) -> None:
        self._partner, self._order = graph.partner.tolist(), relaxation.lifting.order
        self._values = dict(zip(relaxation.keys.tolist(), primal.tolist(), strict=True)) | {0: 1.0}
        self.point = relaxation.point(primal)

    def _real(self, i: int, j: int) -> float:
        return self._values.get(min(i, j) * self._order + max(i, j), 0.0)

    def __call__(self, i: int, j: int) -> complex:
        p, q = self._partner[i], self._partner[j]
        if q == j:
            return self._real(i, j)
        if p == i:
            return complex(self._real(i, j), -self._real(i, q))
        return complex(self._real(i, j) + self._real(p, q), self._real(p, j) - self._real(i, q))

    def modulus(self, i: int) -> float:
        return math.sqrt(max(self(i, i).real, 0.0))


def _spread_angles(graph: WeightedGraph, entries: _Entries, angles: dict[Edge, float]) -> dict[int, complex]:
    """`angles` are those of x_i conj(x_j), and each root has the angle zero."""
    forest = graph.forest
    phases: dict[int, float] = {}
    for node in forest.order:
        if (parent := forest.parent.get(node)) is None:
            phases[node] = 0.0
        else:
            phases[node] = phases[parent] + (angles[node, parent] if node < parent else -angles[parent, node])
    return {node: cmath.rect(entries.modulus(node), phase) for node, phase in phases.items()}


def _values(graph: WeightedGraph, entries: _Entries, angles: dict[Edge, float]) -> Floats:
    """Two columns, the real and imaginary parts. A variable that is no node keeps its relaxed value."""
    values = np.concatenate([[1], entries.point]).astype(complex)
    for node in np.unique(graph.node[graph.qcqp.curved_variables]).tolist():
        values[node] = entries.modulus(node)
    for index in np.flatnonzero([variable.kind == "spin" for variable in graph.qcqp.implied]).tolist():
        values[index + 1] = 1
    for node, value in _spread_angles(graph, entries, angles).items():
        values[node] = value
    factor = np.column_stack([values.real, values.imag])
    complex_nodes = np.intersect1d(
        np.flatnonzero(graph.partner != np.arange(len(values))),
        graph.node[graph.qcqp.curved_variables],
    )
    factor[graph.partner[complex_nodes], 0], factor[complex_nodes, 1] = factor[complex_nodes, 1], 0.0
    return factor[1:]


def rank_one(graph: WeightedGraph, relaxation: Relaxation, primal: Floats) -> Floats:
    """Moves each X_ij, in a direction that no row minds, until its minor is singular (Theorems 2 and 6).

    An edge that has no such direction keeps its angle, which is right if the relaxation is exact (Theorem 1).
    """
    entries, angles = _Entries(graph, relaxation, primal), {}
    for (i, j), direction in graph.directions.items():
        entry, radius = entries(i, j), entries.modulus(i) * entries.modulus(j)
        if direction is not None:
            along = (entry * direction.conjugate()).real
            entry += direction * (
                math.sqrt(max(along * along + radius * radius - abs(entry) ** 2, 0.0)) - along
            )
        angles[i, j] = cmath.phase(
            direction if direction is not None and not graph.is_complex((i, j)) else entry
        )
    return _values(graph, entries, angles)[:, 0]


def rank_two(graph: WeightedGraph, relaxation: Relaxation, primal: Floats) -> Floats:
    """A factor of [1 x'; x X] without its first row, which is (1, 0) (Theorems 4 and 5).

    A bridge keeps its X_ij. On a cycle, each edge may come closer to its direction than it is. If the cycle
    has an odd number of positive edges, PSD leaves their angles room for the half turn that closes it.
    """
    entries, angles = _Entries(graph, relaxation, primal), {}
    for i, j in graph.weights:
        radius = entries.modulus(i) * entries.modulus(j)
        angles[i, j] = math.acos(min(max(entries(i, j).real / radius, -1), 1)) if radius else math.pi / 2
    for cycle in graph.cycles or ():
        edges = edges_of(cycle)
        ideals = [0.0 if graph.directions[edge] == 1 else math.pi for edge in edges]
        rooms = [abs(angles[edge] - ideal) for edge, ideal in zip(edges, ideals, strict=True)]
        share = math.pi / max(sum(rooms), 1e-300) if np.count_nonzero(ideals) % 2 else 0.0
        for edge, start, ideal, room in zip(edges, cycle, ideals, rooms, strict=True):
            angles[edge] = (ideal + share * room) * (1 if edge[0] == start else -1)
    return _values(graph, entries, angles)
