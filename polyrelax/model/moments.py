"""A relaxed solution read as a normal distribution, from which starts are drawn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polyrelax.model.arrays import Floats, Indices


@dataclass(frozen=True)
class Distribution:
    """`blocks` give the covariance on overlapping sets of variables, in running-intersection order.
    A variable in no block is independent, with its `variance`."""

    mean: Floats
    variance: Floats
    blocks: Sequence[tuple[Indices, Floats]] = ()

    @property
    def is_one_point(self) -> bool:
        """At the unit scale of a presolved model."""
        return bool(self.blocks) and bool(np.abs(self.variance).max() < 1e-6)

    def sample(self, generator: np.random.Generator, count: int) -> Floats:
        """Each block is drawn given the variables that it shares with earlier ones."""
        noise = generator.standard_normal((count, len(self.mean)))
        offsets = noise * np.sqrt(np.maximum(self.variance, 0.0))
        drawn = np.zeros(len(self.mean), bool)
        for variables, covariance in self.blocks:
            if not np.abs(covariance).max(initial=0) < 1e100:
                continue
            old, new = drawn[variables], ~drawn[variables]
            cross = covariance[np.ix_(old, new)]
            gain = np.linalg.pinv(covariance[np.ix_(old, old)], rtol=1e-6, hermitian=True) @ cross
            values, vectors = np.linalg.eigh(covariance[np.ix_(new, new)] - cross.T @ gain)
            root = vectors * np.sqrt(np.maximum(values, 0.0))
            offsets[:, variables[new]] = offsets[:, variables[old]] @ gain + noise[:, variables[new]] @ root.T
            drawn[variables] = True
        return self.mean + offsets
