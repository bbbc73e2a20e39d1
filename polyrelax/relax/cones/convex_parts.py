"""Relaxations that keep the convex part of each quadratic, and lift only what is left.

`eigen-socp` has one variable for each negative eigenvalue (Survey 2.2.3), and `mixed` has diagonal blocks
of X (Survey 2.3).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from polyrelax.conic.builder import Forms, require_entries
from polyrelax.model.arrays import EPSILON, Floats, Indices
from polyrelax.model.errors import NotApplicable
from polyrelax.relax.cones.sdp import impose_blocks
from polyrelax.relax.lifting import Lifting

# One form in the lifted variables that is at most x'Px, and can equal it, given the variables and P.
Underestimator = Callable[[Lifting, Indices, Floats], Forms]

_BLOCK_SIZE = 8
# Eigenvalues are lowered by this share of the largest, to cover the rounding of their vectors.
_MARGIN = 1e-13


def impose_rows(lifting: Lifting, underestimate: Underestimator) -> None:
    """Takes the place of the model's quadratic rows and of its objective."""
    rows, (lower, upper) = lifting.rows, lifting.qcqp.numeric.sides
    entries = 0

    def below(row: int, sign: float) -> Forms:
        nonlocal entries
        form = rows.take(np.array([row])).scaled(sign)
        curved = form.key >= lifting.order
        linear = Forms(1, form.row[~curved], form.key[~curved], form.value[~curved])
        if not curved.any():
            return linear
        variables, places = np.unique(np.divmod(form.key[curved], lifting.order), return_inverse=True)
        require_entries(entries := entries + 4 * len(variables) ** 2, "the convex parts", "try parabolic")
        matrix = np.zeros((len(variables),) * 2)
        matrix[tuple(places.reshape(2, -1))] = form.value[curved] / 2
        loss = _neglected(lifting, variables, matrix := matrix + matrix.T)
        return linear.shifted(-loss) + underestimate(lifting, variables, matrix)

    lifting.objective = below(0, 1.0).shifted(lifting.qcqp.numeric.offset)
    for row in lifting.curved_rows().tolist():
        for sign, side in ((1.0, upper[row]), (-1.0, -lower[row])):
            if np.isfinite(side):
                lifting.builder.nonnegative(below(row, sign).scaled(-1.0).shifted(side))


def _neglected(lifting: Lifting, variables: Indices, matrix: Floats) -> float:
    """The most that eigenvalues within the margin of zero, which get no variable, can take from x'Px."""
    values, reach = np.linalg.eigvalsh(matrix), lifting.known.magnitude[variables]
    if values[0] > (margin := _MARGIN * np.abs(values).max()):
        return 0.0
    if np.isfinite(reach).all():
        return float(2 * margin * (reach @ reach))
    roots = np.sqrt(np.maximum(np.abs(matrix.diagonal()), 1e-300))
    if (
        values[0] >= -margin
        and np.linalg.eigvalsh(matrix / np.outer(roots, roots))[0] < -4 * len(roots) * EPSILON
    ):
        raise NotApplicable("a quadratic is too nearly convex to be split; bound or rescale its variables")
    return 0.0


def _above_norm(lifting: Lifting, variables: Indices, factor: Floats, meaning: str) -> Forms:
    """A new variable that is at least |factor x|^2."""
    largest = np.where(factor != 0, np.abs(factor) * lifting.known.magnitude[variables], 0.0).sum(axis=1)
    new = lifting.new_variable(0.0, float(largest @ largest) * (1 + _MARGIN), meaning)
    count = len(factor)
    roots = Forms(
        count, np.repeat(np.arange(count), len(variables)), np.tile(variables, count), factor.ravel()
    )
    lifting.builder.paraboloids(new, roots)
    return new


def _convex_part(lifting: Lifting, variables: Indices, values: Floats, vectors: Floats) -> Forms:
    values = values - _MARGIN * np.abs(values).max()
    if not (kept := values > 0).any():
        return Forms.of_columns((0, 0.0))
    return _above_norm(lifting, variables, (vectors[:, kept] * np.sqrt(values[kept])).T, "a convex part")


def by_eigenvalues(lifting: Lifting, variables: Indices, matrix: Floats) -> Forms:
    values, vectors = np.linalg.eigh(matrix)
    form, total = _convex_part(lifting, variables, values, vectors), Forms.of_columns((0, 0.0))
    if not len(negative := np.flatnonzero(values < -_MARGIN * np.abs(values).max())):
        return form
    reach = lifting.known.magnitude[variables]
    if not np.isfinite(reach).all():
        name = lifting.qcqp.problem.names[variables[np.argmax(reach)] - 1]
        raise NotApplicable(
            f"eigen-socp needs bounds on the variables of nonconvex terms; '{name}' lacks one"
        )
    for index in negative.tolist():
        square = _above_norm(lifting, variables, vectors[:, [index]].T, "the square of an eigenvector's form")
        form, total = form + square.scaled(values[index]), total + square
    # The sum of the squares is at most |x|^2, and so at most its largest value.
    lifting.builder.nonnegative(total.scaled(-1.0).shifted(float(reach @ reach) * (1 + _MARGIN)))
    return form


def _block_numbers(lifting: Lifting, count: int | None) -> Indices:
    """Consecutive variables share a block."""
    multiplied = lifting.qcqp.curved_variables
    count = min(count or -(-len(multiplied) // _BLOCK_SIZE), len(multiplied))
    numbers = np.full(lifting.order, -1)
    numbers[multiplied] = np.arange(len(multiplied)) * count // max(len(multiplied), 1)
    return numbers


def by_blocks(count: int | None) -> Underestimator:
    def underestimate(lifting: Lifting, variables: Indices, matrix: Floats) -> Forms:
        """P = (P outside the blocks, made PSD by a multiple of I) + a block diagonal rest."""
        values, vectors = np.linalg.eigh(matrix)
        if values[0] >= -_MARGIN * values[-1]:
            return _convex_part(lifting, variables, values, vectors)
        numbers = _block_numbers(lifting, count)[variables]
        inside = numbers[:, None] == numbers
        values, vectors = np.linalg.eigh(np.where(inside, 0.0, matrix))
        rest = np.where(inside, matrix, 0.0) + values[0] * (1 + _MARGIN) * np.eye(len(matrix))
        i, j = np.nonzero(rest)
        lifted = Forms(1, 0 * i, lifting.key(variables[i], variables[j]), rest[i, j])
        return lifted + _convex_part(lifting, variables, values - values[0], vectors)

    return underestimate


def impose_diagonal_blocks(lifting: Lifting, count: int | None) -> None:
    numbers, used = _block_numbers(lifting, count), lifting.multiplied()
    lifting.cliques = [used[numbers[used] == number] for number in np.unique(numbers[used]) if number >= 0]
    impose_blocks(lifting, lifting.cliques)
