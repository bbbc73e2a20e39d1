"""The interval Newton tests of Krawczyk (1969): equations have at most one root in a box, or at least one.

With C an inverse of the Jacobian J at the centre m, the map x - C f(x) contracts the box X if
|I - C J(X)| r < r for its radii r, and maps it into itself if |C f(m)| + |I - C J(X)| r < r.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from polyrelax.model.arrays import EPSILON, Floats, Indices
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.precision import Rational
from polyrelax.model.problem import Problem

_LARGEST_MATRIX = 250_000
_POWER_STEPS = 20
_RADIUS = 1e-5


def _contraction(numeric: NumericProblem, rows: Indices, box: Box) -> tuple[Floats, Floats] | None:
    """C, and a bound on |I - C J(X)|, in the variables that the box leaves free."""
    free = np.flatnonzero(box.width > 0)
    if len(rows) < len(free) or numeric.row_count * numeric.size > _LARGEST_MATRIX:
        return None
    middle, radius = (part[np.ix_(rows, free)] for part in numeric.jacobian_range(box))
    lengths = np.abs(middle).sum(axis=1) + radius.sum(axis=1) + 1e-300
    if not np.isfinite(lengths).all():
        return None
    inverse = np.linalg.pinv(middle / lengths[:, None]) / lengths
    rounding = (len(rows) + 4) * EPSILON * np.abs(middle)
    return inverse, np.abs(np.eye(len(free)) - inverse @ middle) + np.abs(inverse) @ (radius + rounding)


def has_one_root_at_most(numeric: NumericProblem, box: Box) -> bool:
    """Of the problem's equations. They may outnumber the variables."""
    if not box.width.any():
        return True
    if (found := _contraction(numeric, np.flatnonzero(numeric.sides.width == 0), box)) is None:
        return False
    # Any positive weights will do for the radii, and the Perron vector is the best.
    weights = np.ones(len(found[1]))
    for _ in range(_POWER_STEPS):
        if ((image := found[1] @ weights) < 0.9 * weights).all():
            return True
        weights = image / image.max() + 1e-30
    return False


def _has_root(numeric: NumericProblem, rows: Indices, box: Box) -> bool:
    """Whether these rows reach their nearer sides together. The box must leave as many variables free."""
    free, centre = box.width > 0, box.flat_point()
    if len(rows) != free.sum() or (found := _contraction(numeric, rows, box)) is None:
        return False
    (inverse, contraction), radii = found, np.minimum(box.upper - centre, centre - box.lower)[free]
    terms = numeric.term_values(centre)
    values, sizes = (numeric.row_sums(part)[rows] for part in (terms, abs(terms)))
    residuals = np.minimum(*(np.abs(values - side) for side in numeric.sides.take(rows))) + 1e-13 * sizes
    return bool((np.abs(inverse) @ residuals + contraction @ radii < 0.9 * radii).all())


def is_beside_feasible(problem: Problem, values: Sequence[Rational]) -> bool:
    """Whether a point that meets all rows exactly is proved to lie close to this one.

    Some variables move, in a small box. Each row that holds one has room to spare, or is made an equation.
    """
    numeric, point = NumericProblem(problem), np.array(values, float)
    reach = _RADIUS * np.maximum(np.abs(point), 1e-3)
    may_move = (
        ~numeric.discrete & (numeric.box.lower < point - 2 * reach) & (point + 2 * reach < numeric.box.upper)
    )
    terms = numeric.term_ranges(
        numeric.monomials.ranges(Box(point - reach * may_move, point + reach * may_move))
    )
    padding = 1e-13 * numeric.row_sums(terms.magnitude)
    least, most = (numeric.row_sums(end) for end in terms)
    has_room = (numeric.sides.lower < least - padding) & (most + padding < numeric.sides.upper)
    tight = []
    for number, row in enumerate(problem.constraints, 1):
        if may_move[list(row.body.variables())].any():
            tight += [] if has_room[number] else [number]
        elif not row.lower <= row.body.exactly().evaluate(values) <= row.upper:
            return False
    rows, columns = np.array(tight, np.int64), np.flatnonzero(may_move)
    if not 0 < len(rows) <= len(columns) or numeric.row_count * numeric.size > _LARGEST_MATRIX:
        return not tight
    slopes = (numeric.jacobian(point) * reach)[np.ix_(rows, columns)]
    if not np.isfinite(slopes).all():
        return False
    is_free = np.isin(
        np.arange(numeric.size), columns[scipy.linalg.qr(slopes, pivoting=True)[2][: len(rows)]]
    )
    return _has_root(numeric, rows, Box(point - reach * is_free, point + reach * is_free))
