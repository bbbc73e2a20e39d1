"""Bound tightening by interval arithmetic: from the variables to each row, and back.

A row l <= sum_k T_k <= u leaves T_j the range [l - sum max T_k, u - sum min T_k], summed over k != j.
Dividing by the term's other factors, and taking a root, gives a range for each of its variables.

Nothing is rounded outward step by step. Each row is widened by a share of its terms, and each new bound by a
share of itself, which is far more than rounding can cost.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Matrix
from polyrelax.model.intervals import Box

REAL, WHOLE, SPIN = 0, 1, 2
_PADDING = 1e-11
# A derived bound beyond this says nothing that floating point could use.
_USELESS = 1e15
_HUGE = 1.7976931348623157e308
# A range must shrink by this share for its rows to be looked at again.
_PROGRESS = 0.05


class Rows(NamedTuple):
    """Each row has terms, and each term has slots, which are powers of variables. Row 0 is the objective."""

    starts: Indices
    coefficient: Floats
    slot_starts: Indices
    variable: Indices
    exponent: Indices
    floors: Floats
    ceilings: Floats


class Columns(NamedTuple):
    """The rows that each variable is in, and whether it is REAL, WHOLE or a SPIN."""

    starts: Indices
    rows: Indices
    kinds: Indices


@inner
def rounded_inward(low: float, high: float, kind: int, slack: float) -> tuple[float, float]:
    if kind != REAL:
        low, high = np.ceil(low - slack) + 0.0, np.floor(high + slack) + 0.0
        if kind == SPIN:
            low, high = (1.0 if low == 0 else low), (-1.0 if high == 0 else high)
    return low, high


@inner
def _times(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@inner
def _product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    first, second, third, fourth = _times(a, c), _times(a, d), _times(b, c), _times(b, d)
    return min(first, second, third, fourth, _HUGE), max(first, second, third, fourth, -_HUGE)


@inner
def _power(low: float, high: float, exponent: int) -> tuple[float, float]:
    a, b = low, high
    for _ in range(exponent - 1):
        a, b = a * low, b * high
    if exponent % 2 == 0:
        a, b = 0.0 if low < 0 < high else min(a, b), max(a, b)
    return min(a, _HUGE), max(b, -_HUGE)


@inner
def _root(value: float, exponent: int) -> float:
    return math.copysign(math.sqrt(abs(value)) if exponent == 2 else abs(value) ** (1.0 / exponent), value)


@inner
def _range(rows: Rows, term: int, skipped: int, box: Box) -> tuple[float, float]:
    """Of the product of a term's slots, but one."""
    low, high, first = 1.0, 1.0, rows.slot_starts[term]
    for slot in range(first, rows.slot_starts[term + 1]):
        if slot != skipped:
            a, b = _power(box.lower[rows.variable[slot]], box.upper[rows.variable[slot]], rows.exponent[slot])
            low, high = (a, b) if slot == first else _product(low, high, a, b)
    return low, high


@inner
def _solved(
    low: float, high: float, a: float, b: float, exponent: int, lower: float, upper: float
) -> tuple[float, float]:
    """The hull of the x in [lower, upper] with x^exponent * d in [low, high] for some d in [a, b]."""
    excludes_zero = low > 0 or high < 0
    if not (a > 0 or b < 0 or (excludes_zero and (a == 0) != (b == 0))):
        return lower, upper
    low, high = _product(low, high, -math.inf if b == 0 else 1 / b, math.inf if a == 0 else 1 / a)
    if exponent > 1:
        low, high = _root(low, exponent), _root(high, exponent)
    if exponent % 2 == 0:
        # The solutions are two mirror intervals. One is dropped only where it is clearly outside.
        least = max(low, 0.0)
        low, high = (
            (least if lower > -least * (1 - 1e-9) else -high),
            (-least if upper < least * (1 - 1e-9) else high),
        )
    low, high = min(low, _USELESS), max(high, -_USELESS)
    return (
        max(lower, low - 1e-14 * abs(low)) if low > -_USELESS else lower,
        min(upper, high + 1e-14 * abs(high)) if high < _USELESS else upper,
    )


@kernel
def propagate(rows: Rows, columns: Columns, box: Box, changed: Indices, most_visits: int) -> int:
    """Narrows the box in place. Returns the number of terms visited, or its complement if the box is empty.

    It starts from the objective and the rows of the `changed` variables, or from all rows if there are none.
    """
    row_starts, coefficient, slot_starts, variable, exponent, floors, ceilings = rows
    (use_starts, used_in, kinds), (lower, upper), count = columns, box, len(floors)
    queue, is_queued = np.empty(count, np.int64), np.zeros(count, np.bool_)
    length = 1 if len(changed) else count
    for row in range(length):
        queue[row], is_queued[row] = row, True
    for index in changed:
        for use in range(use_starts[index], use_starts[index + 1]):
            if not is_queued[used_in[use]]:
                queue[length], is_queued[used_in[use]] = used_in[use], True
                length += 1
    lows, highs = np.empty(len(coefficient)), np.empty(len(coefficient))
    head = visits = 0
    while length and visits < most_visits:
        row = queue[head]
        head, length, is_queued[row] = (head + 1) % count, length - 1, False
        if floors[row] == -math.inf and ceilings[row] == math.inf:
            continue
        least = most = least_size = most_size = 0.0
        open_below = open_above = 0
        for term in range(row_starts[row], row_starts[row + 1]):
            a, b = _range(rows, term, -1, box)
            weight = coefficient[term]
            a, b = (weight * a, weight * b) if weight > 0 else (_times(weight, b), _times(weight, a))
            lows[term] = a if abs(a) < 1e300 else -math.inf
            highs[term] = b if abs(b) < 1e300 else math.inf
            if abs(a) < 1e300:
                least, least_size = least + a, least_size + abs(a)
            else:
                open_below += 1
            if abs(b) < 1e300:
                most, most_size = most + b, most_size + abs(b)
            else:
                open_above += 1
        visits += row_starts[row + 1] - row_starts[row] + 1
        room_above = ceilings[row] - least + _PADDING * (least_size + abs(ceilings[row]))
        room_below = most - floors[row] + _PADDING * (most_size + abs(floors[row]))
        if (room_above < 0 and not open_below) or (room_below < 0 and not open_above):
            return -1 - int(visits)
        for term in range(row_starts[row], row_starts[row + 1]):
            low, high = -math.inf, math.inf
            if open_below == (lows[term] == -math.inf):
                high = room_above + (0.0 if open_below else lows[term])
            if open_above == (highs[term] == math.inf):
                low = (0.0 if open_above else highs[term]) - room_below
            if not (low > lows[term] or high < highs[term]) or coefficient[term] == 0:
                continue
            weight = coefficient[term]
            low, high = (low / weight, high / weight) if weight > 0 else (high / weight, low / weight)
            for slot in range(slot_starts[term], slot_starts[term + 1]):
                index = variable[slot]
                a, b = _range(rows, term, slot, box)
                a, b = _solved(low, high, a, b, exponent[slot], lower[index], upper[index])
                a, b = rounded_inward(a, b, kinds[index], 1e-7)
                if a > b:
                    return -1 - int(visits)
                has_end = a > lower[index] == -math.inf or b < upper[index] == math.inf
                has_shrunk = has_end or b - a < (1 - _PROGRESS) * (upper[index] - lower[index])
                if b - a == math.inf:
                    has_shrunk |= a > lower[index] + 0.5 * abs(a) or b < upper[index] - 0.5 * abs(b)
                # Ranges of rounding size would shrink for ever.
                has_shrunk &= upper[index] - lower[index] > 1e-12
                lower[index], upper[index] = a, b
                for use in range(use_starts[index], use_starts[index + 1] if has_shrunk else 0):
                    if not is_queued[used_in[use]]:
                        queue[(head + length) % count], is_queued[used_in[use]] = used_in[use], True
                        length += 1
    return int(visits)


@kernel
def largest_violation(rows: Rows, point: Floats) -> float:
    row_starts, coefficient, slot_starts, variable, exponent, floors, ceilings = rows
    worst = 0.0
    for row in range(len(floors)):
        total = 0.0
        for term in range(row_starts[row], row_starts[row + 1]):
            value = coefficient[term]
            for slot in range(slot_starts[term], slot_starts[term + 1]):
                for _ in range(exponent[slot]):
                    value *= point[variable[slot]]
            total += value
        worst = max(worst, floors[row] - total, total - ceilings[row])
    return worst


@kernel
def propagate_each(
    rows: Rows, columns: Columns, lower: Matrix, upper: Matrix, bounds: Floats, most_visits: int
) -> int:
    """Narrows many boxes, and makes the bound of an empty one inf. Returns the visits."""
    total, everything = 0, np.zeros(0, np.int64)
    for at in range(len(bounds)):
        if bounds[at] < math.inf:
            visits = propagate(rows, columns, Box(lower[at], upper[at]), everything, most_visits)
            total += max(visits, ~visits) + 8
            if visits < 0:
                bounds[at] = math.inf
    return total
