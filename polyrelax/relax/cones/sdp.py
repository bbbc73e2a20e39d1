"""X - xx' is PSD (Parabolic I, (3)).

By the PSD completion theorem, it is enough to ask that of the cliques of a chordal extension.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polyrelax.conic.builder import require_entries
from polyrelax.conic.chordal import chordal_cliques
from polyrelax.conic.program import triangle, triangle_size
from polyrelax.model.arrays import Indices
from polyrelax.relax.lifting import Lifting


def cliques_of(first: Indices, second: Indices) -> list[Indices]:
    """The cliques that cover these products, or one block where splitting would not be smaller."""
    cliques = chordal_cliques(zip(first.tolist(), second.tolist(), strict=True))
    everything = np.union1d(first, second)
    if sum(triangle_size(len(clique) + 1) for clique in cliques) > triangle_size(len(everything) + 1):
        return [everything]
    return [np.array(clique) for clique in cliques]


def impose_blocks(lifting: Lifting, cliques: Sequence[Indices]) -> None:
    entries = sum(triangle_size(len(clique) + 1) for clique in cliques)
    largest = max(map(len, cliques), default=0) + 1
    require_entries(entries, f"PSD blocks up to order {largest}", "try --relaxation parabolic")
    for size in sorted({len(clique) for clique in cliques}):
        members = np.array([[0, *clique] for clique in cliques if len(clique) == size])
        row, column, _ = triangle(size + 1)
        lifting.builder.semidefinite(lifting.entry(members[:, row], members[:, column]), size + 1)


def impose(lifting: Lifting) -> None:
    lifting.cliques = cliques_of(*lifting.products())
    impose_blocks(lifting, lifting.cliques)
