"""Bounds sum_g min_{i in g} p_i(x), the sum over groups of rows of the least row in each.

Rows that are the least of their group all over the box are bounded together, which loses far less.
"""

from __future__ import annotations

import math

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.methods.boxes.bound_kernels import lower_bound, parabola_floor
from polyrelax.methods.boxes.search import Advice, Boxes
from polyrelax.methods.boxes.taylor_kernels import (
    HUGE,
    Polynomials,
    TaylorForm,
    add_row,
    expand,
    shrink,
    summarize,
)
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.intervals import Box
from polyrelax.presolve.interval_kernels import REAL


@inner
def _row_range(rows: Polynomials, row: int, form: TaylorForm) -> tuple[float, float]:
    low, high = form.constant[row] + form.least[row], form.constant[row] + form.most[row]
    for v in range(len(form.centre)):
        low, high = low - abs(form.linear[row, v]), high + abs(form.linear[row, v])
    # A square of one variable and its slope make a parabola.
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        m, bend = rows.monomial[entry], form.coefficient[entry]
        if rows.is_square[m] and rows.factor_starts[m + 1] - rows.factor_starts[m] == 2 and bend > 0:
            slope = form.linear[row, rows.last[m]]
            low += abs(slope) + parabola_floor(slope, bend)
    return low, high


@inner
def _sum_groups(
    rows: Polynomials, groups: Indices, form: TaylorForm, scores: Floats
) -> tuple[float, float, float]:
    """Adds to `form.total` each group's least row, or where that is in doubt its bound, and then scores it.

    Returns the sum at the centre, the sum of the groups' own bounds, and the rounding error.
    """
    size, value, separate, error = len(scores), 0.0, 0.0, 0.0
    for group in range(len(groups) - 1):
        leader, least, runner_up, highest, central = -1, math.inf, math.inf, math.inf, math.inf
        for row in range(groups[group], groups[group + 1]):
            summarize(rows, row, form, (size + 4) * rows.degree + len(form.constant) + len(form.total))
            (low, high), error = _row_range(rows, row, form), error + form.error[row]
            central, runner_up = min(central, form.constant[row]), min(runner_up, max(low, least))
            if low < least:
                leader, least, highest = row, low, high
        value, separate = value + central, separate + least
        if leader >= 0 and highest <= runner_up:
            add_row(rows, leader, 1.0, form)
            continue
        form.total[0] += least
        for v in range(size if leader >= 0 else 0):
            scores[v] += abs(form.linear[leader, v]) + form.spread[leader, v]
    return value, separate, error


@kernel
def prune_minima(
    rows: Polynomials, groups: Indices, form: TaylorForm, boxes: Boxes, advice: Advice, level: float
) -> None:
    """Narrows each box in place and raises its bound. `groups` has the first row of each group."""
    scores, kinds, bounds = np.empty(len(form.centre)), np.full(len(form.centre), REAL), boxes.bounds
    for at in range(len(bounds)):
        lower, upper = box = Box(boxes.lower[at], boxes.upper[at])
        if bounds[at] >= level or not expand(rows, box, form):
            continue
        form.total[:] = scores[:] = 0.0
        value, separate, error = _sum_groups(rows, groups, form, scores)
        if not error < HUGE:
            continue
        bound = max(lower_bound(rows, form, level + 4 * error), separate) - 4 * error
        advice.values[at], best = value, 0.0
        bounds[at] = max(bounds[at], bound) if shrink(form, kinds, box) else math.inf
        for v in range(len(scores)):
            score = scores[v] + form.parts[0, v]
            if score > best and upper[v] - lower[v] > 1e-12 * (abs(lower[v]) + abs(upper[v])):
                advice.splits[at], best = v, score
