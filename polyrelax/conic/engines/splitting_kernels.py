"""All of a step of the splitting method but its eigendecomposition."""

from __future__ import annotations

import numpy as np

from polyrelax.kernels import kernel
from polyrelax.model.arrays import Floats, Places


@kernel
def reflect(
    starts: Places,
    columns: Places,
    entries: Floats,
    dampings: Floats,
    long_rows: Places,
    inverse: Floats,
    lower: Floats,
    upper: Floats,
    cost: Floats,
    packed: Floats,
    iterate: Floats,
    row_iterate: Floats,
    values: Floats,
    multipliers: Floats,
    moves: Floats,
    nearest: Floats,
    sweeps: int,
    relaxation: float,
) -> None:
    """Mirrors the iterate in the cone and the sides, and moves it towards the nearest (y, By) from there.

    That point takes the solution of (I + BB') moves = mirrored rows - B mirrored matrix. A few Gauss-Seidel
    sweeps from the last step's `moves` stand for a factorization, which every new cut would cost anew.
    Each runs forth and back, since sweeps in one direction can make the method diverge.
    The `long_rows` overlap too much for that, so they move together, by the `inverse` of their block.
    """
    for at in range(len(cost)):
        nearest[at] = 2 * packed[at] - iterate[at] - cost[at]
    for row in range(len(lower)):
        values[row] = min(max(row_iterate[row], lower[row]), upper[row])
        multipliers[row] = values[row] - row_iterate[row]
        for at in range(starts[row], starts[row + 1]):
            nearest[columns[at]] += moves[row] * entries[at]
    count = len(long_rows)
    lacks = np.empty(count)
    for sweep in range(2 * sweeps):
        for turn in range(len(lower)):
            row = len(lower) - 1 - turn if sweep % 2 else turn
            if dampings[row] == 0:
                continue
            lack = values[row] + multipliers[row] - moves[row]
            for at in range(starts[row], starts[row + 1]):
                lack -= entries[at] * nearest[columns[at]]
            lack *= dampings[row]
            moves[row] += lack
            for at in range(starts[row], starts[row + 1]):
                nearest[columns[at]] += lack * entries[at]
        if sweep % 2:
            continue
        for place in range(count):
            row = long_rows[place]
            lack = values[row] + multipliers[row] - moves[row]
            for at in range(starts[row], starts[row + 1]):
                lack -= entries[at] * nearest[columns[at]]
            lacks[place] = lack
        for place in range(count):
            row, line, lack = long_rows[place], inverse[place * count : (place + 1) * count], 0.0
            for other in range(count):
                lack += line[other] * lacks[other]
            moves[row] += lack
            for at in range(starts[row], starts[row + 1]):
                nearest[columns[at]] += lack * entries[at]
    for at in range(len(cost)):
        iterate[at] += relaxation * (nearest[at] - packed[at])
    for row in range(len(lower)):
        row_iterate[row] += relaxation * (multipliers[row] - moves[row])
