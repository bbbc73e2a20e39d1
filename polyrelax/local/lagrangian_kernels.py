"""Minimizes an augmented Lagrangian over a box, by projected L-BFGS."""

from __future__ import annotations

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Places

_MEMORY = 6
_HALVINGS = 25


@inner
def _dot(first: Floats, at: int, second: Floats, size: int) -> float:
    total = 0.0
    for index in range(size):
        total += first[at + index] * second[index]
    return total


@inner
def _forces(
    point: Floats,
    factor_starts: Indices,
    factors: Places,
    row_starts: Indices,
    monomial: Places,
    coefficient: Floats,
    least: Floats,
    most: Floats,
    multipliers: Floats,
    penalty: float,
    monomials: Floats,
    forces: Floats,
) -> float:
    """Returns the Lagrangian, and sets its slope by each row. Row 0 is the objective."""
    for index in range(len(monomials)):
        product = 1.0
        for at in range(factor_starts[index], factor_starts[index + 1]):
            product *= point[factors[at]]
        monomials[index] = product
    total = 0.0
    for row in range(len(forces)):
        value = 0.0
        for at in range(row_starts[row], row_starts[row + 1]):
            value += coefficient[at] * monomials[monomial[at]]
        if row == 0:
            total, forces[0] = value, 1.0
        else:
            value += multipliers[row] / penalty
            forces[row] = penalty * (value - min(max(value, least[row]), most[row]))
            total += forces[row] * forces[row] / (2 * penalty)
    return total


@inner
def _gradient(
    point: Floats,
    factor_starts: Indices,
    factors: Places,
    row_starts: Indices,
    monomial: Places,
    coefficient: Floats,
    forces: Floats,
    weights: Floats,
    gradient: Floats,
) -> None:
    for index in range(len(weights)):
        weights[index] = 0.0
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for row in range(len(forces)):
        if forces[row] != 0:
            for at in range(row_starts[row], row_starts[row + 1]):
                weights[monomial[at]] += forces[row] * coefficient[at]
    for index in range(len(weights)):
        if weights[index] != 0:
            for at in range(factor_starts[index], factor_starts[index + 1]):
                slope = weights[index]
                for other in range(factor_starts[index], factor_starts[index + 1]):
                    if other != at:
                        slope *= point[factors[other]]
                gradient[factors[at]] += slope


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
    point: Floats,
    lower: Floats,
    upper: Floats,
    factor_starts: Indices,
    factors: Places,
    row_starts: Indices,
    monomial: Places,
    coefficient: Floats,
    least: Floats,
    most: Floats,
    multipliers: Floats,
    penalty: float,
    tolerance: float,
    most_steps: int,
) -> int:
    """Moves the point, then the multipliers. Returns the number of evaluations."""
    size = len(point)
    table, forces = np.zeros(len(factor_starts) - 1), np.zeros(len(least))
    gradient, before, direction, trial = np.zeros(size), np.zeros(size), np.zeros(size), point.copy()
    moves, changes = np.zeros(_MEMORY * size), np.zeros(_MEMORY * size)
    curvatures, shares, is_free = np.ones(_MEMORY), np.zeros(_MEMORY + 1), np.ones(size)
    shares[_MEMORY] = 0.1 / max(penalty, 1.0)
    value, fall, length, pairs, steps, evaluations, halvings = np.inf, 0.0, 0.0, 0, 0, 0, 0
    while halvings < _HALVINGS:
        reached = _forces(
            trial, factor_starts, factors, row_starts, monomial, coefficient,
            least, most, multipliers, penalty, table, forces,
        )  # fmt: skip
        evaluations += 1
        if reached <= value + 1e-4 * fall:
            _gradient(
                trial, factor_starts, factors, row_starts, monomial, coefficient, forces, table, gradient
            )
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
            value, length, steps, halvings = reached, 1.0, steps + 1, 0
            if not steepest > tolerance or steps > most_steps:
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
    _forces(
        point, factor_starts, factors, row_starts, monomial, coefficient,
        least, most, multipliers, penalty, table, forces,
    )  # fmt: skip
    for row in range(1, len(forces)):
        multipliers[row] = forces[row]
    return evaluations
