"""The primal heuristics of a tree: rounding a node's relaxed point, and local solves from starts near it."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.presolve.propagation import propagator_of
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.starts import drawn_starts, random_start, shaken_start
from polyrelax.tree.domains import Domains
from polyrelax.tree.node import Evaluation, Node
from polyrelax.tree.statistics import TreeStatistics

# Heuristics may take this share of the tree's work, and more until a point is found.
_SHARE, _FIRST_POINT_SHARE = 0.12, 0.4
_ROOT_STARTS, _NODE_STARTS = 32, 8


class PrimalHeuristics:
    def __init__(self, context: Context, domains: Domains, statistics: TreeStatistics) -> None:
        self._context, self._domains, self._statistics = context, domains, statistics
        self._numeric, self._refiner = context.numeric, Refiner(context)
        # Beside the routes to points, a tree only tries what its nodes suggest.
        self._is_alone = context.settings.method == "global"

    def search(self, node: Node, evaluation: Evaluation, bounding_work: float) -> None:
        """Offers what it finds to the context, which may lower the level."""
        deadline, distribution = self._context.deadline, evaluation.distribution
        before = deadline.spent
        if distribution is not None:
            self._round(node.box, distribution.mean[: self._numeric.size], evaluation.bound)
        is_first_root = not node.depth and not self._statistics.heuristic_work
        if is_first_root and distribution is not None and distribution.blocks:
            self._sample_root(distribution, evaluation.bound, before, 0.03 + bounding_work)
        else:
            self._multistart(node.box, distribution, before)
        self._statistics.heuristic_work += deadline.spent - before

    def search_leaf(self, box: Box) -> None:
        """For a box in the model's own variables that is too small to split."""
        if (box.lower < box.upper).any():
            self._refiner.polish(box.flat_point(), box)
        else:
            self._context.offer(box.lower)

    def _round(self, box: Box, relaxed: Floats, bound: float) -> None:
        if self._is_nearly_feasible(box, np.ascontiguousarray(relaxed)):
            self._context.offer(relaxed)
            allowed = _FIRST_POINT_SHARE * self._statistics.work + 0.02
            if self._context.level() > bound and self._statistics.heuristic_work <= allowed:
                self._refiner.polish(relaxed)

    def _is_nearly_feasible(self, box: Box, point: Floats) -> bool:
        """Whether the relaxed point, once rounded, is feasible and below the level."""
        numeric, level = self._numeric, self._context.level
        if self._domains.propagator is None:
            return bool(numeric.values(numeric.nearest_allowed(point))[0] < level())
        if numeric.row_count > 1 and self._domains.brancher.candidates(box, point)[2]:
            return False
        return propagator_of(numeric).violation(numeric.nearest_allowed(point), level() - 1e-4) < 1e-4

    def _sample_root(self, distribution: Distribution, bound: float, started: float, work: float) -> None:
        """Randomized rounding: draws starts from the distribution that the relaxation describes."""
        context, deadline = self._context, self._context.deadline
        context.model.relaxed = distribution
        for start in islice(drawn_starts(context, distribution), _ROOT_STARTS):
            if context.level() <= bound or deadline.spent - started > work or deadline.expired:
                break
            self._refiner.polish(start)

    def _multistart(self, box: Box, distribution: Distribution | None, started: float) -> None:
        deadline, statistics = self._context.deadline, self._statistics
        share = _FIRST_POINT_SHARE if self._context.level() == math.inf else _SHARE
        allowed = share * (1 if self._is_alone else 0.5) * statistics.work
        for _ in range(_NODE_STARTS if self._is_alone else 1):
            if statistics.heuristic_work + deadline.spent - started >= allowed or deadline.expired:
                break
            self._try_a_start(box.take(slice(self._numeric.size)), distribution)

    def _try_a_start(self, box: Box, distribution: Distribution | None) -> None:
        context = self._context
        choice = context.generator.uniform(0.0 if self._is_alone else 0.55, 1.0)
        if choice < 0.55:
            self._refiner.polish(random_start(context) if choice < 0.2 else shaken_start(context))
        elif distribution is not None and distribution.blocks and choice < 0.8:
            self._refiner.polish(next(islice(drawn_starts(context, distribution), 1, None)))
        else:
            point = box.flat_point() if distribution is None else distribution.mean[: self._numeric.size]
            self._refiner.polish(point, box if self._numeric.discrete.any() and choice < 0.9 else None)
