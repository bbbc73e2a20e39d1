"""Triangle inequalities (Survey, (3.17)): +-T_ij +- T_ik +- T_jk >= -1 with an even number of minus signs.

They are multilinear, so they hold for t anywhere in [-1, 1], and on any box after scaling.
"""

from __future__ import annotations

from functools import lru_cache, partial

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.model.arrays import Floats, Indices, expand_ranges
from polyrelax.relax.lifting import LOWER, Lifting, fact_codes

# The signs of the pairs (i, j), (i, k) and (j, k).
SIGNS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]], float)
PAIRS = ((0, 1), (0, 2), (1, 2))
_MOST_TRIPLES = 3_000_000


def triples_of(first: Indices, second: Indices) -> Indices:
    """The triangles i < j < k of the graph with the edges first < second, given in ascending order."""
    stride = int(second.max(initial=0)) + 1
    later = np.searchsorted(first, first, "right") - np.arange(len(first)) - 1
    later[np.cumsum(later) > _MOST_TRIPLES] = 0
    edge, other = expand_ranges(np.arange(len(first)) + 1, later)
    closed = np.isin(second[edge] * stride + second[other], first * stride + second)
    return np.column_stack([first[edge], second[edge], second[other]])[closed]


@lru_cache(maxsize=8)
def all_triples(order: int) -> tuple[Indices, Indices]:
    """Each triple, and for each of its three pairs the position in a flat matrix."""
    triples = triples_of(*np.triu_indices(order, 1))
    return triples, np.array([triples[:, a] * order + triples[:, b] for a, b in PAIRS])


def most_violated(entries: Floats, most: int, tolerance: float) -> tuple[Indices, Indices]:
    """From the three entries of each triple, as rows: which triples, and which of their inequalities.

    The four slacks add up to 4 with each at most 4, so a triple violates at most one.
    """
    ij, ik, jk = entries
    worst = np.minimum(ij - np.abs(ik + jk), -ij - np.abs(ik - jk))
    found = np.flatnonzero(worst < -1 - tolerance)
    if len(found) > most:
        found = found[np.argpartition(worst[found], most)[:most]]
    return found, (SIGNS @ entries[:, found]).argmin(axis=0)


def separate(lifting: Lifting, keys: Indices, primal: Floats, most: int) -> Forms:
    """The violated inequalities among the triples whose products are all lifted."""
    first, second = np.divmod(keys, lifting.order)
    width = lifting.box.width
    usable = np.isfinite(width) & (width > 0)
    edges = (first > 0) & (first < second)
    edges[edges] = usable[first[edges]] & usable[second[edges]]
    triples = triples_of(first[edges], second[edges])
    if not len(triples):
        return Forms.stack([])
    scale = np.where(usable, 2 / np.where(usable, width, 1.0), 0.0)
    shift = -1 - scale * np.where(usable, lifting.box.lower, 0.0)
    product = partial(lifting.mapped_product, scale, shift)

    entries = np.array([product(triples[:, a], triples[:, b]).values(keys, primal) for a, b in PAIRS])
    found, signs = most_violated(entries, most, 1e-6)
    parts = [
        product(triples[found, a], triples[found, b]).scaled(SIGNS[signs, k])
        for k, (a, b) in enumerate(PAIRS)
    ]
    sides = LOWER + (np.column_stack([np.ones(len(found)), SIGNS[signs, :2]]) < 0)
    cuts = (parts[0] + parts[1] + parts[2]).tagged(*fact_codes(sides, triples[found]).T)
    # The margin covers the rounding of the scaling.
    return cuts.shifted(1 + 1e-14 * (1 + np.abs(shift[triples[found]]).sum(axis=1)) ** 2)
