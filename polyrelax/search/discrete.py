"""Rounding of discrete variables, and a search among their neighbouring values."""

from __future__ import annotations

import numpy as np

from polyrelax.model.arrays import Floats, Indices, sum_by
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.presolve.propagation import tighten

_DIVE_STEPS = 24


def fixing(box: Box, variables: Indices, point: Floats) -> Box:
    box = box.copy()
    box.lower[variables] = box.upper[variables] = point[variables]
    return box


def step_sizes(numeric: NumericProblem) -> Floats:
    return np.where(numeric.spin, 2.0, numeric.discrete.astype(float))


def round_point(numeric: NumericProblem, point: Floats, box: Box, upward: bool = False) -> Floats:
    """Fixes the most decided variables first, and follows what the constraints then force.

    `upward` raises the largest fractions first instead, as suits binaries that switch something on.
    """
    if upward:
        fractions = np.where(numeric.discrete & ~numeric.spin, point - np.floor(point), 0.0)
        for variable in np.argsort(-fractions)[: min(np.count_nonzero(fractions > 1e-6), _DIVE_STEPS)]:
            if box.lower[variable] < box.upper[variable]:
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
            if (narrower := tighten(numeric, fixing(box, variables, values), passes=3)) is not None:
                box = narrower
                break
    return numeric.nearest_allowed(point, box)


def tabu_search(
    numeric: NumericProblem,
    start: Floats,
    box: Box,
    moves: int,
    generator: np.random.Generator,
    deadline: Deadline,
) -> Floats:
    """Moves one discrete variable at a time. Violated rows gain weight until they hold.

    Returns the best feasible point met, or else the least violated one.
    """
    rows, columns = numeric.jacobian_pattern
    sides, steps, size = numeric.sides.take(rows), step_sizes(numeric), numeric.size
    in_objective = rows == 0
    point, values = start.copy(), numeric.values(start)
    typical = np.abs(numeric.term_coefficient[numeric.term_row == 0]).sum() / size or 1.0
    weights = np.full(numeric.row_count, typical)
    free_from = np.zeros(size, np.int64)
    best, best_rank = start, (np.inf, np.inf)
    for move in range(moves + 1):
        excess = numeric.excess(values)
        violated = excess > 1e-9
        if (rank := (excess[violated].sum(), values[0])) < best_rank:
            best, best_rank = point.copy(), rank
        if deadline.expired:
            break
        weights = np.where(violated, 1.3 * weights, np.maximum(0.98 * weights, 1e-3 * typical))
        up = np.where(point + steps <= box.upper, point + steps, point)
        down = np.where(point - steps >= box.lower, point - steps, point)
        choices = [np.where(up != point, up, down)]
        if ((up != point) & (down != point)).any():
            choices.append(down)
        options = []
        for targets in choices:
            effects = numeric.move_effects(point, targets)
            moved = values[rows] + effects
            after = np.maximum(np.maximum(sides.lower - moved, moved - sides.upper), 0.0)
            scores = sum_by(
                columns, np.where(in_objective, effects, weights[rows] * (after - excess[rows])), size
            )
            scores += 1e-9 * typical * generator.random(size)
            scores[(targets == point) | (free_from > move) | np.isnan(scores)] = np.inf
            chosen = int(np.argmin(scores))
            options.append((scores[chosen], chosen, targets[chosen]))
        score, chosen, target = min(options)
        if score < np.inf:
            point[chosen] = target
            values = numeric.values(point)
            free_from[chosen] = move + 2 + size // 40 + generator.integers(min(10, size // 2 + 1))
    return best
