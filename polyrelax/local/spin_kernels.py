"""Searches among signs: tabu search on a polynomial in spins, and for violated inequalities on odd sets."""

from __future__ import annotations

import math

import numpy as np

from polyrelax.kernels import kernel
from polyrelax.model.arrays import Floats, Indices, Places


@kernel
def flip(
    factor_starts: Places,
    factors: Places,
    use_starts: Places,
    uses: Places,
    terms: Floats,
    free_from: Floats,
    spins: Floats,
    best: Floats,
    tenures: Floats,
) -> None:
    """One flip for each tenure. `terms` have their values at `spins`. A flip negates those that hold it."""
    gains, value, least = np.zeros(len(spins)), 0.0, 0.0
    for term in range(len(terms)):
        for at in range(factor_starts[term], factor_starts[term + 1]):
            gains[factors[at]] -= 2 * terms[term]
    for move in range(len(tenures)):
        chosen, lowest, record = -1, math.inf, least - value
        for index in range(len(spins)):
            if gains[index] < lowest and (
                free_from[index] <= move or (gains[index] < record and free_from[index] < math.inf)
            ):
                chosen, lowest = index, gains[index]
        if chosen < 0:
            continue
        value, spins[chosen], free_from[chosen] = value + lowest, -spins[chosen], move + 1 + tenures[move]
        for use in range(use_starts[chosen], use_starts[chosen + 1]):
            own = uses[use]
            change, terms[own] = 4 * terms[own], -terms[own]
            for at in range(factor_starts[own], factor_starts[own + 1]):
                gains[factors[at]] += change
        if value < least:
            least = value + 1e-12 * value
            for index in range(len(spins)):
                best[index] = spins[index]


@kernel
def odd_sets(matrix: Floats, order: int, members: Indices, signs: Floats, sums: Floats) -> None:
    """Lowers the sum of s_i s_j T_ij over the pairs of each set, by exchanging one member at a time."""
    size, pulls = len(members) // len(sums), np.empty(order)
    for number in range(len(sums)):
        own, sign = members[number * size : (number + 1) * size], signs[number * size : (number + 1) * size]
        idle = turn = 0
        while idle < size and turn < 5 * size:
            place, turn = turn % size, turn + 1
            for index in range(order):
                pulls[index] = 0.0
            for other in range(size):
                row, weight = matrix[own[other] * order : (own[other] + 1) * order], sign[other]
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
                sums[number] += sign[first] * sign[second] * matrix[own[first] * order + own[second]]
