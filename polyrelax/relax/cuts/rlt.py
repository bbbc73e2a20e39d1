"""Products of all affine constraints and bounds (Conic, II-A)."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import Forms, require_entries
from polyrelax.relax.lifting import Lifting


def affine_forms(lifting: Lifting) -> tuple[Forms, Forms]:
    """The affine equations and inequalities, bounds included."""
    rows = lifting.rows
    affine = np.setdiff1d(np.arange(1, rows.count), rows.row[rows.key >= lifting.order])
    equations, inequalities = lifting.sided_rows(affine)
    fixed, bounds = lifting.bound_forms(lifting.box, np.arange(1, lifting.order))
    return Forms.stack([equations, fixed]), Forms.stack([inequalities, bounds])


def entry_count(lifting: Lifting) -> float:
    equations, inequalities = affine_forms(lifting)
    return len(equations.key) * lifting.order + len(inequalities.key) ** 2 / 2


def impose(lifting: Lifting) -> None:
    require_entries(entry_count(lifting), "the rlt cuts", "try --cuts mccormick")
    equations, inequalities = affine_forms(lifting)
    lifting.builder.nonnegative(inequalities)
    first, second = np.triu_indices(inequalities.count)
    lifting.builder.nonnegative(lifting.multiply(inequalities.take(first), inequalities.take(second)))
    # An equation times each variable implies its products with all other forms.
    equation, variable = np.divmod(np.arange(equations.count * lifting.qcqp.size), lifting.qcqp.size)
    lifting.builder.zero(lifting.multiply(equations.take(equation), lifting.entry(0, variable + 1)))
