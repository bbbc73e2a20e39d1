"""The r x r principal minors of X - xx' (Conic, (14) and (15)), within the cliques of a chordal extension."""

from __future__ import annotations

import math
from itertools import combinations

import numpy as np

from polyrelax.conic.builder import require_entries
from polyrelax.conic.program import triangle_size
from polyrelax.model.errors import UsageError
from polyrelax.relax.cones.sdp import cliques_of, impose_blocks
from polyrelax.relax.lifting import Lifting


def impose(lifting: Lifting, order: int) -> None:
    if order < 2:
        raise UsageError("the order of minors is 2 or more")
    first, second = lifting.products()
    if order == 2:
        # A pair that does not occur can always be completed.
        alone = np.setdiff1d(first, np.union1d(*lifting.pairs()))
        cliques = [*np.column_stack(lifting.pairs()), *alone[:, None]]
    else:
        cliques = cliques_of(first, second)
    count = sum(math.comb(len(clique), min(order, len(clique))) for clique in cliques)
    require_entries(10 * count * triangle_size(order + 1), f"{count:,} minors", "try a lower --order, or sdp")
    subsets = {
        subset for clique in cliques for subset in combinations(clique.tolist(), min(order, len(clique)))
    }
    impose_blocks(lifting, [np.array(subset) for subset in sorted(subsets)])
