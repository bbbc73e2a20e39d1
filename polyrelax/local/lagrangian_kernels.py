"""Minimizes an augmented Lagrangian over a box, by projected L-BFGS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Places
from polyrelax.model.intervals import Box

_MEMORY = 6
_HALVINGS = 25
# It stops after this many steps in a row that change the value by no more than rounding.
_FLAT_STEPS = 3


class Model(NamedTuple):
    """Monomials as runs of `factors`, and rows as runs of terms. Row 0 is the objective."""

    factor_starts: Indices
    factors: Places
    row_starts: Indices
    monomial: Places
    coefficient: Floats
    sides: Box


class Tape(NamedTuple):
    """What an evaluation leaves for the gradient."""

    monomials: Floats
    # For each factor, the product of those before it in its monomial.
    partials: Floats
    # The slope of the Lagrangian by each row.
    forces: Floats


@inner
def _dot(first: Floats, at: int, second: Floats, size: int) -> float:
    total = 0.0
    for index in range(size):
        total += first[at + index] * second[index]
    return total


@inner
def _lagrangian(model: Model, point: Floats, multipliers: Floats, penalty: float, tape: Tape) -> float:
    monomials, partials, forces = tape
    for index in range(len(monomials)):
        product = 1.0
        for at in range(model.factor_starts[index], model.factor_starts[index + 1]):
            partials[at] = product
            product *= point[model.factors[at]]
        monomials[index] = product
    total = 0.0
    for row in range(len(forces)):
        value = 0.0
        for at in range(model.row_starts[row], model.row_starts[row + 1]):
            value += model.coefficient[at] * monomials[model.monomial[at]]
        if row == 0:
            total, forces[0] = multipliers[0] * value, multipliers[0]
        else:
            value += multipliers[row] / penalty
            nearest = min(max(value, model.sides.lower[row]), model.sides.upper[row])
            forces[row] = penalty * (value - nearest)
            total += forces[row] * forces[row] / (2 * penalty)
    return total


@inner
def _gradient(model: Model, point: Floats, tape: Tape, gradient: Floats) -> None:
    """Reverse differentiation of the last `_lagrangian`, which overwrites its monomials."""
    weights, partials, forces = tape
    for index in range(len(weights)):
        weights[index] = 0.0
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for row in range(len(forces)):
        if forces[row] != 0:
            for at in range(model.row_starts[row], model.row_starts[row + 1]):
                weights[model.monomial[at]] += forces[row] * model.coefficient[at]
    for index in range(len(weights)):
        slope = weights[index]
        if slope != 0:
            for at in range(model.factor_starts[index + 1] - 1, model.factor_starts[index] - 1, -1):
                gradient[model.factors[at]] += slope * partials[at]
                slope *= point[model.factors[at]]


@inner
def _turn(
    direction: Floats, moves: Floats, changes: Floats, curvatures: Floats, shares: Floats, count: int
) -> None:
    """The two-loop recursion over the last of `count` pairs, without its scaling in the middle."""
    size, first = len(direction), max(0, count - _MEMORY)
    for pair in range(count - 1, first - 1, -1):
        slot = pair % _MEMORY
        shares[slot] = _dot(moves, slot * size, direction, size) / curvatures[slot]
        for index in range(size):
            direction[index] -= shares[slot] * changes[slot * size + index]
    for index in range(size):
        direction[index] *= shares[_MEMORY]
    for pair in range(first, count):
        slot = pair % _MEMORY
        share = shares[slot] - _dot(changes, slot * size, direction, size) / curvatures[slot]
        for index in range(size):
            direction[index] += share * moves[slot * size + index]


@kernel
def minimize(
    model: Model,
    box: Box,
    point: Floats,
    multipliers: Floats,
    penalty: float,
    tolerance: float,
    most_steps: int,
) -> int:
    """Moves the point, then the multipliers but the objective's. Returns the number of evaluations."""
    size, (lower, upper) = len(point), box
    tape = Tape(np.zeros(len(model.factor_starts) - 1), np.zeros(len(model.factors)), multipliers.copy())
    gradient, before, direction, trial = np.zeros(size), np.zeros(size), np.zeros(size), point.copy()
    moves, changes = np.zeros(_MEMORY * size), np.zeros(_MEMORY * size)
    curvatures, shares, is_free = np.ones(_MEMORY), np.zeros(_MEMORY + 1), np.ones(size)
    shares[_MEMORY] = 0.1 / max(penalty, 1.0)
    value, fall, length = np.inf, 0.0, 0.0
    pairs = steps = flat_steps = evaluations = halvings = 0
    while halvings < _HALVINGS:
        reached = _lagrangian(model, trial, multipliers, penalty, tape)
        evaluations += 1
        if reached <= value + 1e-4 * fall:
            _gradient(model, trial, tape, gradient)
            curvature = square = steepest = 0.0
            for index in range(size):
                change = (gradient[index] - before[index]) * is_free[index]
                curvature += change * (trial[index] - point[index])
                square += change * change
            if steps and curvature > 1e-10 * square > 0:
                slot = pairs % _MEMORY
                for index in range(size):
                    moves[slot * size + index] = trial[index] - point[index]
                    changes[slot * size + index] = (gradient[index] - before[index]) * is_free[index]
                curvatures[slot], shares[_MEMORY], pairs = curvature, curvature / square, pairs + 1
            elif not halvings:
                shares[_MEMORY] *= 2
            for index in range(size):
                point[index], before[index] = trial[index], gradient[index]
                is_held = point[index] == (lower[index] if gradient[index] > 0 else upper[index])
                is_free[index] = 0.0 if is_held else 1.0
                direction[index] = -gradient[index] * is_free[index]
                steepest = max(steepest, abs(direction[index]))
            flat_steps = 0 if value - reached > 1e-15 * abs(reached) else flat_steps + 1
            value, length, steps, halvings = reached, 1.0, steps + 1, 0
            if not steepest > tolerance or steps > most_steps or flat_steps == _FLAT_STEPS:
                break
            _turn(direction, moves, changes, curvatures, shares, pairs)
        else:
            length, halvings = length / 3, halvings + 1
        fall = 0.0
        for index in range(size):
            moved = point[index] + length * direction[index] * is_free[index]
            trial[index] = min(max(moved, lower[index]), upper[index])
            fall += gradient[index] * (trial[index] - point[index])
        fall = min(fall, 0.0)
    _lagrangian(model, point, multipliers, penalty, tape)
    for row in range(len(multipliers)):
        multipliers[row] = tape.forces[row]
    return evaluations
