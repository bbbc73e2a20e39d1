"""A breadth-first spanning forest of a graph, whose other edges each close one cycle of a cycle basis."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

Edge = tuple[int, int]


def edges_of(cycle: list[int]) -> list[Edge]:
    return [(min(pair), max(pair)) for pair in zip(cycle, [*cycle[1:], cycle[0]], strict=True)]


class Forest:
    """Each tree is rooted at its smallest node, and `order` has every node after its parent."""

    def __init__(self, edges: Iterable[Sequence[int]]) -> None:
        pairs = [(first, second) for first, second in edges]
        neighbours: dict[int, list[int]] = {}
        for first, second in pairs:
            neighbours.setdefault(first, []).append(second)
            neighbours.setdefault(second, []).append(first)
        self.parent: dict[int, int] = {}
        self.order: list[int] = []
        self._depth: dict[int, int] = {}
        for root in sorted(neighbours):
            if root in self._depth:
                continue
            self._depth[root], tree = 0, [root]
            for node in tree:
                for other in neighbours[node]:
                    if other not in self._depth:
                        self.parent[other], self._depth[other] = node, self._depth[node] + 1
                        tree.append(other)
            self.order += tree
        self.chords = [(i, j) for i, j in pairs if self.parent.get(i) != j and self.parent.get(j) != i]

    def cycle(self, first: int, second: int) -> list[int]:
        """The path in the forest between the ends of a chord."""
        left, right = [first], [second]
        while left[-1] != right[-1]:
            deeper = left if self._depth[left[-1]] >= self._depth[right[-1]] else right
            deeper.append(self.parent[deeper[-1]])
        return left + right[-2::-1]
