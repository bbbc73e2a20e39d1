"""The bound on an LP that holds for any multipliers, in spite of rounding (Neumaier and Shcherbina 2004)."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.conic.sparse_rows import SparseRows
from polyrelax.kernels import kernel
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box

_ROUNDING = 32 * 2.220446049250313e-16


@kernel
def safe_dual_bound(
    rows: SparseRows, sides: Box, cost: Floats, box: Box, dual: Floats, reduced: Floats, negligible: float
) -> tuple[float, bool]:
    """The bound, rounded down, and whether it is safe. Fills in `reduced`, and zeroes unusable multipliers.

    cost'z = dual'(rows z) + reduced'z, and each part is at least its value at the nearer side. A reduced
    cost within `negligible` of its terms is taken for zero where its column has no bound, which is not safe.
    """
    (starts, columns, values), (floors, ceilings), (lower, upper) = rows, sides, box
    sizes = np.empty(len(cost))
    for column in range(len(cost)):
        reduced[column], sizes[column] = cost[column], abs(cost[column])
    total = rounding = drift = 0.0
    for row in range(len(dual)):
        side = floors[row] if dual[row] > 0 else ceilings[row]
        if dual[row] == 0 or not (abs(side) < math.inf and abs(dual[row]) < math.inf):
            dual[row] = 0.0
            continue
        total += dual[row] * side
        rounding, drift = rounding + abs(dual[row] * side), drift + abs(total)
        for entry in range(starts[row], starts[row + 1]):
            reduced[columns[entry]] -= values[entry] * dual[row]
            sizes[columns[entry]] += abs(values[entry] * dual[row])
    is_safe = True
    for column in range(len(cost)):
        if sizes[column] == 0:
            continue
        end = lower[column] if reduced[column] > 0 else upper[column]
        reach = max(abs(lower[column]), abs(upper[column]))
        if reach == math.inf:
            is_endless = abs(end) == math.inf
            if is_endless and abs(reduced[column]) > negligible * sizes[column]:
                return -math.inf, True
            is_safe &= not is_endless and abs(reduced[column]) > _ROUNDING * sizes[column]
            end = 0.0 if is_endless else end
            reach = abs(end)
        total += reduced[column] * end
        rounding, drift = rounding + sizes[column] * reach, drift + abs(total)
    # Each addition may be off by half a unit in the last place of the sum so far.
    total -= _ROUNDING * (rounding + drift / 64)
    return (total if abs(total) < math.inf else -math.inf), is_safe
