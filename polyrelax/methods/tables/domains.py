"""The values that each variable can take, and what rounding can cost a sum of terms at them."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats, Mask, sum_by
from polyrelax.model.numeric import NumericProblem

_MOST_VALUES = 64


def domains_of(numeric: NumericProblem, at_ends: Mask) -> list[Floats]:
    """A variable that lies at an end has only those two values. Empty if one has too many, or none."""
    has_few = numeric.discrete & (numeric.box.width < _MOST_VALUES)
    if not ((has_few | at_ends).all() and numeric.box.magnitude.max() < 2.0**52):
        return []
    lower, upper = (
        np.where(numeric.discrete, pick(end), end)
        for pick, end in zip((np.ceil, np.floor), numeric.box, strict=True)
    )
    domains = [
        np.array([low, high][: 1 + (low < high)]) if is_pair else np.arange(low, high + 1.0)
        for low, high, is_pair in zip(lower, upper, numeric.spin | at_ends, strict=True)
    ]
    is_plain = (lower <= upper).all() and (lower * upper != 0)[numeric.spin].all()
    return domains if is_plain and math.isfinite(rounding_errors(numeric).sum()) else []


def rounding_errors(numeric: NumericProblem, extra: float = 0.0) -> Floats:
    """For each row, in any order of summing. `extra` is the size of other numbers in the objective's sum."""
    reach = sum_by(
        numeric.term_row,
        numeric.term_ranges(numeric.monomials.ranges(numeric.box)).magnitude,
        numeric.row_count,
    )
    reach[0] += abs(numeric.offset) + extra
    steps = 4 * np.diff(numeric.coefficients.indptr) + 4 * numeric.size + 2 * numeric.problem.degree
    steps[0] += 4 * numeric.row_count
    return np.asarray(EPSILON * steps * reach)
