"""Orders in which to eliminate variables. Each makes a tree decomposition of the model's graph."""

from __future__ import annotations

import heapq
import math
from collections.abc import Iterable, Sequence

# Least fill is the best rule, and the slowest.
_MOST_FOR_LEAST_FILL = 80
# In a graph of more vertices than this, an order is given up once a table passes the size allowed.
_MOST_FOR_WIDE = 400


def best_order(
    scopes: Iterable[Iterable[int]], sizes: Sequence[int], largest: int
) -> tuple[float, list[int]] | None:
    """The entries of all its tables, and the order: as written, which suits bands, or a greedy one."""
    graph = [set[int]() for _ in sizes]
    for scope in map(set, scopes):
        for variable in scope:
            graph[variable] |= scope
    limit = largest if len(sizes) > _MOST_FOR_WIDE else math.inf
    found = []
    for rule in ("written", "degree", "fill")[: 2 + (len(sizes) <= _MOST_FOR_LEAST_FILL)]:
        if own := _order([own - {v} for v, own in enumerate(graph)], sizes, rule, limit):
            found.append(own)
            if own[0] <= 100 * len(sizes):
                break
    return min(found, default=None)


def _order(
    graph: list[set[int]], sizes: Sequence[int], rule: str, limit: float
) -> tuple[float, list[int]] | None:
    def price(variable: int) -> int:
        own = graph[variable]
        return (
            sum(len(own - graph[other]) for other in own) if rule == "fill" else len(own) * (rule == "degree")
        )

    prices, order, entries = list(map(price, range(len(graph)))), list[int](), 0.0
    heapq.heapify(queue := [(own, variable) for variable, own in enumerate(prices)])
    while queue:
        paid, variable = heapq.heappop(queue)
        if paid != prices[variable]:
            continue
        own, prices[variable] = graph[variable], -1
        if (size := min(sizes[variable] * math.prod(sizes[other] for other in own), 10**100)) > limit:
            return None
        entries += size
        order.append(variable)
        for other in own:
            graph[other] |= own
            graph[other] -= {other, variable}
        for other in own:
            if (new := price(other)) != prices[other]:
                prices[other] = new
                heapq.heappush(queue, (new, other))
    return entries, order
