"""Rounding of discrete variables, and a search among their neighbouring values."""

from __future__ import annotations

import numpy as np

from polyrelax.kernels import expect
from polyrelax.local.tabu_kernels import Neighbourhood, tabu
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.presolve.propagation import propagator_of, tighten

_DIVE_STEPS = 24


def fixing(box: Box, variables: Indices, point: Floats) -> Box:
    box = box.copy()
    box.lower[variables] = box.upper[variables] = point[variables]
    return box


def step_sizes(numeric: NumericProblem) -> Floats:
    return np.where(numeric.spin, 2.0, numeric.discrete.astype(float))


def round_point(
    numeric: NumericProblem, point: Floats, box: Box, deadline: Deadline, upward: bool = False
) -> Floats:
    """Fixes the most decided variables first, and follows what the constraints then force.

    `upward` raises the largest fractions first instead, as suits binaries that switch something on.
    """
    work = costs.propagation(len(numeric.term_row))
    if upward:
        fractions = np.where(numeric.discrete & ~numeric.spin, point - np.floor(point), 0.0)
        for variable in np.argsort(-fractions)[: min(np.count_nonzero(fractions > 1e-6), _DIVE_STEPS)]:
            if box.lower[variable] < box.upper[variable]:
                deadline.spend(work)
                box = tighten(numeric, fixing(box, variable, box.clip(np.ceil(point))), passes=2) or box
    nearest = numeric.nearest_allowed(point, box)
    if not numeric.excess(numeric.values(nearest)).any():
        return nearest
    discrete = np.flatnonzero(numeric.discrete)
    # Among equally decided variables the larger go first, since a one forces more than a zero.
    order = discrete[np.lexsort((-point[discrete], np.round(np.abs(point - nearest)[discrete], 1)))]
    steps = step_sizes(numeric)
    for batch in np.array_split(order, min(len(order), _DIVE_STEPS)):
        batch = batch[box.lower[batch] < box.upper[batch]]
        if not len(batch):
            continue
        nearest = numeric.nearest_allowed(point, box)
        other = box.clip(nearest + np.where(point > nearest, steps, -steps))
        other = np.where(
            other == nearest, box.clip(nearest + np.where(point > nearest, -steps, steps)), other
        )
        for variables, values in ((batch, nearest), (batch[:1], other)):
            deadline.spend(work)
            if (narrower := tighten(numeric, fixing(box, variables, values), passes=3)) is not None:
                box = narrower
                break
    return numeric.nearest_allowed(point, box)


class TabuSearch:
    """Moves one discrete variable at a time. Violated rows gain weight until they hold."""

    def __init__(self, numeric: NumericProblem) -> None:
        self._rows = rows = propagator_of(numeric).rows._replace(ceilings=numeric.sides.upper)
        variable, ends = rows.variable, np.arange(numeric.size + 1)
        term = np.repeat(np.arange(len(rows.coefficient)), np.diff(rows.slot_starts))
        codes, entry_of = np.unique(
            variable * numeric.row_count + numeric.term_row[term], return_inverse=True
        )
        order = np.argsort(variable, kind="stable")
        self._moves = Neighbourhood(
            term_row=numeric.term_row,
            entry_of=entry_of,
            entry_starts=np.searchsorted(codes // numeric.row_count, ends),
            entry_row=codes % numeric.row_count,
            term_starts=np.searchsorted(variable[order], ends),
            terms_of=term[order],
            steps=step_sizes(numeric),
        )
        self.move_work = costs.moves(
            len(codes) + numeric.row_count + numeric.size + 8 * len(variable) // numeric.size
        )

    def improve(
        self, start: Floats, box: Box, moves: int, generator: np.random.Generator, deadline: Deadline
    ) -> Floats:
        """The best feasible point met, or else the least violated one."""
        best, tenure = start.copy(), min(int(generator.choice([6, 12, 25])), len(start) // 2 + 1)
        expect(moves * self.move_work)
        work = tabu(
            self._rows, self._moves, box.copy(), start.copy(), best, generator.random(2 * moves), tenure
        )
        deadline.spend(1e-4 + costs.moves(work))
        return best
