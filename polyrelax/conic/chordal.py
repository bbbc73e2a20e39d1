"""Maximal cliques of a chordal extension, by minimum-degree elimination."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Sequence
from itertools import combinations

Graph = dict[int, set[int]]


def _eliminated(groups: Iterable[Sequence[int]], largest: float) -> tuple[list[tuple[int, set[int]]], Graph]:
    """Nodes with their neighbours at the time, until the rest is complete or a clique would be too large."""
    neighbours: dict[int, set[int]] = {}
    for group in groups:
        for node in group:
            neighbours.setdefault(node, set()).update(group)
    for node, adjacent in neighbours.items():
        adjacent.discard(node)

    queue = [(len(adjacent), node) for node, adjacent in neighbours.items()]
    heapq.heapify(queue)
    eliminated: list[tuple[int, set[int]]] = []
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        if degree == len(neighbours) - 1 or degree >= largest:
            break
        adjacent = neighbours.pop(node)
        eliminated.append((node, adjacent))
        for other in adjacent:
            neighbours[other] |= adjacent
            neighbours[other] -= {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
    return eliminated, neighbours


def chordal_cliques(groups: Iterable[Sequence[int]]) -> list[list[int]]:
    """Cliques that cover every group of mutually adjacent nodes.

    They come in running-intersection order: what a clique shares with earlier ones lies in one of them.
    """
    eliminated, neighbours = _eliminated(groups, math.inf)
    # What is left is complete. Put the other nodes back in reverse, each beside its later neighbours.
    cliques = [set(neighbours)] if neighbours else []
    home = dict.fromkeys(neighbours, 0)
    for node, adjacent in reversed(eliminated):
        host = max((home[other] for other in adjacent), default=None)
        if host is not None and cliques[host] == adjacent:
            cliques[host].add(node)
            home[node] = host
        else:
            home[node] = len(cliques)
            cliques.append(adjacent | {node})
    return [sorted(clique) for clique in cliques]


def bounded_cliques(edges: Sequence[Sequence[int]], largest: int) -> tuple[list[list[int]], bool]:
    """Cliques of at most that size which cover the edges, and whether they are those of a chordal graph.

    What elimination leaves is covered greedily, without further fill.
    """
    eliminated, core = _eliminated(edges, largest)
    cliques = [adjacent | {node} for node, adjacent in eliminated]
    covered: set[tuple[int, int]] = set()
    for first, second in sorted((a, b) for a in core for b in core[a] if a < b):
        if (first, second) not in covered:
            clique, common = [first, second], core[first] & core[second]
            while common and len(clique) < largest:
                clique.append(max(sorted(common), key=lambda node: len(common & core[node])))
                common &= core[clique[-1]]
            covered.update(combinations(sorted(clique), 2))
            cliques.append(set(clique))
    holders: dict[int, list[set[int]]] = {}
    kept = []
    for own in sorted(cliques, key=len, reverse=True):
        if len(own) > 1 and not any(own <= other for other in holders.get(min(own), ())):
            kept.append(sorted(own))
            for node in own:
                holders.setdefault(node, []).append(own)
    return kept, len(core) <= largest and all(len(own) == len(core) - 1 for own in core.values())
