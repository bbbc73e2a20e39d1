"""Assembles a ConeProgram from affine forms over keyed unknowns.

A relaxation names each lifted variable by an integer key, with key 0 for the constant 1. Only the keys
that occur become columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyrelax.conic.program import ConeProgram, Cones, triangle, triangle_size
from polyrelax.model.arrays import Floats, Indices, expand_ranges, sum_by
from polyrelax.model.errors import LimitError
from polyrelax.model.intervals import Box
from polyrelax.model.limits import MAX_RELAXATION_ENTRIES


@dataclass(frozen=True)
class Forms:
    """`count` affine forms, as coordinates. Repeated (row, key) entries add up."""

    count: int
    row: Indices
    key: Indices
    value: Floats
    # For each form, up to three codes that say where it comes from, padded with -1.
    tags: Indices | None = None

    def tagged(self, *codes: Indices) -> Forms:
        tags = np.full((self.count, 3), -1)
        tags[:, : len(codes)] = np.transpose(codes)
        return Forms(self.count, self.row, self.key, self.value, tags)

    def all_tags(self) -> Indices:
        return np.full((self.count, 3), -1) if self.tags is None else self.tags

    @classmethod
    def of_columns(cls, *columns: tuple[Indices | int, Floats | float]) -> Forms:
        """One form for each position of the given (keys, coefficients) arrays, summed across them."""
        arrays = np.broadcast_arrays(*(part for column in columns for part in column))
        count = arrays[0].size
        return cls(
            count,
            np.tile(np.arange(count), len(columns)),
            np.concatenate([keys.ravel() for keys in arrays[0::2]]).astype(np.int64),
            np.concatenate([values.ravel() for values in arrays[1::2]]).astype(float),
        )

    @classmethod
    def stack(cls, parts: Sequence[Forms]) -> Forms:
        starts = np.cumsum([0, *(part.count for part in parts)])
        none = np.zeros(0, np.int64)
        return cls(
            int(starts[-1]),
            np.concatenate([none, *(part.row + start for part, start in zip(parts, starts, strict=False))]),
            np.concatenate([none, *(part.key for part in parts)]),
            np.concatenate([np.zeros(0), *(part.value for part in parts)]),
            np.vstack([part.all_tags() for part in parts])
            if any(part.tags is not None for part in parts)
            else None,
        )

    @classmethod
    def interleave(cls, parts: Sequence[Forms]) -> Forms:
        """The first form of each part, then the second of each, and so on."""
        stacked = cls.stack(parts)
        part, position = np.divmod(stacked.row, max(parts[0].count, 1))
        return cls(stacked.count, position * len(parts) + part, stacked.key, stacked.value)

    def __add__(self, other: Forms) -> Forms:
        return Forms(
            self.count,
            np.concatenate([self.row, other.row]),
            np.concatenate([self.key, other.key]),
            np.concatenate([self.value, other.value]),
            self.tags,
        )

    def scaled(self, factors: Floats | float) -> Forms:
        by_row = np.broadcast_to(factors, self.count)
        return Forms(self.count, self.row, self.key, self.value * by_row[self.row], self.tags)

    def shifted(self, constants: Floats | float) -> Forms:
        return self + Forms.of_columns((np.zeros(self.count, np.int64), constants))

    def matrix(self, keys: Indices) -> tuple[sparse.csr_array, Floats]:
        """The coefficients of the given ascending keys, which include all that occur, and the constants."""
        varies = self.key > 0
        where = self.row[varies], np.searchsorted(keys, self.key[varies])
        matrix = sparse.csr_array((self.value[varies], where), shape=(self.count, len(keys)))
        matrix.eliminate_zeros()
        return matrix, sum_by(self.row[~varies], self.value[~varies], self.count)

    def values(self, keys: Indices, point: Floats) -> Floats:
        at = np.where(self.key > 0, point[np.searchsorted(keys, self.key)], 1.0)
        return sum_by(self.row, self.value * at, self.count)

    def lengths(self) -> Indices:
        return np.bincount(self.row, minlength=self.count)

    def take(self, rows: Indices) -> Forms:
        """The chosen forms, with their entries in row order. A form may be chosen many times."""
        lengths = self.lengths()
        row, position = expand_ranges((np.cumsum(lengths) - lengths)[rows], lengths[rows])
        entry = np.argsort(self.row, kind="stable")[position]
        return Forms(
            len(rows), row, self.key[entry], self.value[entry], None if self.tags is None else self.tags[rows]
        )


def require_entries(entries: float, what: str, alternative: str) -> None:
    if entries > MAX_RELAXATION_ENTRIES:
        raise LimitError(
            f"{what} would have {entries:.3g} matrix entries, and the limit is "
            f"{MAX_RELAXATION_ENTRIES:.3g}; {alternative}"
        )


class Builder:
    def __init__(self) -> None:
        self._zero: list[Forms] = []
        self._nonnegative: list[Forms] = []
        self._second_order: list[Forms] = []
        self._semidefinite: list[Forms] = []
        self._second_order_sizes: list[int] = []
        self._semidefinite_orders: list[int] = []

    def zero(self, forms: Forms) -> None:
        self._zero.append(forms)

    def nonnegative(self, forms: Forms) -> None:
        self._nonnegative.append(forms)

    def second_order(self, forms: Forms, size: int) -> None:
        """Consecutive groups of `size` forms, each (t, v) with t >= |v|."""
        self._second_order.append(forms)
        self._second_order_sizes += [size] * (forms.count // size)

    def rotated(self, first: Forms, second: Forms, root: Forms) -> None:
        """Form by form, first * second >= root^2 with both factors nonnegative."""
        self.second_order(Forms.interleave([first + second, first + second.scaled(-1), root.scaled(2)]), 3)

    def paraboloids(self, above: Forms, roots: Forms) -> None:
        """Each form of `above` is at least the sum of the squares of its consecutive share of `roots`."""
        if above.count:
            width = roots.count // above.count
            cone, position = np.divmod(roots.row, width)
            count, size = above.count * (width + 2), width + 2
            heads = [above.shifted(1.0), above.shifted(-1.0)]
            first, second = (
                Forms(count, head.row * size + k, head.key, head.value) for k, head in enumerate(heads)
            )
            self.second_order(
                first + second + Forms(count, cone * size + 2 + position, roots.key, 2 * roots.value), size
            )

    def semidefinite(self, entries: Forms, order: int) -> None:
        """Consecutive PSD matrices, each given by its upper triangle, row after row."""
        if order == 1:
            self.nonnegative(entries)
            return
        blocks = entries.count // triangle_size(order)
        self._semidefinite.append(entries.scaled(np.tile(triangle(order)[2], blocks)))
        self._semidefinite_orders += [order] * blocks

    def linear_parts(self) -> list[Forms]:
        return self._zero + self._nonnegative

    def keys(self) -> Indices:
        parts = self._zero + self._nonnegative + self._second_order + self._semidefinite
        return np.unique(np.concatenate([np.zeros(1, np.int64), *(part.key for part in parts)]))

    def build(self, objective: Forms, ranges_of: Callable[[Indices], Box]) -> tuple[ConeProgram, Indices]:
        """The program, and the key of each of its columns in ascending order."""
        rows = Forms.stack(self._zero + self._nonnegative + self._second_order + self._semidefinite)
        keys, columns = np.unique(np.concatenate([[0], objective.key, rows.key]), return_inverse=True)
        split = 1 + len(objective.key)
        cost = np.bincount(columns[1:split], objective.value, len(keys)).astype(float)
        matrix = sparse.csc_array((rows.value, (rows.row, columns[split:])), shape=(rows.count, len(keys)))
        matrix.eliminate_zeros()
        cones = Cones(
            sum(part.count for part in self._zero),
            sum(part.count for part in self._nonnegative),
            tuple(self._second_order_sizes),
            tuple(self._semidefinite_orders),
        )
        constant = matrix[:, [0]].toarray().ravel()
        program = ConeProgram(cost[1:], float(cost[0]), matrix[:, 1:], constant, cones, ranges_of(keys[1:]))
        return program, keys[1:]
