"""The cuts of a dense node. Each has a code that keeps its meaning on a smaller box."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from polyrelax.conic.program import packed_positions
from polyrelax.methods.conic_trees import odd_sets
from polyrelax.methods.conic_trees.unit_box import UnitBox
from polyrelax.model.arrays import Floats, Indices

# The length of a cut's row, which sets its weight against the matrix in the splitting.
_LENGTH = 1.5
_VIOLATION = 4e-3
# For each size of set: the tries of its local search and the cuts that it may add, both a variable, and the
# violation that is worth a cut.
_SETS = {3: (20, 4.0, _VIOLATION), 5: (6, 1.5, 0.05), 7: (3, 0.7, 0.1)}
_MOST_TRIES = 6000
_MOST_PRODUCT_ENTRIES, _MOST_FACTORS = 30_000, 400


class Cuts:
    """A code of 0 or more is that of an odd set. A triangle with the constant is a McCormick inequality.

    A negative code is the product of a linear inequality with a bound or with another such inequality.
    """

    def __init__(self, frame: UnitBox, inequalities: Floats, largest_set: int) -> None:
        self._frame, self._stride, self._count = frame, len(frame.position), len(inequalities)
        self.sets, self._largest_set = odd_sets.Codes(self._stride), largest_set
        self._generator = np.random.default_rng(frame.order)
        # The inequalities, then 1 + t and 1 - t for each variable of the QCQP.
        bounds = np.zeros((self._stride if self._count else 0, 2, frame.order))
        if self._count:
            free = frame.members[1:]
            bounds[free, :, 0], bounds[free, :, frame.position[free]] = 1.0, [1.0, -1.0]
        forms = np.vstack([inequalities, bounds.reshape(-1, frame.order)])
        self._norms = np.maximum(np.linalg.norm(forms, axis=1), 1e-100)
        self._forms = forms / self._norms[:, None]
        self._sparse_forms = sparse.csr_array(self._forms)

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
        split = int(np.searchsorted(codes, 0))
        is_free = [
            (self._frame.position[own] >= 0).all(axis=1) for own, _ in self.sets.decoded(codes[split:])
        ]
        return np.flatnonzero(np.concatenate([np.ones(split, bool), *is_free]))

    def rows(self, codes: Indices) -> tuple[sparse.csr_array, Floats]:
        """The rows and their lower sides, for codes in ascending order."""
        frame, split = self._frame, int(np.searchsorted(codes, 0))
        columns, values, lengths, floors = [], [], [np.zeros(1, np.int64)], []
        for members, signs in self.sets.decoded(codes[split:]):
            (count, size), places = members.shape, frame.position[members]
            first, second = np.triu_indices(size, 1)
            weight = _LENGTH / np.sqrt(len(first))
            columns.append(packed_positions(frame.order)[places[:, first], places[:, second]].ravel())
            values.append((weight * signs[:, first] * signs[:, second]).ravel())
            lengths.append(np.full(count, len(first)))
            floors.append(np.full(count, weight * (1 - size) / np.sqrt(2) * (1 + 1e-14)))
        lower, starts = np.concatenate(floors), np.cumsum(np.concatenate(lengths))
        rows = sparse.csr_array(
            (np.concatenate(values), np.concatenate(columns), starts), (len(lower), len(frame.weights))
        )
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
        for size in self.sets.sizes:
            if _SETS[size][0] and size <= min(self._largest_set, order if size == 3 else order // 4):
                tries, most, tolerance = _SETS[size]
                members, signs, spent = odd_sets.violated(
                    matrix,
                    size,
                    min(tries * order, _MOST_TRIES),
                    int(most * order),
                    tolerance,
                    self._generator,
                )
                found.append(self.sets.encoded(frame.members[members], signs))
                work += 2e-4 + spent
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
