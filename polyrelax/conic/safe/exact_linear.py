"""Repairs the multipliers of an LP in rational arithmetic, where columns lack a bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import sparse

from polyrelax.conic.safe.rational import Equations, Form, TooLong, rests_on_last_digits
from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.intervals import Box


@dataclass(frozen=True)
class ExactProgram:
    """The cost before rounding, and each row likewise. None is a row whose doubles are exact."""

    cost: Form
    row: Callable[[int], Form | None]


def repaired_multipliers(
    matrix: sparse.csr_array, sides: Box, box: Box, dual: Floats, cost: Form, exact: ExactProgram
) -> tuple[Floats, Mask] | None:
    """Rounded multipliers, whose exact values leave each endless column a reduced cost of zero, or one that
    pushes it to its finite end. The mask marks the columns with zero."""
    endless, count = np.flatnonzero(np.isinf(box.magnitude)), len(dual)
    forms: dict[int, Form] = {column: {} for column in endless.tolist()}
    is_two_sided = np.isfinite(sides.lower) & np.isfinite(sides.upper)
    rows = np.flatnonzero(((dual != 0) | is_two_sided) & (np.diff(matrix[:, endless].indptr) > 0)).tolist()
    for row in rows:
        span = slice(*matrix.indptr[row : row + 2])
        rounded = zip(matrix.indices[span].tolist(), map(Fraction, matrix.data[span].tolist()), strict=True)
        for column, entry in (exact.row(row) or dict(rounded)).items():
            if column in forms:
                forms[column][row] = entry
    start: Form = {row: Fraction(dual[row]) for row in rows}
    room = {row: abs(dual[row]) + is_two_sided[row] * (np.abs(dual).max() or 1.0) for row in rows}
    # The reduced cost of a half-line is one more unknown, which must not be negative.
    reduced = -(matrix.T @ dual)
    for column, form in forms.items():
        if sign := int(np.isfinite(box.lower[column])) - int(np.isfinite(box.upper[column])):
            form[count + column] = sign
            room[count + column] = max(sign * (float(cost.get(column, 0)) + reduced[column]), 0.0)
            start[count + column] = Fraction(room[count + column])
    equations = Equations(start, room)

    def is_wrong(unknown: int, value: int | Fraction) -> bool:
        if unknown >= count:
            return value < 0
        return bool(value and np.isinf(sides[int(value < 0)][unknown]))

    try:
        if not all(equations.add(form, cost.get(column, 0)) for column, form in forms.items()):
            return None
        values = equations.solution()
        while wrong := [unknown for unknown, value in values.items() if is_wrong(unknown, value)]:
            if not equations.add({wrong[0]: 1}, 0):
                return None
            values = equations.solution()
    except TooLong:
        return None
    entries = ({row: entry for row, entry in form.items() if row < count} for form in forms.values())
    pushes = (values.get(count + column, 0) for column in forms)
    if any(
        rests_on_last_digits(own, start, values, cost, push)
        for own, push in zip(entries, pushes, strict=True)
    ):
        return None
    dual, is_zero = dual.copy(), np.zeros(len(box.lower), bool)
    dual[rows] = [float(values[row]) for row in rows]
    is_zero[endless] = [not values.get(count + column) for column in forms]
    return dual, is_zero
