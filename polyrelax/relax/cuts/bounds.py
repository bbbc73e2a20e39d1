"""Products of variable bounds: `box` for one variable (Parabolic II, (48)), `mccormick` for pairs."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.model.arrays import Indices
from polyrelax.relax.lifting import LOWER, Lifting, fact_codes, with_constant

_LOWER, _UPPER = 0, 1


def _impose_products(lifting: Lifting, i: Indices, j: Indices, side_i: int, side_j: int) -> None:
    """(x_i - a)(x_j - b) has a known sign when a and b are bounds."""
    a, b = lifting.box[side_i][i], lifting.box[side_j][j]
    known = np.isfinite(a) & np.isfinite(b)
    i, j, a, b = i[known], j[known], a[known], b[known]
    forms = Forms.of_columns((lifting.key(i, j), 1.0), (i, -b), (j, -a), (0, a * b))
    forms = forms.tagged(fact_codes(LOWER + side_i, i), fact_codes(LOWER + side_j, j))
    lifting.builder.nonnegative(forms.scaled(1.0 if side_i == side_j else -1.0))


def impose_box(lifting: Lifting) -> None:
    """Also imposes the implied bounds of the monomial variables, which are no part of the model."""
    written, implied = with_constant(lifting.qcqp.numeric.box), lifting.box
    unwritten = np.flatnonzero((written.lower != implied.lower) | (written.upper != implied.upper))
    equations, inequalities = lifting.bound_forms(implied, unwritten)
    lifting.builder.zero(equations)
    lifting.builder.nonnegative(inequalities)
    variables = lifting.multiplied()
    for sides in ((_LOWER, _UPPER), (_LOWER, _LOWER), (_UPPER, _UPPER)):
        _impose_products(lifting, variables, variables, *sides)


def impose_mccormick(lifting: Lifting) -> None:
    impose_box(lifting)
    i, j = lifting.pairs()
    for side_i in (_LOWER, _UPPER):
        for side_j in (_LOWER, _UPPER):
            _impose_products(lifting, i, j, side_i, side_j)
