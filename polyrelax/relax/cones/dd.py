"""The dual matrix is diagonally dominant (Parabolic I, (36) and (37)), which leaves an LP."""

from __future__ import annotations

import numpy as np

from polyrelax.relax.lifting import Lifting


def impose(lifting: Lifting) -> None:
    variables, (first, second) = lifting.multiplied(), lifting.pairs()
    i, j = np.concatenate([0 * variables, first]), np.concatenate([variables, second])
    lifting.builder.nonnegative(lifting.entry(variables, variables))
    for sign in (1.0, -1.0):
        lifting.builder.nonnegative(lifting.entry(i, i) + lifting.entry(j, j) + lifting.entry(i, j, 2 * sign))
