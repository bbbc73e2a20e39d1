"""The cuts of a dense node. Each has a code that keeps its meaning on a smaller box."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.program import packed_positions
from polyrelax.conic.splitting import LOW_RANK_ORDER
from polyrelax.model.arrays import Floats, Indices
from polyrelax.relax.cuts import triangle
from polyrelax.tree.unit_box import UnitBox

# The length of a cut's row, which sets its weight against the matrix in the splitting.
_LENGTH = 1.5
_VIOLATION = 4e-3
_TRIANGLES_PER_VARIABLE = 8
_MOST_PRODUCT_ENTRIES, _MOST_FACTORS = 30_000, 400


class Cuts:
    """A code of 0 or more is a triangle; with the constant as one corner, that is a McCormick inequality.

    A negative code is the product of a linear inequality with a bound or with another such inequality.
    """

    def __init__(self, frame: UnitBox, inequalities: Floats) -> None:
        self._frame, self._stride, self._count = frame, len(frame.position), len(inequalities)
        # The inequalities, then 1 + t and 1 - t for each variable of the QCQP.
        bounds = np.zeros((self._stride if self._count else 0, 2, frame.order))
        if self._count:
            free = frame.members[1:]
            bounds[free, :, 0], bounds[free, :, frame.position[free]] = 1.0, [1.0, -1.0]
        forms = np.vstack([inequalities, bounds.reshape(-1, frame.order)])
        self._norms = np.maximum(np.linalg.norm(forms, axis=1), 1e-100)
        self._forms = forms / self._norms[:, None]
        self._sparse_forms = sparse.csr_array(self._forms)

    def _corners(self, codes: Indices) -> Indices:
        corners = codes[:, None] // 4 // self._stride ** np.array([2, 1, 0]) % self._stride
        return np.asarray(self._frame.position[corners])

    def corners(self, code: int) -> tuple[int, int, int]:
        """The indices of a triangle's variables in the QCQP's matrix."""
        rest, last = divmod(code // 4, self._stride)
        return *divmod(rest, self._stride), last

    def factors(self, code: int) -> tuple[int, int]:
        """The numbers of a product's two forms."""
        return divmod(-1 - code, len(self._forms))

    def weights(self, codes: Indices, multipliers: Floats) -> Floats:
        """From the multipliers of the rows, those of the plain triangles and products."""
        weights = multipliers * _LENGTH * np.where(codes < 0, 1.0, np.sqrt(2 / 3))
        for position in np.flatnonzero(codes < 0):
            weights[position] /= self._norms[list(self.factors(int(codes[position])))].prod()
        return weights

    def usable(self, codes: Indices) -> Indices:
        """The positions of the cuts whose variables are all still free."""
        return np.flatnonzero((codes < 0) | (self._corners(np.maximum(codes, 0)) >= 0).all(axis=1))

    def rows(self, codes: Indices) -> tuple[sparse.csr_array, Floats]:
        """The rows and their lower sides, for codes in ascending order."""
        frame, split = self._frame, int(np.searchsorted(codes, 0))
        corners, count = self._corners(codes[split:]), len(codes) - split
        positions = packed_positions(frame.order)
        columns = np.column_stack([positions[corners[:, a], corners[:, b]] for a, b in triangle.PAIRS])
        values = triangle.SIGNS[codes[split:] % 4] * _LENGTH / np.sqrt(3)
        rows = sparse.csr_array(
            (values.ravel(), columns.ravel(), 3 * np.arange(count + 1)), (count, len(frame.weights))
        )
        lower = np.full(count, -_LENGTH * np.sqrt(2 / 3) * (1 + 1e-14))
        if not split:
            return rows, lower
        left, right = np.divmod(-1 - codes[:split], len(self._forms))
        products = frame.products(self._sparse_forms[left], self._sparse_forms[right]) * _LENGTH
        stacked = sparse.csr_array(sparse.vstack([products, rows], format="csr"))
        return stacked, np.concatenate([np.full(split, -1e-13 * frame.order), lower])

    def violated(self, matrix: Floats) -> tuple[Indices, float]:
        """The codes of the most violated cuts, and an estimate of the seconds that finding them took."""
        frame, order = self._frame, self._frame.order
        found, work = [np.zeros(0, np.int64)], 2e-4
        if 2 < order < LOW_RANK_ORDER:
            triples, flat = triangle.all_triples(order)
            chosen, signs = triangle.most_violated(
                matrix.ravel()[flat], _TRIANGLES_PER_VARIABLE * order, _VIOLATION
            )
            found.append(frame.members[triples[chosen]] @ self._stride ** np.array([2, 1, 0]) * 4 + signs)
            work += 1.5e-8 * len(triples)
        if self._count:
            # A product is likeliest to be violated where a factor is nearly tight.
            levels = self._forms[: self._count] @ matrix[0]
            left = np.sort(np.argsort(levels, kind="stable")[:_MOST_FACTORS])
            right = np.append(left, np.arange(self._count, len(self._forms)))
            slacks = np.triu(self._forms[left] @ matrix @ self._forms[right].T, 1).ravel()
            worst = np.flatnonzero(slacks < -0.1 * _VIOLATION)
            first, second = np.divmod(worst[np.argsort(slacks[worst])[: 2 * order]], len(right))
            worst, work = left[first] * len(self._forms) + right[second], work + 2e-8 * len(slacks)
            lengths = np.diff(self._sparse_forms.indptr)[np.array(np.divmod(worst, len(self._forms)))].prod(
                axis=0
            )
            found.append(-1 - worst[np.cumsum(lengths) <= _MOST_PRODUCT_ENTRIES])
        return np.concatenate(found), work
