"""The state of a depth-first search, which its kernel takes up again slice by slice."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.kernels import expect
from polyrelax.methods.convex_qp import tree_kernels as kernels
from polyrelax.methods.convex_qp.active_set_kernels import ActiveSet
from polyrelax.methods.convex_qp.program import Program
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box

# The work of one counted operation, and of one call.
_STEP, _CALL = 5e-10, 5e-5


class Search:
    def __init__(self, program: Program, limits: Box) -> None:
        size, activities = len(program.cost), len(limits.lower)
        deepest = 64 + 16 * int(program.is_integer.sum())
        self._program, self._limits = program, limits.copy()
        self._active = ActiveSet(
            held=np.zeros(1, np.int64),
            members=np.zeros(size, np.int64),
            side=np.zeros(activities),
            factor=np.zeros((size, size)),
            dual=np.zeros(activities),
            activity=np.zeros(activities),
            start=np.zeros(activities),
            ray=np.zeros(activities),
            column=np.zeros(size),
            steps=np.zeros(1),
        )
        self._tree = kernels.Tree(
            counts=np.zeros(4, np.int64),
            floor=np.array([math.inf]),
            variables=np.zeros(deepest, np.int64),
            path=np.zeros((deepest, kernels.PATH_COLUMNS)),
            gains=np.zeros((size + 1, 2)),
            trials=np.zeros((size + 1, 2)),
            point=np.zeros(size),
            slopes=np.zeros(size),
            sizes=np.zeros(size),
        )

    @property
    def has_ended(self) -> bool:
        return bool(self._tree.counts[kernels.DEPTH] < 0)

    @property
    def nodes(self) -> int:
        return int(self._tree.counts[kernels.NODES])

    @property
    def stuck(self) -> int:
        """The number of nodes that could be neither split nor pruned."""
        return int(self._tree.counts[kernels.STUCK])

    @property
    def bound(self) -> float:
        """The least over the closed nodes, those that wait, and the present one."""
        floor = float(self._tree.floor[0])
        if self.has_ended:
            return floor
        if not len(path := self._tree.path[: self._tree.counts[kernels.DEPTH]]):
            return -math.inf
        bounds = path[:, kernels.BOUND]
        return float(bounds[path[:, kernels.WAITS] > 0].min(initial=min(floor, bounds[-1])))

    @property
    def share_done(self) -> float:
        """If the two parts of each node were equally large."""
        if self.has_ended:
            return 1.0
        waits = self._tree.path[: self._tree.counts[kernels.DEPTH], kernels.WAITS]
        return float((0.5 ** (np.flatnonzero(waits == 0) + 1)).sum())

    def step(self, level: float, work: float, deadline: Deadline) -> Floats | None:
        """Searches for that much work, or up to a point that may be below the level."""
        expect(min(work, 100 * _STEP * self._program.response.size))
        is_found = kernels.search(self._program, self._active, self._limits, self._tree, level, work / _STEP)
        deadline.spend(_CALL + _STEP * float(self._active.steps[0]))
        return self._tree.point.copy() if is_found else None
