"""All of a step of the splitting method but its eigendecomposition."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Matrix, Places
from polyrelax.model.intervals import Box

_RELAXATION = 1.6


class Graph(NamedTuple):
    """The rows of B, and what the sweeps on I + BB' need."""

    starts: Places
    columns: Places
    entries: Floats
    dampings: Floats  # The inverse of the diagonal, or 0 for a long row.
    long_rows: Places
    inverse: Matrix
    moves: Floats


class RowState(NamedTuple):
    iterate: Floats
    values: Floats
    multipliers: Floats


@inner
def _scatter(graph: Graph, row: int, weight: float, nearest: Floats) -> None:
    for at in range(graph.starts[row], graph.starts[row + 1]):
        nearest[graph.columns[at]] += weight * graph.entries[at]


@inner
def _residual(graph: Graph, rows: RowState, row: int, nearest: Floats) -> float:
    residual: float = rows.values[row] + rows.multipliers[row] - graph.moves[row]
    for at in range(graph.starts[row], graph.starts[row + 1]):
        residual -= graph.entries[at] * nearest[graph.columns[at]]
    return residual


@inner
def _gauss_seidel(graph: Graph, rows: RowState, first: int, end: int, way: int, nearest: Floats) -> None:
    for row in range(first, end, way):
        if graph.dampings[row] != 0:
            step = _residual(graph, rows, row, nearest) * graph.dampings[row]
            graph.moves[row] += step
            _scatter(graph, row, step, nearest)


@kernel
def reflect(graph: Graph, sides: Box, rows: RowState, cost: Floats, packed: Floats, iterate: Floats) -> None:
    """Mirrors the iterate in the cone and the sides, and moves it towards the nearest (y, By) from there.

    That point takes the solution of (I + BB') moves = mirrored rows - B mirrored matrix. A Gauss-Seidel
    sweep from the last step's `moves` stands for a factorization, which every new cut would cost anew.
    It runs forth and back, since sweeps in one direction can make the method diverge.
    The `long_rows` overlap too much for that, so they move together, by the `inverse` of their block.
    """
    long_rows, inverse, moves = graph.long_rows, graph.inverse, graph.moves
    count, nearest, residuals = len(moves), np.empty(len(cost)), np.empty(len(long_rows))
    for at in range(len(cost)):
        nearest[at] = 2 * packed[at] - iterate[at] - cost[at]
    for row in range(count):
        rows.values[row] = min(max(rows.iterate[row], sides.lower[row]), sides.upper[row])
        rows.multipliers[row] = rows.values[row] - rows.iterate[row]
        _scatter(graph, row, moves[row], nearest)
    _gauss_seidel(graph, rows, 0, count, 1, nearest)
    for place in range(len(long_rows)):
        residuals[place] = _residual(graph, rows, long_rows[place], nearest)
    for place in range(len(long_rows)):
        step = 0.0
        for other in range(len(long_rows)):
            step += inverse[place, other] * residuals[other]
        moves[long_rows[place]] += step
        _scatter(graph, long_rows[place], step, nearest)
    _gauss_seidel(graph, rows, count - 1, -1, -1, nearest)
    for at in range(len(cost)):
        iterate[at] += _RELAXATION * (nearest[at] - packed[at])
    for row in range(count):
        rows.iterate[row] += _RELAXATION * (rows.multipliers[row] - moves[row])
