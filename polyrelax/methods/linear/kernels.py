"""The loops before and after each LP of a tree. Its columns are the variables, and then their products."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.conic.sparse_rows import SparseRows
from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Mask
from polyrelax.model.intervals import Box
from polyrelax.relax.outer.approximation import LARGEST_BOUND

# An envelope is moved inward only once its corner has moved by this share of the range.
_WORTH_MOVING = 0.03


class Products(NamedTuple):
    """The factors of each product. `needs` tells which need an envelope below, and then which above."""

    first: Indices
    second: Indices
    needs: Mask


class Envelopes(NamedTuple):
    """The LP's rows X - b x_i - a x_j against -ab, from `first_row` on. `corners` index `CORNERS`."""

    first_row: int
    first: Indices
    second: Indices
    corners: Indices
    a: Floats
    b: Floats


@inner
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@kernel
def set_ranges(products: Products, box: Box, ranges: Box, moved: Indices) -> int:
    """Gives the columns the ranges of a box. Lists those that change in `moved`, and counts them."""
    (first, second, _), (box_lower, box_upper), (lower, upper) = products, box, ranges
    size, count = len(box_lower), 0
    for column in range(size + len(first)):
        if column < size:
            low, high = box_lower[column], box_upper[column]
        else:
            i, j = first[column - size], second[column - size]
            a, b = _times(box_lower[i], box_lower[j]), _times(box_upper[i], box_upper[j])
            c, d = _times(box_lower[i], box_upper[j]), _times(box_upper[i], box_lower[j])
            low, high = min(a, b, c, d), max(a, b, c, d)
            if i == j:
                low = max(low, 0.0)
        if low != lower[column] or high != upper[column]:
            lower[column], upper[column], moved[count] = low, high, column
            count += 1
    return count


@inner
def _corner(old: float, lower: float, upper: float, side: int, is_pair: bool) -> float:
    """The end to build an envelope on: the old one, while it holds and is nearly as good."""
    end = upper if side else lower
    holds = old >= end if side else old <= end
    slack = 2.0 if is_pair else _WORTH_MOVING * min(upper - lower, 1e3)
    return old if holds and abs(old - end) <= slack else end


@kernel
def set_envelopes(
    envelopes: Envelopes, is_pair: Mask, box: Box, rows: SparseRows, sides: Box, moved: Indices
) -> int:
    """Moves each envelope to its corner of the box. Lists the rows that change in `moved`, and counts them.

    At either value of a two-valued factor, the envelopes on its whole range are already exact.
    """
    first_row, first, second, corners, a, b = envelopes
    (lower, upper), (starts, _, values), (floors, ceilings) = box, rows, sides
    count = 0
    for slot in range(len(first)):
        i, j, corner, row = first[slot], second[slot], corners[slot], first_row + slot
        new_a = _corner(a[slot], lower[i], upper[i], corner % 2, is_pair[i])
        new_b = _corner(b[slot], lower[j], upper[j], int(corner == 1 or corner == 2), is_pair[j])
        if new_a == a[slot] and new_b == b[slot]:
            continue
        a[slot], b[slot], moved[count] = new_a, new_b, row
        count += 1
        floors[row], ceilings[row] = -math.inf, math.inf
        if max(abs(new_a), abs(new_b)) <= LARGEST_BOUND:
            if corner < 2:
                floors[row] = -new_a * new_b
            else:
                ceilings[row] = -new_a * new_b
            values[starts[row]] = -new_a - new_b if i == j else -new_b
            if i != j:
                values[starts[row] + 1] = -new_a
    return count


@kernel
def product_prices(rows: SparseRows, cost: Floats, dual: Floats, size: int, prices: Floats) -> None:
    """What the objective and the rows that `dual` covers pay for each product, and a little of the mean."""
    starts, columns, values = rows
    for product in range(len(prices)):
        prices[product] = abs(cost[size + product])
    for row in range(len(dual)):
        for entry in range(starts[row], starts[row + 1] if dual[row] else 0):
            if size <= columns[entry] < size + len(prices):
                prices[columns[entry] - size] += abs(dual[row] * values[entry])
    total = 0.0
    for price in prices:
        total += price
    for product in range(len(prices)):
        prices[product] += 0.05 * total / len(prices) + 1e-9


@kernel
def violation_scores(products: Products, prices: Floats, primal: Floats, scores: Floats) -> None:
    """For each variable, the priced sum of |X - x_i x_j| over its products.

    A violation counts little on a side that needs no envelope, or that tangents look after.
    """
    first, second, needs = products
    size, count = len(scores), len(first)
    scores[:] = 0.0
    for product in range(count):
        excess = primal[size + product] - primal[first[product]] * primal[second[product]]
        if abs(excess) > 1e-10:
            is_convex = excess < 0 and first[product] == second[product]
            matters = needs[product + count * (excess > 0)] and not is_convex
            score = abs(excess) * prices[product] * (1.0 if matters else 1e-3)
            scores[first[product]] += score
            scores[second[product]] += score


@kernel
def tighten_by_reduced_costs(reduced: Floats, gap: float, is_whole: Mask, box: Box, moved: Indices) -> int:
    """A variable that leaves its bound by more than gap / |reduced cost| takes the LP past the level.

    Lists the ranges that shrink in `moved`, and counts them.
    """
    lower, upper = box
    count = 0
    for index in range(len(lower)):
        width = upper[index] - lower[index]
        if abs(reduced[index]) * width > (1.0 if is_whole[index] else 1.1) * gap:
            end = lower[index] if reduced[index] > 0 else upper[index]
            reach = gap / abs(reduced[index]) * (1 + 1e-9) + 1e-12 * abs(end)
            reach = np.floor(reach + 1e-7) if is_whole[index] else reach
            if reach < width:
                if reduced[index] > 0:
                    upper[index] = end + reach
                else:
                    lower[index] = end - reach
                moved[count] = index
                count += 1
    return count
