"""Tabu search over the values of discrete variables, at any degree and with rows.

Each step takes the move with the least change of f + sum weight_i violation_i, even uphill. The variable is
then tabu for a while, unless moving it sets a record.

Each row keeps its value, and each pair of a row and a variable keeps the row's slope in that variable. A move
updates the slopes of the terms that it touches, and the scores of the rows that it changes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Places
from polyrelax.model.intervals import Box
from polyrelax.presolve.interval_kernels import Rows


class Neighbourhood(NamedTuple):
    """The entries are the pairs of a variable and a row, in the order of the variables."""

    term_row: Indices
    entry_of: Indices  # For each slot of a term.
    entry_starts: Indices
    entry_row: Indices
    # For each variable: its terms, and the distance between its values.
    term_starts: Indices
    terms_of: Indices
    steps: Floats


@inner
def _power(base: float, exponent: int) -> float:
    value = base
    for _ in range(exponent - 1):
        value *= base
    return value


@inner
def _excess(value: float, floor: float, ceiling: float) -> float:
    miss = max(floor - value, value - ceiling)
    return miss if miss > 1e-9 else 0.0


@inner
def _add_term(
    term: int, sign: float, rows: Rows, moves: Neighbourhood, point: Floats, effects: Floats
) -> float:
    """Adds what the term gains when one of its variables steps down, or up. Returns its value."""
    _, coefficient, slot_starts, variable, exponent, _, _ = rows
    first, last, value = slot_starts[term], slot_starts[term + 1], 0.0
    for slot in range(first, last):
        rest = sign * coefficient[term]
        for other in range(first, last):
            if other != slot:
                rest *= _power(point[variable[other]], exponent[other])
        if rest:
            at, step, power = point[variable[slot]], moves.steps[variable[slot]], exponent[slot]
            value = rest * _power(at, power)
            effects[2 * moves.entry_of[slot]] += rest * _power(at - step, power) - value
            effects[2 * moves.entry_of[slot] + 1] += rest * _power(at + step, power) - value
    return value


@kernel
def tabu(
    rows: Rows, moves: Neighbourhood, box: Box, point: Floats, best: Floats, draws: Floats, tenure: int
) -> int:
    """One move for each two of `draws`. Violated rows gain weight until they hold.

    Leaves in `best` the best feasible point met, or else the least violated one. Returns the steps of work.
    """
    _, coefficient, slot_starts, _, _, floors, ceilings = rows
    term_row, _, entry_starts, entry_row, term_starts, terms_of, steps = moves
    (lower, upper), size, count = box, len(point), len(floors)
    values, effects, work = np.zeros(count), np.zeros(2 * len(entry_row)), 0
    typical = 1e-300
    for term in range(len(term_row)):
        values[term_row[term]] += _add_term(term, 1.0, rows, moves, point, effects)
        typical += abs(coefficient[term]) / size if term_row[term] == 0 else 0.0
    typical = typical if typical > 1e-300 else 1.0
    weights, excess, free_from = np.full(count, 0.3 * typical), np.zeros(count), np.zeros(size, np.int64)
    least_violation, least_value = math.inf, math.inf
    for move in range(len(draws) // 2):
        violation = 0.0
        for row in range(1, count):
            excess[row] = _excess(values[row], floors[row], ceilings[row])
            violation += excess[row]
            if excess[row]:
                weights[row] = min(1.2 * weights[row], 1e9 * typical)
            else:
                weights[row] = max(0.99 * weights[row], 1e-3 * typical)
        if violation < least_violation or (violation == least_violation and values[0] < least_value):
            least_violation, least_value = violation, values[0]
            for index in range(size):
                best[index] = point[index]
        chosen, direction, lowest = -1, 0, math.inf
        offset = int(draws[2 * move] * size)
        for turn in range(size):
            index = turn + offset - size * (turn + offset >= size)
            for side in range(2):
                target = point[index] + (2 * side - 1) * steps[index]
                if steps[index] == 0 or target < lower[index] or target > upper[index]:
                    continue
                score = change = gain = 0.0
                for entry in range(entry_starts[index], entry_starts[index + 1]):
                    row, effect = entry_row[entry], effects[2 * entry + side]
                    if row:
                        worse = _excess(values[row] + effect, floors[row], ceilings[row]) - excess[row]
                        score, change = score + weights[row] * worse, change + worse
                    else:
                        score, gain = score + effect, effect
                is_record = violation + change < 1e-9 and values[0] + gain < least_value - 1e-9 * typical
                if score < lowest and (free_from[index] <= move or is_record):
                    chosen, direction, lowest = index, 2 * side - 1, score
        work += len(entry_row) + count + size
        if chosen < 0:
            continue
        for sign in (-1.0, 1.0):
            for use in range(term_starts[chosen], term_starts[chosen + 1]):
                term = terms_of[use]
                values[term_row[term]] += _add_term(term, sign, rows, moves, point, effects)
                work += 2 * (slot_starts[term + 1] - slot_starts[term]) ** 2
            point[chosen] += direction * steps[chosen] * (sign < 0)
        free_from[chosen] = move + 2 + size // 50 + int(draws[2 * move + 1] * tenure)
    return work


class Incidence(NamedTuple):
    """The spins of each term, and the terms of each spin, for the quicker search on spins without rows."""

    factor_starts: Places
    factors: Places
    use_starts: Places
    uses: Places


@kernel
def flip(
    incidence: Incidence, terms: Floats, free_from: Floats, spins: Floats, best: Floats, tenures: Floats
) -> None:
    """One flip for each tenure. `terms` have their values at `spins`. A flip negates those that hold it."""
    factor_starts, factors, use_starts, uses = incidence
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
