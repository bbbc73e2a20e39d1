"""With any signs, the sum of s_i s_j t_i t_j over an odd number k of variables is at least (1 - k)/2.

That holds at the corners of [-1, 1]^k, since an odd sum of signs has a square of at least 1, and inside,
since it is multilinear. Sets of 3, 5 and 7 give the triangle, pentagonal and heptagonal inequalities.
"""

from __future__ import annotations

import numpy as np

from polyrelax.kernels import expect
from polyrelax.methods.conic_trees.kernels import improve_sets
from polyrelax.model.arrays import Floats, Indices
from polyrelax.relax.cuts import triangle

SIZES = (3, 5, 7)
_ALL_TRIPLES = 64


class Codes:
    """One number for each inequality: its members in ascending order, then the signs of all but the first."""

    def __init__(self, stride: int) -> None:
        self._stride = stride
        self.sizes = [size for size in SIZES if (2 * stride) ** size < 2**62]

    def first(self, size: int) -> int:
        """The codes of larger sets come later."""
        return int((2 * self._stride) ** (size - 2)) if size > 3 else 0

    def encoded(self, members: Indices, signs: Floats) -> Indices:
        size, order = members.shape[1], np.argsort(members, axis=1)
        members, signs = np.take_along_axis(members, order, 1), np.take_along_axis(signs, order, 1)
        bits = (signs[:, 1:] != signs[:, :1]) @ 2 ** np.arange(size - 1)
        return np.asarray(
            self.first(size) + (members @ self._stride ** np.arange(size)[::-1] << size - 1) + bits
        )

    def decoded(self, codes: Indices) -> list[tuple[Indices, Floats]]:
        """The members and the signs of ascending codes, for each size."""
        parts = np.split(codes, np.searchsorted(codes, [self.first(size) for size in self.sizes[1:]]))
        found = []
        for size, part in zip(self.sizes, parts, strict=True):
            own = part[:, None] - self.first(size)
            members = (own >> size - 1) // self._stride ** np.arange(size)[::-1] % self._stride
            found.append((members, 1.0 - 2 * ((own << 1) >> np.arange(size) & 1)))
        return found


def violated(
    matrix: Floats, size: int, tries: int, most: int, tolerance: float, generator: np.random.Generator
) -> tuple[Indices, Floats, float]:
    """The members and signs of the most violated sets that a local search finds, and the work."""
    order = len(matrix)
    if size == 3 and order <= _ALL_TRIPLES:
        triples, flat = triangle.all_triples(order)
        chosen, kinds = triangle.most_violated(matrix.ravel()[flat], most, tolerance)
        return (
            triples[chosen],
            np.column_stack([np.ones(len(chosen)), triangle.SIGNS[kinds, :2]]),
            1.5e-8 * len(triples),
        )
    steps = generator.integers(1, max(order // size, 1) + 1, (tries, size))
    members = (generator.integers(order, size=(tries, 1)) + np.cumsum(steps, axis=1)) % order
    signs, sums = generator.choice([-1.0, 1.0], (tries, size)), np.empty(tries)
    expect(work := 1e-9 * tries * size * (size + 4) * order)
    improve_sets(np.ascontiguousarray(matrix), members.reshape(-1), signs, sums)
    # Equal sums are the same set, found again.
    distinct, places = np.unique(np.round(sums, 10), return_index=True)
    chosen = places[distinct < (1 - size) / 2 - tolerance][:most]
    return members[chosen], signs[chosen], work
