"""Groups the tiny boxes that no test can rule out. Each group stands for one solution."""

from __future__ import annotations

import numpy as np

from polyrelax.methods.boxes.search import Boxes
from polyrelax.model.arrays import Floats, Indices


class Clusters:
    """`hulls` has the hull and the least bound of each, and `counts` its number of boxes."""

    def __init__(self, size: int) -> None:
        self.hulls = Boxes(np.zeros((0, size)), np.zeros((0, size)), np.zeros(0))
        self.counts: Indices = np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.counts)

    def add(self, box: Boxes, reach: Floats) -> None:
        """One box joins all the groups that are within reach of it."""
        hulls = self.hulls
        is_near = np.asarray(
            ((hulls.lower <= box.upper + reach) & (hulls.upper >= box.lower - reach)).all(axis=1)
        )
        lower, upper, bounds = Boxes.join(hulls.take(is_near), box)
        merged = Boxes(lower.min(axis=0)[None], upper.max(axis=0)[None], bounds.min()[None])
        self.hulls = Boxes.join(hulls.take(~is_near), merged)
        self.counts = np.append(self.counts[~is_near], self.counts[is_near].sum() + 1)

    def drop_from(self, level: float) -> None:
        is_kept = self.hulls.bounds < level
        self.hulls, self.counts = self.hulls.take(is_kept), self.counts[is_kept]
