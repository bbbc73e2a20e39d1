"""Lower bounds on a polynomial in t over [-1, 1]^n, and so on the Lagrangian f + sum y_i (g_i - side_i)."""

from __future__ import annotations

import math

from polyrelax.kernels import inner
from polyrelax.methods.boxes.newton_kernels import Tableau
from polyrelax.methods.boxes.taylor_kernels import (
    HUGE,
    Polynomials,
    TaylorForm,
    add_row,
)
from polyrelax.model.arrays import EPSILON
from polyrelax.model.intervals import Box


@inner
def parabola_floor(slope: float, bend: float) -> float:
    """The least of bend t^2 + slope t."""
    return -slope * slope / (4 * bend) if 2 * bend > abs(slope) else bend - abs(slope)


@inner
def lower_bound(rows: Polynomials, form: TaylorForm, level: float) -> float:
    """Bounds `form.total`, which it spoils, and narrows t to where it may be below the level.

    It is the better of two. One charges each product to the squares of its variables. The other starts at
    the corner that the slopes prefer, where t^m >= 1 - sum(1 - t) for a term that is positive there.
    Leaves in `parts[0]` each variable's share of the nonlinear terms.
    """
    factor_starts, factors, is_square = rows.factor_starts, rows.factors, rows.is_square
    size, total, parts = len(form.centre), form.total, form.parts
    shares, bends, claims, slopes = parts[0], parts[1], parts[2], parts[3]
    for v in range(size):
        shares[v] = bends[v] = claims[v] = 0.0
        slopes[v] = abs(total[v + 1])
    for m in range(size + 1, len(total)):
        value = total[m]
        if value != 0:
            first, last = factor_starts[m], factor_starts[m + 1]
            is_own = last - first == 2 and is_square[m]
            charge = (
                value / 2 if is_own else 0.0 if is_square[m] and value > 0 else -abs(value) / (last - first)
            )
            for at in range(first, last):
                shares[factors[at]] += abs(total[m])
                bends[factors[at]] += charge
                value = -value if total[factors[at] + 1] > 0 else value
            total[m] = value
            for at in range(first, last if value > 0 else first):
                claims[factors[at]] += value
    for v in range(size):
        claims[v] = min(slopes[v] / claims[v], 1.0) if claims[v] > 0 else 0.0
    cornered = separable = total[0]
    for m in range(size + 1, len(total)):
        value = total[m]
        if value > 0:
            taken = value
            for at in range(factor_starts[m], factor_starts[m + 1]):
                taken = min(taken, value * claims[factors[at]])
            for at in range(factor_starts[m], factor_starts[m + 1]):
                slopes[factors[at]] -= taken
            cornered += taken if is_square[m] else 2 * taken - value
        else:
            cornered += value
    for v in range(size):
        cornered += 2 * min(slopes[v], 0.0) - abs(total[v + 1])
        separable += parabola_floor(total[v + 1], bends[v])
    for v in range(size if max(cornered, separable) < level < math.inf else 0):
        slope, bend = abs(total[v + 1]), bends[v]
        # The least u with bend u^2 - slope u <= room, where u is t, or -t if the slope is positive.
        room = level - separable + parabola_floor(slope, bend)
        root, least = slope * slope + 4 * bend * room, -1.0
        is_cut = bend >= 0 or bend + slope > room + 1e-6 * abs(room)
        if is_cut and slope > 0 and root > 1e-6 * slope * slope:
            least = -2 * room / (slope + math.sqrt(root)) - 1e-9
        if slopes[v] > 0:
            least = max(least, 1 - (level - cornered) / slopes[v] - 1e-9)
        if total[v + 1] > 0:
            form.reach.upper[v] = min(form.reach.upper[v], -least)
        else:
            form.reach.lower[v] = max(form.reach.lower[v], least)
    return float(max(cornered, separable))


@inner
def lagrangian_bound(
    rows: Polynomials, sides: Box, form: TaylorForm, tableau: Tableau, active: int, line: int, level: float
) -> float:
    """With the multipliers in a line of the tableau. Only the line `active` has the objective in its sum."""
    size, count, has_objective = len(form.centre), len(sides.lower), line == active
    for m in range(len(form.total)):
        form.total[m] = 0.0
    add_row(rows, 0, 1.0 if has_objective else 0.0, form)
    error, unit = (form.error[0], tableau.scales[active]) if has_objective else (0.0, 1.0)
    for i in range(active):
        row, weight = tableau.chosen[i], tableau.matrix[line, size + i] / unit * tableau.scales[i]
        side = sides.upper[row] if weight > 0 else sides.lower[row]
        if 0 < abs(weight) * (form.error[row] + abs(side)) < HUGE:
            add_row(rows, row, weight, form)
            form.total[0] -= weight * side
            error += abs(weight) * (form.error[row] + (count + size + len(form.total)) * EPSILON * abs(side))
    error *= 4 + 2 * count
    return lower_bound(rows, form, level + error) - error
