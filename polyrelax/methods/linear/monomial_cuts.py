"""Cuts that see a monomial whole, where quadratization has left a chain of products.

Every column of a variable or a product stands for a monomial in the model's own variables. The key
of a cut's entry is its column plus 1, and 0 is the constant.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import scipy

from polyrelax.conic.builder import Forms
from polyrelax.model.arrays import EPSILON, Floats, Indices
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.polynomial import Monomial, powers

_MOST_CONTROL_POINTS = 64
_HIGHEST_FLOWER = 5
_VIOLATION = 1e-4
# The weight of the row which says that the control points' shares add up to 1.
_SUM_WEIGHT = 30.0


def _cut(columns: Indices, slopes: Floats, floor: float) -> Forms:
    keys = np.append(columns + 1, 0)
    return Forms(1, np.zeros_like(keys), keys, np.append(slopes, -floor))


def _blossom(low: float, high: float, degree: int) -> Floats:
    """The Bernstein coefficients of 1, x, ..., x^degree on a range, with a row for each control point."""
    rows = (np.poly([-low] * (degree - ups) + [-high] * ups) for ups in range(degree + 1))
    return np.asarray(np.array(list(rows)) / [math.comb(degree, power) for power in range(degree + 1)])


class Hulls:
    """The columns that divide a monomial lie in the hull of their Bernstein coefficients on the box.

    Without powers, that is their convex hull. With them, it is what all products of bounds (RLT) imply.
    """

    def __init__(self, monomials: Sequence[Monomial], box: Box) -> None:
        self._box, self._monomials = box, monomials
        self._columns: dict[Monomial, list[int]] = {}
        for column, monomial in enumerate(monomials):
            self._columns.setdefault(monomial, []).append(column)
        is_usable = (box.magnitude < 1e6).tolist()
        self._tops = [
            monomial
            for monomial in self._columns
            if len(monomial) > 2
            and all(is_usable[v] for v in monomial)
            and math.prod(k + 1 for _, k in powers(monomial)) <= _MOST_CONTROL_POINTS
        ]
        self._known: dict[Monomial, tuple[Indices, Floats, Floats]] = {}

    def _control_points(self, top: Monomial) -> tuple[Indices, Floats, Floats]:
        """The columns that divide it, their values at each control point, and their sizes."""
        factors, box = powers(top), self._box
        points: Any = np.ones((1, 1))
        sizes: Any = np.ones(1)
        for v, k in factors:
            points = np.kron(points, _blossom(box.lower[v], box.upper[v], k))
            sizes = np.kron(sizes, max(-box.lower[v], box.upper[v]) ** np.arange(k + 1.0))
        divisors = (
            sum(parts, ()) for parts in product(*([(v,) * j for j in range(k + 1)] for v, k in factors))
        )
        places, columns = np.array(
            [(at, c) for at, m in enumerate(divisors) for c in self._columns.get(m, ())]
        ).T
        return columns, points[:, places], np.maximum(sizes[places], 1e-100)

    def separate(
        self, primal: Floats, most: int, generator: np.random.Generator, deadline: Deadline
    ) -> Forms:
        """By the nearest point of the hull, for the monomials whose columns are most wrong."""
        values = primal.tolist()
        misses = [abs(values[self._columns[m][0]] - math.prod(values[v] for v in m)) for m in self._tops]
        deadline.spend(1e-4 + 2e-6 * len(misses))
        cuts = []
        for at in np.argsort(-generator.uniform(0.3, 1, len(misses)) * misses)[:most].tolist():
            if misses[at] < _VIOLATION or deadline.expired:
                break
            if (top := self._tops[at]) not in self._known:
                self._known[top] = self._control_points(top)
            columns, points, sizes = self._known[top]
            matrix = np.vstack([(points / sizes).T, np.full(len(points), _SUM_WEIGHT)])
            target = np.append(primal[columns] / sizes, _SUM_WEIGHT)
            deadline.spend(2e-4)
            try:
                normal = (matrix @ scipy.optimize.nnls(matrix, target)[0] - target)[:-1]
            except (RuntimeError, ValueError):
                continue
            if (length := np.abs(normal).max()) > _VIOLATION:
                slopes = np.where(np.abs(normal) > 1e-6 * length, normal / length / sizes, 0.0)
                floor = (points @ slopes).min() - 8 * _MOST_CONTROL_POINTS * EPSILON * (
                    np.abs(slopes) @ sizes
                )
                if slopes @ primal[columns] < floor - _VIOLATION:
                    cuts.append(_cut(columns, slopes, floor))
        return Forms.stack(cuts)


@cache
def _subsets(degree: int) -> list[tuple[int, ...]]:
    """By the number whose bits they are."""
    return [tuple(k for k in range(degree) if bits >> k & 1) for bits in range(1 << degree)]


class Flowers:
    """On [0, 1], if monomials f cover e, then 1 - z_e <= sum of 1 - z_f (Del Pia and Khajavirad 2018)."""

    def __init__(self, monomials: Sequence[Monomial], box: Box) -> None:
        is_unit, number = ((box.lower >= 0) & (box.upper <= 1)).tolist(), dict[Monomial, int]()
        by_degree: dict[int, list[list[int]]] = {}
        for column, monomial in enumerate(monomials):
            if len(set(monomial)) == len(monomial) <= _HIGHEST_FLOWER and all(is_unit[v] for v in monomial):
                parts = (tuple(monomial[k] for k in subset) for subset in _subsets(len(monomial))[1:])
                by_degree.setdefault(len(monomial), []).append(
                    [column, *(number.setdefault(p, len(number)) for p in parts)]
                )
        # A row for each monomial: its column, then the number of each of its parts.
        self._tables, self._count = [np.array(rows) for rows in by_degree.values()], len(number)

    def separate(self, primal: Floats, most: int, deadline: Deadline) -> Forms:
        if not self._tables:
            return Forms.stack([])
        columns = np.concatenate([np.repeat(table[:, 0], table.shape[1] - 1) for table in self._tables])
        parts, order = (
            np.concatenate([table[:, 1:].ravel() for table in self._tables]),
            np.argsort(primal[columns]),
        )
        # For each part, the largest of the monomials that hold it.
        petals = np.zeros(self._count, np.int64)
        petals[parts[order]] = columns[order]
        deadline.spend(5e-4 + 3e-7 * len(parts))
        found: list[tuple[float, list[int]]] = []
        for table in self._tables:
            lacks, full = 1 - primal[petals[table.clip(max=self._count - 1)]], table.shape[1] - 1
            covers, firsts = np.zeros(table.shape), np.zeros(table.shape, np.int64)
            for bits in range(1, full + 1):
                own = np.array([part for part in range(1, bits + 1) if part & bits == part])
                totals = lacks[:, own] + covers[:, bits ^ own]
                covers[:, bits], firsts[:, bits] = totals.min(axis=1), own[totals.argmin(axis=1)]
            depths = 1 - primal[table[:, 0]] - covers[:, full]
            for row in np.argsort(-depths)[: min(most, np.count_nonzero(depths > _VIOLATION))].tolist():
                bits, chosen = full, [table[row, 0]]
                while bits:
                    chosen.append(petals[table[row, firsts[row, bits]]])
                    bits ^= firsts[row, bits]
                found.append((-depths[row], chosen))
        deepest = (np.array(own) for _, own in sorted(found)[:most])
        return Forms.stack([_cut(own, np.r_[1, -np.ones(len(own) - 1)], 2 - len(own)) for own in deepest])
