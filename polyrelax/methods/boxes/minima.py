"""Binaries that only choose the least of several costs, as in clustering. The search is on the rest alone."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.methods.boxes import route as pruning
from polyrelax.methods.boxes.forms import TaylorForms, TooLarge
from polyrelax.methods.boxes.minima_kernels import prune_minima
from polyrelax.methods.boxes.search import Advice, Boxes, BoxSearch
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.polynomial import Monomial, Number, Polynomial
from polyrelax.model.problem import Kind, Problem
from polyrelax.run.context import Context
from polyrelax.run.route import Goal, Route, Steps

_MOST_CONTINUOUS = 14
_BOXES_PER_CALL = 2000


def _groups(problem: Problem) -> list[list[int]]:
    """The binaries of each row, if every row picks one of its own, and no other variable is discrete."""
    groups = []
    for row in problem.constraints:
        if not row.is_equality or row.body.degree != 1 or set(row.body.terms.values()) != {row.lower}:
            return []
        groups.append(sorted(row.body.variables()))
    discrete = [k for k, variable in enumerate(problem.variables) if variable.is_discrete]
    kinds = {(v.kind, v.lower, v.upper) for v in problem.variables if v.is_discrete}
    return (
        groups
        if kinds == {(Kind.BINARY, 0, 1)} and sorted(k for own in groups for k in own) == discrete
        else []
    )


class _Minima:
    """The first group has one row, with the terms that no binary is in."""

    def __init__(self, context: Context, groups: list[list[int]]) -> None:
        numeric, self._groups = context.numeric, groups
        self.kept, self._size = np.flatnonzero(~numeric.discrete), numeric.size
        place = {variable: at for at, variable in enumerate(self.kept.tolist())}
        rows: dict[int, dict[Monomial, Number]] = {-1: {}} | {k: {} for own in groups for k in own}
        for monomial, coefficient in context.model.problem.objective.terms.items():
            if len(binaries := [v for v in monomial if v not in place]) > 1:
                raise TooLarge
            rows[binaries[0] if binaries else -1][tuple(place[v] for v in monomial if v in place)] = (
                coefficient
            )
        self._forms = TaylorForms(list(rows.values()), len(place))
        self._costs = {k: Polynomial(own) for k, own in rows.items()}
        self._starts = np.cumsum([0, 1, *map(len, groups)])
        self._work = costs.taylor_form(self._forms.steps + len(place) * len(rows), len(place), 1)

    def prune(self, boxes: Boxes, level: float, deadline: Deadline) -> Advice:
        count = len(boxes.bounds)
        advice = Advice(np.full(count, -1), (boxes.lower + boxes.upper) / 2, np.full(count, math.inf))
        for first in range(0, count, _BOXES_PER_CALL):
            own = slice(first, first + _BOXES_PER_CALL)
            prune_minima(
                self._forms.rows, self._starts, self._forms.form, boxes.take(own), advice.take(own), level
            )
            deadline.spend(self._work * len(boxes.bounds[own]))
        return advice

    def completed(self, own: Floats) -> Floats:
        point, values = np.zeros(self._size), own.tolist()
        point[self.kept] = own
        point[[min(group, key=lambda k: self._costs[k].evaluate(values)) for group in self._groups]] = 1.0
        return point


def _steps(context: Context) -> Steps:
    yield 0.01 + costs.rewriting(context.model.terms)
    if not (groups := _groups(context.model.problem)):
        return
    try:
        minima = _Minima(context, groups)
    except TooLarge:
        return
    root = context.numeric.box.take(minima.kept)
    yield from pruning.explore(context, BoxSearch(minima, root, np.zeros(len(minima.kept))), minima.completed)


def _suits(context: Context) -> bool:
    numeric = context.numeric
    is_few = 0 < np.count_nonzero(~numeric.discrete) <= min(_MOST_CONTINUOUS, numeric.size - 2)
    return pruning.suits(context) and bool(is_few) and numeric.box.is_finite and numeric.row_count > 1


ROUTE = Route(name="sum of minima", method="global", goal=Goal.BOUND, steps=_steps, suits=_suits, weight=10.0)
