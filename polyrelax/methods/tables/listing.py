"""`--all` where every variable has few values: an enumeration that keeps ties."""

from __future__ import annotations

import numpy as np

from polyrelax.methods.tables.buckets import LARGEST_TABLE, MOST_KEPT, Elimination, order_for
from polyrelax.methods.tables.descent import Descent
from polyrelax.methods.tables.domains import domains_of
from polyrelax.methods.tables.factors import balanced_factors
from polyrelax.model.limits import MAX_LISTED
from polyrelax.run.listing import COMPLETE, TOO_MANY, UNFINISHED, Listing

_TABLE_OF_WIDE = 2**17
_SMALLEST_WIDE = 120


def list_by_tables(listing: Listing) -> str | None:
    """None unless all variables have few values."""
    numeric, deadline = listing.context.numeric, listing.context.deadline
    domains = domains_of(numeric, np.zeros(numeric.size, bool))
    if not domains or (found := order_for(numeric, domains)) is None:
        return None
    is_narrow = found[0] <= MOST_KEPT
    factors = None if is_narrow else balanced_factors(numeric.problem.objective, domains, deadline)
    plan = Elimination(numeric, domains, found[1], LARGEST_TABLE if is_narrow else _TABLE_OF_WIDE, factors)
    # Long rows and many variables call for propagation.
    if plan.kept > MOST_KEPT or not (
        plan.is_exact or numeric.row_count == 1 or numeric.size < _SMALLEST_WIDE
    ):
        return None
    if not plan.fill(deadline):
        return UNFINISHED
    descent = Descent(plan)
    for point, _ in descent.leaves(lambda: listing.level() + float(plan.errors[0]), deadline):
        candidate, level = listing.judged(point), listing.level()
        if candidate.is_feasible:
            listing.found = [own for own in (*listing.found, candidate) if own.value <= level]
        if len(listing.found) > MAX_LISTED:
            return TOO_MANY
    return COMPLETE if descent.has_ended and listing.found else UNFINISHED
