"""The open boxes of a branch and prune, and the loop over them. All steps work on whole batches."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from polyrelax.model.arrays import Floats, Indices, Mask, Matrix
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.limits import MAX_OPEN_NODE_BYTES

# A batch is this many boxes, or that share of the open ones, so that choosing it costs little.
_SMALLEST_BATCH, _BATCH_SHARE = 32, 0.06
# A little off the middle, where solutions tend to lie.
_SPLIT = 0.4931
# A box that has shrunk to this share of its widest range is pruned again, and not split.
_SHRUNK = 0.3
FARTHEST = 1e15


class Boxes(NamedTuple):
    """One box a row, each with its bound."""

    lower: Matrix
    upper: Matrix
    bounds: Floats

    def take(self, chosen: Indices | Mask | slice) -> Boxes:
        return Boxes(self.lower[chosen], self.upper[chosen], self.bounds[chosen])

    @classmethod
    def join(cls, *parts: Boxes) -> Boxes:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Advice(NamedTuple):
    """For each box: a variable to split, or -1; a point in it; and its value, or inf if it is infeasible.

    A variable's number is raised by the count of variables where its two ends are all that need be tried.
    """

    splits: Indices
    points: Matrix
    values: Floats

    def take(self, chosen: Mask | slice) -> Advice:
        return Advice(self.splits[chosen], self.points[chosen], self.values[chosen])


class Pruner(Protocol):
    def prune(self, boxes: Boxes, level: float, deadline: Deadline) -> Advice:
        """Narrows the boxes and raises their bounds, in place."""
        ...


class BoxSearch:
    """Best bound first, or depth first if it `dives`. `steps` are the distances between discrete values."""

    def __init__(self, pruner: Pruner, root: Box, steps: Floats, dives: bool = False) -> None:
        self._pruner, self._steps, self._dives = pruner, steps, dives
        self._scales = np.where(np.isfinite(root.width) & (root.width > 0), root.width, 1.0)
        self._open = Boxes(root.lower[None].copy(), root.upper[None].copy(), np.array([-math.inf]))
        self.nodes = 0

    def __len__(self) -> int:
        return len(self._open.bounds)

    @property
    def bound(self) -> float:
        return float(self._open.bounds.min(initial=math.inf))

    def _popped(self, level: float) -> Boxes:
        bounds = self._open.bounds
        count = min(max(_SMALLEST_BATCH, int(_BATCH_SHARE * len(bounds))), len(bounds))
        is_chosen = np.arange(len(bounds)) >= len(bounds) - count
        if count < len(bounds) and not self._dives and 8 * self._open.lower.nbytes < MAX_OPEN_NODE_BYTES:
            # Among equal bounds the latest go first.
            limit = np.partition(bounds, count - 1)[count - 1]
            is_chosen = bounds < limit
            is_chosen[np.flatnonzero(bounds == limit)[is_chosen.sum() - count :]] = True
        batch, self._open = self._open.take(is_chosen), self._open.take(~is_chosen & (bounds < level))
        return batch

    def step(self, level: float, finest: Floats, deadline: Deadline) -> tuple[Boxes, Advice, Mask]:
        """Prunes and splits a batch. Returns what is left of it, and which boxes were not split.

        A continuous range is split while it is wider than `finest`, plus 1e-13 of its ends.
        """
        batch = self._popped(level)
        before, self.nodes = batch.upper - batch.lower, self.nodes + len(batch.bounds)
        advice = self._pruner.prune(batch, level, deadline)
        deadline.spend(3e-4 + 4e-8 * before.size + 6e-9 * self._open.lower.size)
        is_alive = batch.bounds < level
        batch, before, advice = batch.take(is_alive), before[is_alive], advice.take(is_alive)
        lower, upper, size = batch.lower, batch.upper, len(self._steps)
        widths, nearest = upper - lower, np.abs(np.clip(0.0, lower, upper))
        may_split = (widths > np.where(self._steps > 0, 0.5, finest + 1e-13 * nearest)) & (nearest < FARTHEST)
        # An endless range counts for less the further out it starts, so that the others get their turn.
        shares = np.where(
            np.isinf(widths), 1 / (1 + np.log1p(nearest)), widths / np.maximum(self._scales, nearest)
        )
        shares = np.minimum(shares, 1.0) * may_split
        at_ends, advised = np.divmod(np.maximum(advice.splits, 0), size)
        rows, widest = np.arange(len(lower)), shares.max(axis=1, initial=0)
        # No range may fall far behind, or a box would never become small.
        follows = (advice.splits >= 0) & (shares[rows, advised] > 1e-4 * widest)
        variables = np.where(follows, advised, (shares * np.where(self._steps > 0, 4, 1)).argmax(axis=1))
        is_leaf = widest == 0
        is_shrunk = (widths / self._scales).max(axis=1) < _SHRUNK * (before / self._scales).max(axis=1)
        is_split = ~is_leaf & ~is_shrunk
        halves = self._halves(batch.take(is_split), variables[is_split], (at_ends * follows)[is_split] > 0)
        self._open = Boxes.join(self._open, halves, batch.take(is_shrunk))
        return batch, advice, is_leaf & ~is_shrunk

    def _halves(self, boxes: Boxes, variables: Indices, at_ends: Mask) -> Boxes:
        rows, steps = np.arange(len(variables)), self._steps[variables]
        low, high = boxes.lower[rows, variables], boxes.upper[rows, variables]
        outward = np.where(np.isfinite(low), low + 1 + 3 * np.abs(low), high - 1 - 3 * np.abs(high))
        at = np.where(
            np.isfinite(high - low),
            low + _SPLIT * (high - low),
            np.where(np.isfinite(outward), outward, _SPLIT - 0.5),
        )
        at = np.where(steps == 1, np.floor(at), np.where(steps == 2, low, at))
        halves = boxes.take(np.repeat(rows, 2))
        # The finite half comes second, and so is looked at first.
        is_left_last = np.isfinite(low).astype(int)
        halves.upper[2 * rows + is_left_last, variables] = np.where(at_ends, low, at)
        halves.lower[2 * rows + 1 - is_left_last, variables] = np.where(at_ends, high, at + steps)
        return halves
