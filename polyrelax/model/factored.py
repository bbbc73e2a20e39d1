"""Evaluates constraints as they were written. The expansion of (x - 1000)^4 has terms of 1e12 that cancel."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from polyrelax.model.arrays import EPSILON, Floats, Indices, Mask, sum_by
from polyrelax.model.intervals import Box
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.polynomial import Monomial, Number, is_infinite, tracked
from polyrelax.model.problem import Problem
from polyrelax.model.written import Written

Terms = list[tuple[Monomial, Number]]


class _Sums:
    """Sums of terms in flat arrays, with their constants apart."""

    def __init__(self, sums: Sequence[Terms]) -> None:
        terms = [(at, m, float(c)) for at, own in enumerate(sums) for m, c in own if m and c]
        self.owner = np.array([at for at, _, _ in terms], np.int64)
        self.table = MonomialTable.of([monomial for _, monomial, _ in terms])
        self.coefficients = np.array([coefficient for _, _, coefficient in terms], float)
        self.constants = np.array([sum(float(c) for m, c in own if not m) for own in sums], float)

    def terms(self, values: Floats) -> Floats:
        return np.asarray(self.coefficients * self.table.values(values))

    def noise(self, values: Floats, errors: Floats) -> Floats:
        """What the errors of the values may move each sum by."""
        moves = np.abs(self.terms(np.abs(values) + errors)) - np.abs(self.terms(values))
        return sum_by(self.owner, moves, len(self.constants))


@dataclass(frozen=True)
class WrittenRows:
    """Row k has the terms at `owner == k`. Their sum is off by `noise`, and must lie within `sides`."""

    terms: Floats
    owner: Indices
    coefficients: Floats
    is_discrete: Mask
    sides: Box
    noise: Floats


class Factored:
    """`rows` are the constraints with products of sums, counted from 1. Each such sum is a further value."""

    def __init__(self, problem: Problem) -> None:
        self._size = len(problem.variables)
        self._place: dict[int, int] = {}
        self._factors: list[Terms] = []
        written = {at: row for at, row in enumerate(problem.constraints, 1) if row.body.written}
        forms = [row.body.written for row in written.values() if row.body.written]
        self.rows = np.array(list(written), np.int64)
        self._bodies = _Sums([self._lifted(form) for form in forms])
        self._sums = _Sums(self._factors)
        self._depth = max(form.depth for form in forms)
        # The constant of the expansion went to the sides, and must come back without rounding.
        ends = [
            [
                float(side if is_infinite(side) else tracked(side) - tracked(form.terms.get((), 0)))
                for side in (row.lower, row.upper)
            ]
            for row, form in zip(written.values(), forms, strict=True)
        ]
        self._sides = Box(*np.array(ends).T)
        real = np.array([not v.is_discrete for v in problem.variables] + [False] * len(self._factors), float)
        for _ in range(self._depth):
            real[self._size :] = sum_by(self._sums.owner, _touches(self._sums, real), len(self._factors))
        self._is_discrete = _touches(self._bodies, real) == 0

    def _lifted(self, written: Written) -> Terms:
        return [*written.terms.items(), *written.lifted_products(self._placed)]

    def _placed(self, part: Written) -> int:
        if id(part) not in self._place:
            terms = self._lifted(part)
            self._place[id(part)] = self._size + len(self._factors)
            self._factors.append(terms)
        return self._place[id(part)]

    def at(self, point: Floats) -> WrittenRows:
        sums, bodies, count = self._sums, self._bodies, len(self._factors)
        values, errors = np.append(point, np.zeros(count)), np.zeros(self._size + count)
        for level in range(self._depth):
            terms = sums.terms(values)
            inherited = sums.noise(values, errors) if level else 0.0
            sizes = sum_by(sums.owner, np.abs(terms), count) + np.abs(sums.constants)
            values[self._size :] = sum_by(sums.owner, terms, count) + sums.constants
            errors[self._size :] = inherited + 4 * EPSILON * sizes
        terms, noise = bodies.terms(values), bodies.noise(values, errors)
        return WrittenRows(terms, bodies.owner, bodies.coefficients, self._is_discrete, self._sides, noise)


def _touches(sums: _Sums, marks: Floats) -> Floats:
    """For each term, 1 if one of its factors is marked."""
    return np.sign(sum_by(sums.table.owner, marks[sums.table.variable], len(sums.table)))
