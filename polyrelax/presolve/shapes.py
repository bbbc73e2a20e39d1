"""Traits of a whole model by which relaxations are chosen."""

from __future__ import annotations

import numpy as np

from polyrelax.model.numeric import NumericProblem
from polyrelax.model.qcqp import QCQP

_SMALLEST_DENSE = 23
_LARGEST_DENSE = 350
_LARGEST_DENSE_WITHOUT_ROWS = 3000


def is_dense(qcqp: QCQP) -> bool:
    """Whether one SDP on all variables is plainly the relaxation to use."""
    has_rows = qcqp.numeric.row_count > 1
    fits = _SMALLEST_DENSE <= qcqp.size <= (_LARGEST_DENSE if has_rows else _LARGEST_DENSE_WITHOUT_ROWS)
    return (
        fits and qcqp.implied_box.is_finite and len(qcqp.products[0]) > (4 if has_rows else 1.5) * qcqp.size
    )


def is_cornered(numeric: NumericProblem) -> bool:
    """Whether a linear row keeps many variables near one corner of the box, as a simplex does.

    The box's own frame is then a poor one for the splitting method.
    """
    lowest, highest = numeric.term_ranges(numeric.monomials.ranges(numeric.box))
    low, high = (np.bincount(numeric.term_row, ends, numeric.row_count) for ends in (lowest, highest))
    degrees = numeric.monomials.degrees
    curved = np.bincount(numeric.term_row, degrees[numeric.term_monomial] > 1, numeric.row_count)
    room = np.minimum(numeric.sides.upper - low, high - numeric.sides.lower)
    return bool(((curved == 0) & (room < 0.1 * (high - low))).any()) and not numeric.discrete.all()
