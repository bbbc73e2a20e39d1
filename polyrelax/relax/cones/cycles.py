"""PSD on the cycles of a cycle basis, and on the bridges (Graphs, (4))."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.builder import require_entries
from polyrelax.relax.cones.sdp import impose_blocks
from polyrelax.relax.forest import Forest, edges_of
from polyrelax.relax.lifting import Lifting


def impose(lifting: Lifting) -> None:
    """The two parts of a complex variable are one node."""
    node, partner = lifting.complex_nodes()
    first, second = (node[part] for part in lifting.products())
    edges = np.unique(np.sort(np.column_stack([first, second])[first != second], axis=1), axis=0).tolist()
    forest, blocks, covered, entries = Forest(edges), set[tuple[int, ...]](), set[tuple[int, ...]](), 0
    for edge in forest.chords:
        cycle = forest.cycle(*edge)
        require_entries(entries := entries + 10 * len(cycle) ** 2, "the cycles", "try --relaxation sdp")
        blocks.add(tuple(sorted(cycle)))
        covered.update(edges_of(cycle))
    blocks.update(tuple(edge) for edge in edges if tuple(edge) not in covered)
    blocks.update((alone,) for alone in np.setdiff1d(first, edges).tolist())
    impose_blocks(lifting, [np.union1d(block, partner[list(block)]) for block in sorted(blocks)])
