"""Taylor forms: polynomials rewritten exactly in t, for x = centre + radius t, as c + a't + higher terms.

All of t lies in [-1, 1], so a monomial is at most its coefficient. Each row is widened by a bound on all its
rounding errors, and each new end by a share of itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from polyrelax.kernels import inner
from polyrelax.model.arrays import EPSILON, Floats, Indices, Mask, Matrix, Places
from polyrelax.model.intervals import Box
from polyrelax.presolve.interval_kernels import rounded_inward

HUGE = 1e150


class Polynomials(NamedTuple):
    """Monomial 0 is the constant and monomial v + 1 the variable v. Row 0 is the objective."""

    # Each monomial is its `parent` times its `last` variable. Its `factors` are its variables, with repeats.
    parent: Places
    last: Places
    factor_starts: Places
    factors: Places
    is_square: Mask
    # Each row has entries, and each entry a monomial and a coefficient.
    starts: Places
    monomial: Places
    coefficient: Floats
    # A step of Horner's scheme adds the entry `source`, times the centre of variable `moved`, to `target`.
    target: Places
    source: Places
    moved: Places
    degree: int


class TaylorForm(NamedTuple):
    """The polynomials on one box. It is filled anew for each."""

    centre: Floats
    radius: Floats
    reach: Box  # The ranges of t that are not yet ruled out.
    coefficient: Floats  # Of each entry, in t.
    powers: Matrix  # Each monomial at the radii, and at the largest |x|.
    total: Floats  # A weighted sum of rows, by monomial.
    parts: Matrix  # Four numbers a variable, for `lower_bound`.
    # For each row: c, a, what the higher terms may add to each slope, their range, and the rounding error.
    constant: Floats
    linear: Matrix
    spread: Matrix
    least: Floats
    most: Floats
    error: Floats
    # The range that a't must lie in for the row to hold, and whether each of its sides may be met.
    floor: Floats
    ceiling: Floats
    meets_floor: Mask
    meets_ceiling: Mask


@inner
def expand(rows: Polynomials, box: Box, form: TaylorForm) -> bool:
    """Works out the coefficients in t. False if the box is endless."""
    (lower, upper), powers = box, form.powers
    for v in range(len(lower)):
        if not upper[v] - lower[v] < HUGE:
            return False
        form.centre[v] = 0.5 * lower[v] + 0.5 * upper[v]
        form.radius[v] = max(upper[v] - form.centre[v], form.centre[v] - lower[v]) * (1 + 2 * EPSILON)
        form.reach.lower[v], form.reach.upper[v] = -1.0, 1.0
    for m in range(1, len(rows.parent)):
        parent, v = rows.parent[m], rows.last[m]
        powers[0, m] = powers[0, parent] * form.radius[v]
        powers[1, m] = powers[1, parent] * (abs(form.centre[v]) + form.radius[v])
    for entry in range(len(rows.coefficient)):
        form.coefficient[entry] = rows.coefficient[entry]
    for step in range(len(rows.target)):
        form.coefficient[rows.target[step]] += (
            form.centre[rows.moved[step]] * form.coefficient[rows.source[step]]
        )
    for entry in range(len(rows.coefficient)):
        form.coefficient[entry] *= powers[0, rows.monomial[entry]]
    return True


@inner
def summarize(rows: Polynomials, row: int, form: TaylorForm, roundings: int) -> None:
    """Splits a row into its constant, linear and higher terms, and bounds the error of so many roundings."""
    size, first, last = len(form.centre), rows.starts[row], rows.starts[row + 1]
    for v in range(size):
        form.linear[row, v] = form.spread[row, v] = 0.0
    constant = least = most = magnitude = 0.0
    for entry in range(first, last):
        m, value = rows.monomial[entry], form.coefficient[entry]
        magnitude += abs(rows.coefficient[entry]) * form.powers[1, m]
        if m == 0:
            constant = value
        elif m <= size:
            form.linear[row, m - 1] = value
        elif value != 0:
            least += min(value, 0.0) if rows.is_square[m] else -abs(value)
            most += max(value, 0.0) if rows.is_square[m] else abs(value)
            for at in range(rows.factor_starts[m], rows.factor_starts[m + 1]):
                form.spread[row, rows.factors[at]] += abs(value)
    form.constant[row], form.least[row], form.most[row] = constant, least, most
    form.error[row] = (roundings + float(last - first)) * EPSILON * magnitude + 1e-300


@inner
def add_row(rows: Polynomials, row: int, weight: float, form: TaylorForm) -> None:
    for entry in range(rows.starts[row], rows.starts[row + 1]):
        form.total[rows.monomial[entry]] += weight * form.coefficient[entry]


@inner
def narrow_by_linear(slopes: Floats, floor: float, ceiling: float, reach: Box) -> bool:
    """Narrows the ranges of t to where a linear form lies between two sides. False if it does nowhere."""
    least = most = size = 0.0
    for v in range(len(slopes)):
        a, b = slopes[v] * reach.lower[v], slopes[v] * reach.upper[v]
        least, most, size = least + min(a, b), most + max(a, b), size + abs(slopes[v])
    padding = (len(slopes) + 8) * EPSILON * size
    above, below = ceiling - least + padding, most - floor + padding
    if above < 0 or below < 0:
        return False
    for v in range(len(slopes)):
        if slopes[v] != 0:
            low, high, slope = reach.lower[v], reach.upper[v], abs(slopes[v])
            reach.upper[v] = min(high, low + (above if slopes[v] > 0 else below) / slope)
            reach.lower[v] = max(low, high - (below if slopes[v] > 0 else above) / slope)
    return True


@inner
def shrink(form: TaylorForm, kinds: Indices, box: Box) -> bool:
    """From the ranges of t to the box. False if that is empty."""
    for v in range(len(kinds)):
        padding = 4 * EPSILON * (abs(form.centre[v]) + form.radius[v])
        low = max(box.lower[v], form.centre[v] + form.radius[v] * form.reach.lower[v] - padding)
        high = min(box.upper[v], form.centre[v] + form.radius[v] * form.reach.upper[v] + padding)
        low, high = rounded_inward(low, high, kinds[v], 0.0)
        if low > high:
            return False
        box.lower[v], box.upper[v] = low, high
    return True


@inner
def value_at(rows: Polynomials, sides: Box, point: Floats, values: Floats) -> float:
    """The objective, or inf if a row is violated. `values` gets those of the monomials."""
    values[0], total = 1.0, 0.0
    for m in range(1, len(rows.parent)):
        values[m] = values[rows.parent[m]] * point[rows.last[m]]
    for row in range(len(sides.lower) - 1, -1, -1):
        total = size = 0.0
        for entry in range(rows.starts[row], rows.starts[row + 1]):
            term = rows.coefficient[entry] * values[rows.monomial[entry]]
            total, size = total + term, size + abs(term)
        if row and max(sides.lower[row] - total, total - sides.upper[row]) > 1e-9 * size + 1e-12:
            return math.inf
    return total
