"""The loops around each LP of a tree: ranges, envelopes, tangents, and the safe bound."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Mask

_ROUNDING = 32 * 2.220446049250313e-16
# An envelope through a bound beyond this would only ruin the LP's accuracy; so would a steeper tangent.
LARGEST_BOUND, STEEPEST = 1e7, 1e5
# An envelope is moved inward only once its corner has moved by this share of the range.
_WORTH_MOVING = 0.03


@inner
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@kernel
def charge(
    starts: Indices,
    columns: Indices,
    values: Floats,
    floors: Floats,
    ceilings: Floats,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    dual: Floats,
    reduced: Floats,
    negligible: float,
) -> tuple[float, bool]:
    """A bound from any multipliers, rounded down, and whether it is safe. Fills `reduced`, and cleans `dual`.

    cost'z = dual'(matrix z) + reduced'z, and each part is at least its value at the nearer side. A reduced
    cost within `negligible` of its terms is taken for zero where its column has no bound.
    """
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


@kernel
def set_ranges(
    first: Indices,
    second: Indices,
    box_lower: Floats,
    box_upper: Floats,
    lower: Floats,
    upper: Floats,
    moved: Indices,
) -> int:
    """Gives the variables and their products the ranges of a box. Lists the columns that change."""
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
    return (
        old
        if holds and abs(old - end) <= (2.0 if is_pair else _WORTH_MOVING * min(upper - lower, 1e3))
        else end
    )


@kernel
def set_envelopes(
    first_row: int,
    first: Indices,
    second: Indices,
    corners: Indices,
    is_pair: Mask,
    lower: Floats,
    upper: Floats,
    a: Floats,
    b: Floats,
    starts: Indices,
    values: Floats,
    floors: Floats,
    ceilings: Floats,
    moved: Indices,
) -> int:
    """Moves each row X - b x_i - a x_j against -ab to its corner (a, b) of the box. Lists those that change.

    At either value of a two-valued factor, the envelopes on its whole range are already exact.
    """
    count = 0
    for slot in range(len(first)):
        i, j, corner, row = first[slot], second[slot], corners[slot], first_row + slot
        new_a = _corner(a[slot], lower[i], upper[i], corner % 2, is_pair[i])
        new_b = _corner(b[slot], lower[j], upper[j], int(corner == 1 or corner == 2), is_pair[j])
        if new_a == a[slot] and new_b == b[slot]:
            continue
        a[slot], b[slot], moved[count] = new_a, new_b, slot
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
def touch(
    starts: Indices,
    columns: Indices,
    values: Floats,
    is_whole: Mask,
    primal: Floats,
    at: Floats,
    shares: Floats,
) -> None:
    """For each cone w^2 <= pq, the t of its best tangent at a point, and the share that it is violated by."""
    forms = np.empty(3)
    for cone in range(len(is_whole)):
        for part in range(3):
            forms[part] = 0.0
            for entry in range(starts[3 * cone + part], starts[3 * cone + part + 1]):
                forms[part] += values[entry] * (
                    primal[columns[entry]] if columns[entry] < len(primal) else 1.0
                )
        w, p, q = forms[0], max(forms[1], 0.0), max(forms[2], 0.0)
        if q > 1e-4 * abs(w):
            t = w / q
        else:
            t = 2 * w / max(math.sqrt(4 * w * w + (p - q) * (p - q)) - (p - q), 1e-300)
        t = min(max(t, -STEEPEST), STEEPEST)
        # With 24 bits, t^2 is exact, and so is a whole row whose forms are single variables.
        t = np.floor(t) if is_whole[cone] else float(np.float32(t)) * (abs(t) > 1e-9)
        other = t + 1.0 if is_whole[cone] else t
        at[cone] = t
        shares[cone] = ((t + other) * w - p - t * other * q) / (1e-3 + p + abs(t * other) * q)


@kernel
def tangents(
    starts: Indices,
    columns: Indices,
    values: Floats,
    is_whole: Mask,
    sizes: Floats,
    chosen: Indices,
    at: Floats,
    row_starts: Indices,
    row_columns: Indices,
    row_values: Floats,
    floors: Floats,
) -> int:
    """Writes the rows p - 2tw + t^2 q >= 0, and counts them. `sizes` bound the columns, for rounding."""
    count, gross = 0, np.empty(len(row_values))
    row_starts[0] = 0
    for cone in chosen:
        t = at[cone]
        other = t + 1.0 if is_whole[cone] else t
        begin = end = row_starts[count]
        floor = 0.0
        for part in range(3):
            weight = -t - other if part == 0 else 1.0 if part == 1 else t * other
            for entry in range(starts[3 * cone + part], starts[3 * cone + part + 1] if weight else 0):
                term, place = weight * values[entry], begin
                if columns[entry] == len(sizes):
                    floor -= term + (4.5e-16 * abs(term) if floor else 0.0)
                    continue
                while place < end and row_columns[place] != columns[entry]:
                    place += 1
                if place == end:
                    row_columns[end], row_values[end], gross[end] = columns[entry], 0.0, 0.0
                    end += 1
                row_values[place], gross[place] = row_values[place] + term, gross[place] + abs(term)
        for place in range(begin, end):
            # A safe bound allows for rounding in proportion to each entry, but not for what has cancelled.
            if gross[place] > 4 * abs(row_values[place]):
                floor -= 1e-15 * gross[place] * sizes[row_columns[place]]
        if floor > -math.inf:
            floors[count], row_starts[count + 1] = floor, end
            count += 1
    return count


@kernel
def blame(
    first: Indices, second: Indices, needs: Mask, weights: Floats, primal: Floats, errors: Floats
) -> None:
    """Adds each product's violation to its factors. `needs` tells which matter, below and then above."""
    size, count = len(errors), len(first)
    errors[:] = 0.0
    for product in range(count):
        excess = primal[size + product] - primal[first[product]] * primal[second[product]]
        if abs(excess) > 1e-10:
            matters = needs[product + count * (excess > 0)] and (
                excess > 0 or first[product] != second[product]
            )
            error = abs(excess) * weights[product] * (1.0 if matters else 1e-3)
            errors[first[product]] += error
            errors[second[product]] += error


@kernel
def weigh(
    starts: Indices,
    columns: Indices,
    values: Floats,
    cost: Floats,
    dual: Floats,
    rows: int,
    size: int,
    weights: Floats,
) -> None:
    """What the objective and the first rows pay for each product, and a little of the mean."""
    for product in range(len(weights)):
        weights[product] = abs(cost[size + product])
    for row in range(rows):
        for entry in range(starts[row], starts[row + 1] if dual[row] else 0):
            if size <= columns[entry] < size + len(weights):
                weights[columns[entry] - size] += abs(dual[row] * values[entry])
    total = 0.0
    for weight in weights:
        total += weight
    for product in range(len(weights)):
        weights[product] += 0.05 * total / len(weights) + 1e-9


@kernel
def narrow_by_costs(
    reduced: Floats, room: float, is_whole: Mask, lower: Floats, upper: Floats, moved: Indices
) -> int:
    """Moving a variable off its bound raises the bound by its reduced cost. Lists the ranges that shrink."""
    count = 0
    for index in range(len(lower)):
        width = upper[index] - lower[index]
        if abs(reduced[index]) * width > 1.1 * room or (
            is_whole[index] and abs(reduced[index]) * width > room
        ):
            end = lower[index] if reduced[index] > 0 else upper[index]
            reach = room / abs(reduced[index]) * (1 + 1e-9) + 1e-12 * abs(end)
            reach = np.floor(reach + 1e-7) if is_whole[index] else reach
            if reach < width:
                if reduced[index] > 0:
                    upper[index] = end + reach
                else:
                    lower[index] = end - reach
                moved[count] = index
                count += 1
    return count
