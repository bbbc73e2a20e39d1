"""Products of all affine constraints and bounds (Conic, II-A)."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import Forms, require_entries
from polyrelax.model.arrays import Indices, Mask
from polyrelax.relax.lifting import VARIABLE, Lifting, fact_codes


def affine_forms(lifting: Lifting) -> tuple[Forms, Forms]:
    """The affine equations and inequalities, bounds included."""
    affine = np.setdiff1d(np.arange(1, lifting.rows.count), lifting.curved_rows())
    equations, inequalities = lifting.sided_rows(affine)
    fixed, bounds = lifting.bound_forms(lifting.box, np.arange(1, lifting.order))
    return Forms.stack([equations, fixed]), Forms.stack([inequalities, bounds])


def entry_count(lifting: Lifting) -> float:
    equations, inequalities = affine_forms(lifting)
    return len(equations.key) * lifting.order + len(inequalities.key) ** 2 / 2


def products_within(lifting: Lifting, keys: Indices) -> tuple[Forms, Forms]:
    """The equations and inequalities among the products that suit a sparse LP with these columns.

    An inequality may need no other column. An equation times a variable may need as many as it ties.
    """
    equations, inequalities = affine_forms(lifting)
    first, second = np.divmod(keys, lifting.order)
    multiplied = np.union1d(first, second[first > 0])[1:]
    equation, variable = np.divmod(np.arange(equations.count * len(multiplied)), max(len(multiplied), 1))
    tied = lifting.multiply(equations.take(equation), lifting.entry(0, multiplied[variable]))

    def count(forms: Forms, entries: Mask) -> Indices:
        return np.bincount(forms.row[entries & (forms.key >= lifting.order)], minlength=forms.count)

    known = np.isin(tied.key, keys)
    tied = tied.take(np.flatnonzero(count(tied, known) >= np.maximum(count(tied, ~known), 1)))
    left, right = np.triu_indices(inequalities.count, 1)
    lengths = np.bincount(inequalities.row[inequalities.key > 0], minlength=inequalities.count)
    # Products of two bounds are the envelopes, which each node makes for itself.
    has_row = np.maximum(lengths[left], lengths[right]) > 1
    products = lifting.multiply(inequalities.take(left[has_row]), inequalities.take(right[has_row]))
    missing = count(products, ~np.isin(products.key, np.union1d(keys, tied.key)))
    return tied, products.take(np.flatnonzero(missing == 0))


def impose(lifting: Lifting) -> None:
    require_entries(entry_count(lifting), "the rlt cuts", "try --cuts mccormick")
    equations, inequalities = affine_forms(lifting)
    lifting.builder.zero(equations.take(np.flatnonzero(equations.lengths() <= 2)))
    lifting.builder.nonnegative(inequalities)
    first, second = np.triu_indices(inequalities.count)
    lifting.builder.nonnegative(lifting.multiply(inequalities.take(first), inequalities.take(second)))
    # An equation times each variable implies its products with all other forms.
    equation, variable = np.divmod(np.arange(equations.count * lifting.qcqp.size), lifting.qcqp.size)
    variables = lifting.entry(0, variable + 1).tagged(fact_codes(VARIABLE, variable + 1))
    lifting.builder.zero(lifting.multiply(equations.take(equation), variables))
