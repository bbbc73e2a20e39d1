"""Maximal cliques of a chordal extension, by minimum-degree elimination."""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence


def chordal_cliques(groups: Iterable[Sequence[int]]) -> list[list[int]]:
    """Cliques that cover every group of mutually adjacent nodes.

    They come in running-intersection order: what a clique shares with earlier ones lies in one of them.
    """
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
        if degree == len(neighbours) - 1:
            break
        adjacent = neighbours.pop(node)
        eliminated.append((node, adjacent))
        for other in adjacent:
            neighbours[other] |= adjacent
            neighbours[other] -= {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))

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
