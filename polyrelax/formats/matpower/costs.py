"""A row of gencost or dclinecost, as terms of the objective."""

from __future__ import annotations

import math
from itertools import pairwise

from polyrelax.formats.matpower.case import Row
from polyrelax.formats.matpower.matrices import quotient, whole
from polyrelax.formats.reading import Draft
from polyrelax.model.errors import ModelError
from polyrelax.model.limits import MAX_DEGREE
from polyrelax.model.polynomial import is_infinite
from polyrelax.model.precision import Number
from polyrelax.parse.arithmetic import is_too_large

_PIECEWISE, _POLYNOMIAL = 1, 2
# Rounding the points of a straight stretch can bend it the wrong way by this share of the largest cost.
_DENT = 1e-6


def require_finite(*values: Number) -> None:
    if float in map(type, values) and any(map(is_infinite, values)):
        raise ModelError("only a limit may be Inf")


def add_cost(draft: Draft, power: int, row: Row, base: Number) -> None:
    """`power` is a variable in per unit, and the row is in MW or MVAr."""
    model, _, _, count, *numbers = row.values
    if model not in (_PIECEWISE, _POLYNOMIAL):
        raise ModelError(f"a cost has the model 1 or 2, not {float(model):g}")
    needed = whole(count, "the length of a cost") * (2 if model == _PIECEWISE else 1)
    if not (4 if model == _PIECEWISE else 0) <= needed <= len(numbers) or (
        model == _POLYNOMIAL and needed > MAX_DEGREE
    ):
        raise ModelError(f"this cost has the length {float(count):g}, which its numbers do not fit")
    require_finite(*(numbers := numbers[:needed]))
    if model == _PIECEWISE:
        points = [(quotient(x, base), y) for x, y in zip(numbers[::2], numbers[1::2], strict=True)]
        _add_pieces(draft, power, points, row.at)
        return
    for degree, coefficient in enumerate(reversed(numbers)):
        draft.add(draft.objective, (power,) * degree, coefficient * base**degree if coefficient else 0)


def _add_pieces(draft: Draft, power: int, points: list[tuple[Number, Number]], at: int) -> None:
    """As in MATPOWER, the cost is a variable that lies above the line of every piece."""
    if any(left[0] >= right[0] for left, right in pairwise(points)):
        raise ModelError("the powers of a piecewise-linear cost must rise")
    slopes = [quotient(y2 - y1, x2 - x1) for (x1, y1), (x2, y2) in pairwise(points)]
    lines = [(slope, y - slope * x) for slope, (x, y) in zip(slopes, points, strict=False)]
    if any(is_too_large(number) for line in lines for number in line):
        raise OverflowError
    # No line passes above a point by more than the falls of the slope, times their distances to the ends.
    first, last = points[0][0], points[-1][0]
    bends = zip(pairwise(slopes), points[1:], strict=False)
    dent = sum(float(max(left - right, 0) * max(x - first, last - x)) for (left, right), (x, _) in bends)
    if dent > _DENT * max(abs(float(y)) for _, y in points):
        raise ModelError("a piecewise-linear cost must be convex, as in MATPOWER")
    name = draft.columns[power].name
    column = draft.columns[cost := draft.column(f"cost_{name}")]
    column.lower, column.at, draft.start[cost], draft.objective[cost,] = -math.inf, at, 0.0, 1
    for piece, (slope, level) in enumerate(lines, 1):
        draft.constrain({(cost,): 1, (power,): -slope}, level, math.inf, f"piece_{name[:-1]},{piece}]")
