"""Linear algebra on the linear terms of Taylor forms: the interval Newton step, a test of rank, and an LP.

Each finds multipliers in plain floating point. They need no accuracy, since any combination of rows is valid,
and the combination is then worked out again with its rounding errors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner
from polyrelax.methods.boxes.taylor_kernels import (
    HUGE,
    TaylorForm,
    narrow_by_linear,
)
from polyrelax.model.arrays import EPSILON, Floats, Indices, Matrix
from polyrelax.model.intervals import Box


class Tableau(NamedTuple):
    """Combinations of the `chosen` rows times their `scales`, and beside each its multipliers."""

    matrix: Matrix
    chosen: Indices
    scales: Floats
    pivots: Indices
    # The ranges and the values of the LP's columns: first t, then a slack for each row.
    ends: Matrix
    solution: Floats
    spare: Floats  # A number for each variable.

    @classmethod
    def empty(cls, size: int, count: int) -> Tableau:
        (chosen, pivots), width = np.empty((2, count), np.int64), size + count
        matrix, ends = np.empty((count + 1, width)), np.empty((2, width))
        return cls(matrix, chosen, np.empty(count), pivots, ends, np.empty(width), np.empty(size))


@inner
def _pivot(matrix: Matrix, count: int, width: int, row: int, column: int) -> None:
    inverse = 1 / matrix[row, column]
    for at in range(width):
        matrix[row, at] *= inverse
    for other in range(count):
        factor = matrix[other, column]
        if other != row and factor != 0:
            for at in range(width):
                matrix[other, at] -= factor * matrix[row, at]


@inner
def load_rows(tableau: Tableau, count: int, form: TaylorForm) -> None:
    """Starts from the first `count` of the chosen rows, at unit length."""
    size = len(form.centre)
    for i in range(count):
        length = 1e-150
        for v in range(size):
            length += abs(form.linear[tableau.chosen[i], v])
        tableau.scales[i] = 1 / length
        for v in range(size):
            tableau.matrix[i, v] = form.linear[tableau.chosen[i], v] * tableau.scales[i]
        for j in range(count):
            tableau.matrix[i, size + j] = 1.0 if i == j else 0.0


@inner
def _invert(tableau: Tableau, count: int, is_usable: Floats) -> int:
    """Gauss-Jordan elimination on the usable columns. Returns the rank; a row without a pivot has -1."""
    size, rank = len(is_usable), 0
    for i in range(count):
        tableau.pivots[i], largest = -1, 1e-13
        for v in range(size):
            if is_usable[v] and abs(tableau.matrix[i, v]) > largest:
                tableau.pivots[i], largest = v, abs(tableau.matrix[i, v])
        if tableau.pivots[i] >= 0:
            _pivot(tableau.matrix, count, size + count, i, tableau.pivots[i])
            rank += 1
    return rank


@inner
def newton_step(form: TaylorForm, sides: Box, tableau: Tableau) -> bool:
    """Interval Gauss-Seidel on the equations, preconditioned by the inverse of their linear terms.

    False if they have no root in the box.
    """
    size, slopes, count = len(form.centre), tableau.spare, 0
    for row in range(len(sides.lower) - 1, 0, -1):
        if sides.lower[row] == sides.upper[row]:
            tableau.chosen[count], count = row, count + 1
    if count < 2:
        return True
    load_rows(tableau, count, form)
    _invert(tableau, count, form.radius)
    for i in range(count):
        floor = ceiling = total = 0.0
        for v in range(size):
            slopes[v] = 0.0
        for j in range(count):
            weight, row = tableau.matrix[i, size + j] * tableau.scales[j], tableau.chosen[j]
            a, b = weight * form.floor[row], weight * form.ceiling[row]
            floor, ceiling = floor + min(a, b), ceiling + max(a, b)
            total += abs(a) + abs(b) + abs(tableau.matrix[i, size + j])
            for v in range(size):
                slopes[v] += weight * form.linear[row, v]
        padding = (count + 4) * EPSILON * total
        if total < HUGE and not narrow_by_linear(slopes, floor - padding, ceiling + padding, form.reach):
            return False
    return True


@inner
def are_independent(form: TaylorForm, tableau: Tableau, count: int, is_usable: Floats) -> bool:
    """Whether the chosen gradients, in the usable variables, are so all over the box: diagonal dominance."""
    size = len(form.centre)
    load_rows(tableau, count, form)
    if _invert(tableau, count, is_usable) < count:
        return False
    for i in range(count):
        margin = 0.0
        for k in range(count):
            middle = radius = 0.0
            for j in range(count):
                row, v = tableau.chosen[j], tableau.pivots[k]
                weight, slope = tableau.matrix[i, size + j] * tableau.scales[j], form.linear[row, v]
                middle += weight * slope
                radius += abs(weight) * (form.spread[row, v] + 1e-13 * abs(slope))
            margin += (abs(middle) if i == k else -abs(middle)) - radius
        if not margin > 1e-9:
            return False
    return True


@inner
def dual_simplex(form: TaylorForm, tableau: Tableau, count: int) -> int:
    """Minimizes the linear terms of the chosen row `count`, subject to those before it, as A t + s = 0.

    Returns the line of the tableau with the multipliers: `count`, or that of a row that cannot hold.
    """
    matrix, chosen, scales, basis, ends, values, _ = tableau
    size, width = len(form.centre), len(form.centre) + count
    load_rows(tableau, count + 1, form)
    for column in range(size):
        ends[0, column], ends[1, column] = -1.0, 1.0
        values[column] = -1.0 if matrix[count, column] > 0 else 1.0
    for i in range(count):
        ends[0, size + i] = (-form.ceiling[chosen[i]] - 0.5 * form.least[chosen[i]]) * scales[i]
        ends[1, size + i] = (-form.floor[chosen[i]] - 0.5 * form.most[chosen[i]]) * scales[i]
        basis[i], values[size + i] = size + i, 0.0
        for v in range(size):
            values[size + i] -= matrix[i, v] * values[v]
    for _ in range(3 * count + size):
        row, miss = -1, 0.0
        for i in range(count):
            own = min(max(values[basis[i]], ends[0, basis[i]]), ends[1, basis[i]]) - values[basis[i]]
            if abs(own) > max(abs(miss), 1e-10):
                row, miss = i, own
        if row < 0:
            break
        entering, least = -1, math.inf
        for column in range(width):
            rate = matrix[row, column]
            if abs(rate) > 1e-9 and column != basis[row]:
                rises = (miss > 0) != (rate > 0)
                may_move = values[column] < ends[1, column] if rises else values[column] > ends[0, column]
                ratio = (abs(matrix[count, column]) + 1e-12) / abs(rate)
                if may_move and ratio < least:
                    entering, least = column, ratio
        if entering < 0:
            for column in range(width):
                matrix[row, column] *= -1.0 if miss > 0 else 1.0
            return row
        step, leaving = -miss / matrix[row, entering], basis[row]
        for i in range(count):
            values[basis[i]] -= matrix[i, entering] * step
        values[entering] += step
        values[leaving], basis[row] = ends[0, leaving] if miss > 0 else ends[1, leaving], entering
        _pivot(matrix, count + 1, width, row, entering)
    return count
