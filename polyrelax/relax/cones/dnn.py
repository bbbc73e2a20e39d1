"""The doubly nonnegative relaxation with slacks (Survey 2.6.1 and (3.38)).

Each slack is an affine form in x. Once those are substituted, the matrix is PSD exactly when X - xx' is,
and its entries are the products of the forms. So it is built as the SDP with all those products, whose
matrix is smaller and has an interior.
"""

from __future__ import annotations

import numpy as np

from polyrelax.model.errors import NotApplicable
from polyrelax.relax.cones import sdp
from polyrelax.relax.cuts import rlt
from polyrelax.relax.lifting import Lifting


def impose(lifting: Lifting) -> None:
    if len(free := np.flatnonzero(np.isinf(lifting.box.lower) & np.isinf(lifting.box.upper))):
        name = lifting.qcqp.problem.names[free[0] - 1]
        raise NotApplicable(f"dnn needs a bound on every variable, to make it nonnegative; '{name}' has none")
    rlt.impose(lifting)
    sdp.impose(lifting)
