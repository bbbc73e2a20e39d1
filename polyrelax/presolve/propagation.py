"""Bound tightening by interval arithmetic: from the variables to each row, and back."""

from __future__ import annotations

import numpy as np

from polyrelax.model import intervals
from polyrelax.model.arrays import Floats, sum_by
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem

# Rows are widened by this share of their terms, far more than rounding can cost.
_PADDING = 1e-11
# A derived bound beyond this says nothing that floating point could use.
_USELESS = 1e15


def tighten(numeric: NumericProblem, box: Box, cutoff: float = np.inf, passes: int = 20) -> Box | None:
    """A box that holds every feasible point of `box` with an objective of at most `cutoff`, or None if
    there is no such point."""
    sides = numeric.sides.copy()
    sides.upper[0] = cutoff - numeric.offset + _PADDING * abs(numeric.offset)
    current = round_inward(numeric, box)
    with np.errstate(all="ignore"):
        for _ in range(passes):
            if current is None:
                break
            previous, current = current, _one_pass(numeric, current, sides)
            if current is not None and not _shrank(previous, current):
                break
    return current


def round_inward(numeric: NumericProblem, box: Box) -> Box | None:
    lower, upper = box
    if numeric.discrete.any():
        lower = np.where(numeric.discrete, np.ceil(lower - 1e-7) + 0.0, lower)
        upper = np.where(numeric.discrete, np.floor(upper + 1e-7) + 0.0, upper)
        lower = np.where(numeric.spin & (lower == 0), 1.0, lower)
        upper = np.where(numeric.spin & (upper == 0), -1.0, upper)
    return None if (lower > upper).any() else Box(lower, upper)


def _shrank(old: Box, new: Box) -> bool:
    became_finite = (np.isfinite(new.lower) > np.isfinite(old.lower)) | (
        np.isfinite(new.upper) > np.isfinite(old.upper)
    )
    return bool((became_finite | (new.width < 0.95 * old.width)).any())


def _term_ceilings(numeric: NumericProblem, lowest: Floats, limit: Floats) -> Floats | None:
    """How large each term may be, when its row is at most `limit` and the others are at their lowest."""
    row, count = numeric.term_row, numeric.row_count
    endless = ~np.isfinite(lowest)
    finite = np.where(endless, 0.0, lowest)
    room = (
        limit - sum_by(row, finite, count) + _PADDING * (sum_by(row, np.abs(finite), count) + np.abs(limit))
    )
    endless_count = np.bincount(row[endless], minlength=count)
    if ((room < 0) & (endless_count == 0)).any():
        return None
    ceilings = room[row] + finite
    return np.where((endless_count[row] > endless) | np.isnan(ceilings), np.inf, ceilings)


def _one_pass(numeric: NumericProblem, box: Box, sides: Box) -> Box | None:
    table = numeric.monomials
    ranges = table.ranges(box)
    terms = numeric.term_ranges(ranges)
    ceilings = _term_ceilings(numeric, terms.lower, sides.upper)
    negated_floors = _term_ceilings(numeric, -terms.upper, -sides.lower)
    if ceilings is None or negated_floors is None:
        return None
    ends = ceilings / numeric.term_coefficient, -negated_floors / numeric.term_coefficient
    allowed = Box(np.full(len(table), -np.inf), np.full(len(table), np.inf))
    np.maximum.at(allowed.lower, numeric.term_monomial, np.minimum(*ends))
    np.minimum.at(allowed.upper, numeric.term_monomial, np.maximum(*ends))
    slots = np.flatnonzero(((allowed.lower > ranges.lower) | (allowed.upper < ranges.upper))[table.owner])
    if not len(slots):
        return box

    variables = table.variable[slots]
    powers = intervals.quotient(allowed.take(table.owner[slots]), table.cofactors.ranges(box).take(slots))
    lower, upper = intervals.root(powers, table.exponent[slots], box.take(variables))
    if not box.is_finite:
        # x y z >= 4 and x y <= 12 bound z, though the box bounds none of them.
        whole, part, factors = numeric.divisions.T
        known = Box(np.maximum(allowed.lower, ranges.lower), np.minimum(allowed.upper, ranges.upper))
        ratios = intervals.quotient(known.take(whole), known.take(part))
        lower, upper = Box(lower, upper).join(
            intervals.root(ratios, np.ones_like(factors), box.take(factors))
        )
        variables = np.concatenate([variables, factors])
    lower, upper = np.minimum(lower, _USELESS), np.maximum(upper, -_USELESS)
    tighter = box.copy()
    np.fmax.at(tighter.lower, variables, np.where(lower < -_USELESS, -np.inf, lower - 1e-14 * np.abs(lower)))
    np.fmin.at(tighter.upper, variables, np.where(upper > _USELESS, np.inf, upper + 1e-14 * np.abs(upper)))
    return round_inward(numeric, tighter)
