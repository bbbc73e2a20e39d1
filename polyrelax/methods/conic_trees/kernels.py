"""The local search that separates the inequalities on odd sets."""

from __future__ import annotations

import numpy as np

from polyrelax.kernels import kernel
from polyrelax.model.arrays import Floats, Indices, Matrix


@kernel
def improve_sets(matrix: Matrix, members: Indices, signs: Matrix, sums: Floats) -> None:
    """Lowers the sum of s_i s_j T_ij over the pairs of each set, by exchanging one member at a time."""
    size, order, pulls = signs.shape[1], len(matrix), np.empty(len(matrix))
    for number in range(len(sums)):
        own, sign = members[number * size : (number + 1) * size], signs[number]
        idle = turn = 0
        while idle < size and turn < 5 * size:
            place, turn = turn % size, turn + 1
            for index in range(order):
                pulls[index] = 0.0
            for other in range(size):
                row, weight = matrix[own[other]], sign[other]
                for index in range(order if other != place else 0):
                    pulls[index] += weight * row[index]
            for other in range(size):
                pulls[own[other]] *= other == place
            chosen, strongest = own[place], 1e-9 - sign[place] * pulls[own[place]]
            for index in range(order):
                if abs(pulls[index]) > max(strongest, 0.0):
                    chosen, strongest, idle = index, abs(pulls[index]), -1
            own[place], sign[place], idle = chosen, -1.0 if pulls[chosen] > 0 else 1.0, idle + 1
        sums[number] = 0.0
        for first in range(size):
            for second in range(first):
                sums[number] += sign[first] * sign[second] * matrix[own[first], own[second]]
