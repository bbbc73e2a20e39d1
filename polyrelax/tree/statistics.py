"""What a search has proved, spent and learned so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from polyrelax.tree.pseudo_costs import PseudoCosts


@dataclass
class TreeStatistics:
    """No point outside the open nodes has a value below `closed_bound`."""

    pseudo_costs: PseudoCosts
    closed_bound: float = math.inf
    is_safe: bool = True
    nodes: int = 0
    work: float = 0.0
    heuristic_work: float = 0.0
    branching_work: float = 0.0

    def close(self, bound: float) -> None:
        """Records that a region with this bound has left the search."""
        self.closed_bound = min(self.closed_bound, bound)

    def for_task(self) -> TreeStatistics:
        """A task needs the tree's work so far, since heuristics and strong branching get shares of it."""
        forked = self.pseudo_costs.fork()
        return replace(self, pseudo_costs=forked, closed_bound=math.inf, is_safe=True, nodes=0)

    def merge(self, sent: TreeStatistics, returned: TreeStatistics) -> None:
        """Adds what a task has done."""
        self.close(returned.closed_bound)
        self.is_safe &= returned.is_safe
        self.nodes += returned.nodes
        self.work += returned.work - sent.work
        self.heuristic_work += returned.heuristic_work - sent.heuristic_work
        self.branching_work += returned.branching_work - sent.branching_work
        self.pseudo_costs.merge(returned.pseudo_costs)
