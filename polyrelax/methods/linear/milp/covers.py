"""Fixes one factor of each product, solves the MILP that is left, and goes on with other factors."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.local.discrete import fixing
from polyrelax.methods.linear.milp.program import Milp, has_rows_and_suits
from polyrelax.methods.linear.root import milp_of, set_up_cost
from polyrelax.model.arrays import Floats, Indices
from polyrelax.run.context import Context
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import random_start

_FIRST_WORK = 0.15
# After a round in which no MILP ended, the next get this much more work.
_GROWTH = 1.3
_ALTERNATIONS = 4


def _one_side(context: Context, factors: list[list[int]], avoided: Indices) -> Indices | None:
    """Where products pair two kinds, as shares with flows, one whole kind: at first that of smaller range."""
    pairs = np.array([own for own in factors if len(own) == 2], np.int64).reshape(-1, 2)
    if not len(pairs) or any(len(own) > 2 for own in factors):
        return None
    # In the double cover of a bipartite graph, a variable and its copy lie in different components.
    size = context.numeric.size
    ends = np.concatenate([pairs, pairs[:, ::-1]]).T
    graph = sparse.coo_array((np.ones(ends.shape[1]), (ends[0], ends[1] + size)), shape=(2 * size, 2 * size))
    count, labels = sparse.csgraph.connected_components(graph, directed=False)
    own, other, used = labels[:size], labels[size:], np.unique(pairs)
    if (own == other)[used].any():
        return None
    ranges = context.findings.numeric.box.magnitude[context.model.reformulation.kept].ravel()
    marks = np.log1p(np.minimum(ranges, 1e9)) + 1e3 * np.isin(np.arange(size), avoided)
    means = np.bincount(own, marks, count) / np.maximum(np.bincount(own, minlength=count), 1)
    means += 1e-9 * np.arange(count)
    return np.asarray(used[(means[own] < means[other])[used]])


def cover(context: Context, milp: Milp, avoided: Indices, is_random: bool) -> Indices:
    """Greedily, variables that meet every nonconvex monomial in all factors but one."""
    outer, size = milp.outer, context.numeric.size
    monomials, products = context.model.quadratization.lifted_monomials[1:], milp.outer.nonconvex
    is_pair = context.numeric.discrete & (context.numeric.box.width <= 1)
    pairs = zip(outer.first[products].tolist(), outer.second[products].tolist(), strict=True)
    factors = [[v for v in monomials[i] + monomials[j] if not is_pair[v]] for i, j in pairs]
    if not is_random and (side := _one_side(context, factors, avoided)) is not None:
        return side
    worth = np.bincount([v for own in factors for v in own], minlength=size) * context.generator.uniform(
        1, 1.3, size
    )
    worth[avoided] *= 1e-3
    scores, chosen = worth.tolist(), set[int]()
    for own in sorted(factors, key=lambda own: -max(map(scores.__getitem__, own), default=0)):
        chosen.update(sorted((v for v in own if v not in chosen), key=scores.__getitem__)[1:])
    return np.array(sorted(chosen), np.int64)


def _reference(context: Context, milp: Milp, turn: int) -> Floats:
    """The best point, the LP's solution, or a local solution that ignores integrality."""
    best, box = context.incumbent(), context.numeric.box
    if best is not None and turn % 3:
        return best
    if turn == 0 and milp.relaxed is not None:
        return milp.relaxed
    return milp.refiner.local.refine(
        milp.relaxed if turn == 3 and milp.relaxed is not None else random_start(context), box
    )


def _steps(context: Context) -> Steps:
    yield set_up_cost(context)
    if (milp := (yield from milp_of(context))).is_convex:
        return
    work, turn, tried = _FIRST_WORK + set_up_cost(context), 0, None
    while True:
        yield 0.0
        is_new = context.findings.best is not tried
        tried = context.findings.best
        point, fixed = _reference(context, milp, 1 if is_new else 3 * turn), np.zeros(0, np.int64)
        turn += not is_new
        for alternation in range(_ALTERNATIONS):
            before, fixed = context.findings.value, cover(context, milp, fixed, turn % 2 == 0 and not is_new)
            box = fixing(milp.near_box(), fixed, context.numeric.nearest_allowed(point))
            answer = milp.search(box, work)
            work *= 1.0 if answer.is_finished or answer.points else _GROWTH
            if context.findings.value < before and (best := context.incumbent()) is not None:
                point = best
            elif alternation:
                break
            yield 0.0


ROUTE = Route(
    name="fixed covers",
    method="milp",
    goal=Goal.POINTS,
    steps=_steps,
    suits=lambda context: has_rows_and_suits(context) and context.model.degree > 1,
    weight=lambda context: 0.1 if context.model.is_crowded else 0.3 if context.findings.is_small else 1.0,
    is_endless=True,
    runs_aside=True,
)
