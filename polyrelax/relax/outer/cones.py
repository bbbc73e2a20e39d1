"""Rotated cones w^2 <= p q with p, q >= 0, in which everything convex is written, and their tangents.

For any t, p - 2 t w + t^2 q >= 0. A square has q = 1, and its perspective has a binary for q. For a whole w,
the chord p - (2t + 1) w + t (t + 1) >= 0 between two neighbours is stronger.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.backends.highs import Rows
from polyrelax.conic.linear_kernels import tangents, touch
from polyrelax.model.arrays import Floats, Mask


class RotatedCones:
    """Rows 3k, 3k + 1 and 3k + 2 of `forms` are w, p and q of cone k, and its last column is the constant.

    `sizes` bound the other columns.
    """

    def __init__(self, forms: sparse.csr_array, is_whole: Mask, sizes: Floats) -> None:
        self._forms = forms.indptr.astype(np.int64), forms.indices.astype(np.int64), forms.data, is_whole
        self.forms = forms
        self._sizes, self._count, self._entries = sizes, len(is_whole), forms.nnz

    def __len__(self) -> int:
        return self._count

    def tangents(self, primal: Floats, least_share: float, most: int | None = None) -> Rows | None:
        """Those that the point violates by more than that share, the worst first if there are too many."""
        at, shares = np.empty(self._count), np.empty(self._count)
        touch(*self._forms, primal, at, shares)
        if not len(chosen := np.flatnonzero(shares > least_share)):
            return None
        if most is not None and len(chosen) > most:
            chosen = chosen[np.argsort(-shares[chosen], kind="stable")[:most]]
        starts, floors = np.empty(len(chosen) + 1, np.int64), np.empty(len(chosen))
        columns, values = np.empty(self._entries, np.int64), np.empty(self._entries)
        count = tangents(*self._forms, self._sizes, chosen, at, starts, columns, values, floors)
        end = starts[count]
        return Rows(starts[: count + 1], columns[:end], values[:end], floors[:count]) if count else None
