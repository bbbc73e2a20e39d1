"""Simulated annealing at any degree, by chains of moves that keep the rows.

A chain starts with one variable. While it leaves a row violated, it moves the variable of that row which
lowers the violation most. On a cardinality row that makes a swap, on an assignment an exchange of two
places, and on a network a cycle.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.model.arrays import Floats, Indices, Mask
from polyrelax.model.intervals import Box

_MODULUS, _MULTIPLIER = 2**31 - 1, 48271
_LONGEST_CHAIN = 48
_MOST_CANDIDATES = 48
_SLACK = 1e-9


class Entries(NamedTuple):
    """An entry is a pair of a variable and a row, and a use is a term of that row with that variable."""

    starts: Indices  # Of each variable's entries.
    row: Indices
    variable: Indices
    row_starts: Indices
    by_row: Indices
    # For each use: its coefficient, the power of its variable, and its other factors.
    use_starts: Indices
    weight: Floats
    power: Indices
    other_starts: Indices
    others: Indices
    # For each row: its two sides, and the unit of its violation.
    floors: Floats
    ceilings: Floats
    units: Floats


class Walk(NamedTuple):
    box: Box
    steps: Floats
    movable: Indices
    point: Floats
    values: Floats  # Of the rows.
    slopes: Floats  # Of a multilinear objective, or empty.
    best: Floats
    tally: Floats


# The tally has the value at `best`, and counts the uphill chains, their cost, those taken, and all chains.
BEST, UPHILL, COST, TAKEN, CHAINS = range(5)


@inner
def _effect(entry: int, new: float, entries: Entries, point: Floats) -> float:
    """What a row gains when a variable moves."""
    old, total = point[entries.variable[entry]], 0.0
    for use in range(entries.use_starts[entry], entries.use_starts[entry + 1]):
        rest, before, after = entries.weight[use], old, new
        for at in range(entries.other_starts[use], entries.other_starts[use + 1]):
            rest *= point[entries.others[at]]
        for _ in range(entries.power[use] - 1):
            before, after = before * old, after * new
        total += rest * (after - before)
    return float(total)


@inner
def _excess(row: int, value: float, entries: Entries) -> float:
    miss = max(entries.floors[row] - value, value - entries.ceilings[row])
    return float(miss / entries.units[row]) if miss > _SLACK else 0.0


@inner
def _repair(
    broken: int, violation: float, seed: int, entries: Entries, walk: Walk, is_moved: Mask
) -> tuple[int, float, int]:
    """The variable and the value that mend a row at the least harm to others, and the work. -1 is none."""
    (lower, upper), steps, point, values = walk.box, walk.steps, walk.point, walk.values
    use_starts, row_starts = entries.use_starts, entries.row_starts
    miss, length = _excess(broken, values[broken], entries), row_starts[broken + 1] - row_starts[broken]
    chosen, target, lowest, tried, work, place = -1, 0.0, math.inf, 0, 0, seed % length
    for _ in range(length):
        place = place + 1 if place + 1 < length else 0
        own = entries.by_row[row_starts[broken] + place]
        index = entries.variable[own]
        for side in range(2):
            new = point[index] + (2 * side - 1) * steps[index]
            if is_moved[index] or new < lower[index] or new > upper[index]:
                continue
            work += 2 + use_starts[own + 1] - use_starts[own]
            if _excess(broken, values[broken] + _effect(own, new, entries, point), entries) >= miss:
                continue
            seed, tried = seed * _MULTIPLIER % _MODULUS, tried + 1
            score = 1e-3 * seed / _MODULUS
            for entry in range(entries.starts[index], entries.starts[index + 1]):
                row = entries.row[entry]
                if row:
                    moved = values[row] + _effect(entry, new, entries, point)
                    score += _excess(row, moved, entries) - _excess(row, values[row], entries)
                    work += 2 + use_starts[entry + 1] - use_starts[entry]
            if score < lowest:
                chosen, target, lowest = index, new, score
        if tried >= _MOST_CANDIDATES or violation + lowest < 1e-3:
            break
    return chosen, target, work


@inner
def _objective_entry(index: int, entries: Entries) -> int:
    entry = entries.starts[index]
    return int(entry) if entry < entries.starts[index + 1] and entries.row[entry] == 0 else -1


@inner
def _tilt(entry: int, step: float, entries: Entries, point: Floats, slopes: Floats) -> int:
    """Updates the slopes of the variables that share a term with one that takes a step."""
    work = 0
    for use in range(entries.use_starts[entry], entries.use_starts[entry + 1]):
        first, last = entries.other_starts[use], entries.other_starts[use + 1]
        for at in range(first, last):
            rest = entries.weight[use] * step
            for factor in range(first, last):
                if factor != at:
                    rest *= point[entries.others[factor]]
            slopes[entries.others[at]] += rest
        work += (last - first) ** 2
    return work


@inner
def _exchange(length: int, chain: Indices, spare: Floats, point: Floats) -> None:
    for link in range(length):
        point[chain[link]], spare[link] = spare[link], point[chain[link]]


@kernel
def anneal(entries: Entries, walk: Walk, thresholds: Floats, seed: int, most_work: int) -> int:
    """Tries a chain for each threshold, and takes it if it lowers the violation, or costs less than that.

    Returns the steps of work.
    """
    (lower, upper), steps, movable, point, values, slopes, best, tally = walk
    use_starts, row_starts = entries.use_starts, entries.row_starts
    chain, spare = np.empty(_LONGEST_CHAIN, np.int64), np.empty(_LONGEST_CHAIN)
    touched, saved = np.empty(len(values), np.int64), np.empty(len(values))
    is_touched, is_moved = np.zeros(len(values), np.bool_), np.zeros(len(point), np.bool_)
    violation, turn, work = 0.0, seed % len(movable), 0
    for row in range(1, len(values)):
        violation += _excess(row, values[row], entries)
    for attempt in range(len(thresholds)):
        if work > most_work:
            break
        tally[CHAINS] += 1
        seed, turn = seed * _MULTIPLIER % _MODULUS, turn + 1 if turn + 1 < len(movable) else 0
        index, length, count, now = int(movable[turn]), 0, 0, violation
        target = point[index] + steps[index]
        if target > upper[index] or (seed & 64 and point[index] - steps[index] >= lower[index]):
            target = point[index] - steps[index]
        while index >= 0:
            for entry in range(entries.starts[index], entries.starts[index + 1]):
                row = entries.row[entry]
                if row:
                    if not is_touched[row]:
                        is_touched[row], touched[count], saved[count] = True, row, values[row]
                        count += 1
                    now -= _excess(row, values[row], entries)
                    values[row] += _effect(entry, target, entries, point)
                    now += _excess(row, values[row], entries)
                    work += 3 + use_starts[entry + 1] - use_starts[entry]
            chain[length], spare[length], point[index], is_moved[index] = index, point[index], target, True
            length, index, broken, shortest = length + 1, -1, 0, len(point) + 1
            # Short rows go first, since they leave the least choice.
            for at in range(count if now > violation + _SLACK and length < _LONGEST_CHAIN else 0):
                row = touched[at]
                is_worse = _excess(row, values[row], entries) > _excess(row, saved[at], entries)
                if is_worse and row_starts[row + 1] - row_starts[row] < shortest:
                    broken, shortest = row, row_starts[row + 1] - row_starts[row]
            work += 5 + count
            if broken:
                seed = seed * _MULTIPLIER % _MODULUS
                index, target, spent = _repair(broken, now, seed, entries, walk, is_moved)
                work += spent

        # From here on, `point` is as before the chain, and `spare` has the new values.
        _exchange(length, chain, spare, point)
        is_taken, cost = now <= violation + _SLACK, 0.0
        if is_taken and length == 1 and len(slopes):
            cost = slopes[chain[0]] * (spare[0] - point[chain[0]])
        elif is_taken:
            for link in range(length):
                entry = _objective_entry(chain[link], entries)
                if entry >= 0:
                    cost += _effect(entry, spare[link], entries, point)
                    work += use_starts[entry + 1] - use_starts[entry]
                point[chain[link]], spare[link] = spare[link], point[chain[link]]
            _exchange(length, chain, spare, point)
        if is_taken and now >= violation - _SLACK and cost > 0:
            is_taken = cost < thresholds[attempt]
            tally[UPHILL] += 1
            tally[COST] += cost
            tally[TAKEN] += is_taken
        for at in range(count):
            is_touched[touched[at]] = False
            if not is_taken:
                values[touched[at]] = saved[at]
        for link in range(length):
            is_moved[chain[link]], entry = False, _objective_entry(chain[link], entries)
            if is_taken and len(slopes) and entry >= 0:
                work += _tilt(entry, spare[link] - point[chain[link]], entries, point, slopes)
            if is_taken:
                point[chain[link]] = spare[link]
        if is_taken:
            values[0], violation = values[0] + cost, now if now > _SLACK else 0.0
            if not violation and values[0] < tally[BEST]:
                tally[BEST], work = values[0], work + len(point) // 8
                for variable in range(len(point)):
                    best[variable] = point[variable]
    return work
