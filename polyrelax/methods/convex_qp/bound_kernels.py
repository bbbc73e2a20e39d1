"""The bound on a convex QP that holds for any point and any multipliers, in spite of rounding."""

from __future__ import annotations

import math

from polyrelax.kernels import inner
from polyrelax.methods.convex_qp.program import Program
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box

_EPSILON = 2.220446049250313e-16


@inner
def _least_change(slope: float, curvature: float, low: float, high: float, at: float) -> float:
    """The least of slope d + curvature d² / 2 with at + d from low to high, rounded down."""
    first, last = low - at, high - at
    if curvature > 0:
        first = last = min(max(-slope / curvature, first), last)
    elif curvature == 0:
        if slope == 0:
            return 0.0
        first = last = first if slope > 0 else last
    reach = max(abs(first), abs(last))
    if not reach < math.inf:
        return -math.inf
    least = min(first * (slope + curvature * first / 2), last * (slope + curvature * last / 2))
    # This also covers an end that is the double nearest to a decimal.
    return least - 16 * _EPSILON * (abs(slope) + abs(curvature) * reach) * (reach + abs(at))


@inner
def safe_bound(
    program: Program, limits: Box, point: Floats, dual: Floats, weight: float, slopes: Floats, sizes: Floats
) -> tuple[float, float]:
    """A bound on `weight` times the objective, and that at the point. The weight is 1, or 0 to test a ray.

    The Lagrangian of the rows is expanded around the point. Its second-order part is at least the diagonal
    one of `curvature`, and so its minimum over the box splits by variable. The last two arrays are scratch.
    """
    hessian, cost, size = program.hessian, program.cost, len(program.cost)
    (starts, columns, values), (lower, upper) = program.rows, limits
    # No sum below has more terms than this allows for, with the rounding of the data.
    rounding = (len(lower) + size + 32) * _EPSILON
    for j in range(size):
        slopes[j], sizes[j] = weight * cost[j], weight * abs(cost[j])
    for i in range(size):
        if weight != 0 and hessian[i, i] != 0:
            at, line = point[i], hessian[i]
            for j in range(size):
                slopes[j] += line[j] * at
                sizes[j] += abs(line[j] * at)
    value, magnitude = weight * program.offset, weight * abs(program.offset)
    for j in range(size):
        value += point[j] * (slopes[j] + weight * cost[j]) / 2
        magnitude += abs(point[j]) * sizes[j]
    total = value
    for row in range(len(lower) - size):
        multiplier = dual[size + row]
        side = lower[size + row] if multiplier > 0 else upper[size + row]
        if multiplier == 0 or not abs(side) < math.inf:
            continue
        slack, terms = side, abs(side)
        for entry in range(starts[row], starts[row + 1]):
            j = columns[entry]
            slack -= values[entry] * point[j]
            terms += abs(values[entry] * point[j])
            slopes[j] -= multiplier * values[entry]
            sizes[j] += abs(multiplier * values[entry])
        total += multiplier * slack
        magnitude += abs(multiplier) * terms
    for j in range(size):
        error, curvature = rounding * sizes[j], weight * program.curvature[j]
        below = _least_change(slopes[j] - error, curvature, lower[j], upper[j], point[j])
        above = _least_change(slopes[j] + error, curvature, lower[j], upper[j], point[j])
        total += min(below, above)
        magnitude += abs(below) + abs(above)
    total -= rounding * magnitude
    return (total if abs(total) < math.inf else -math.inf), value
