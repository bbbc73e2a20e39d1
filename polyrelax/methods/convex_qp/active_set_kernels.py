"""A dual active-set method (Goldfarb and Idnani 1983), in the space of the multipliers.

Only their signs restrict the multipliers, so those of any node are a start for the next.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from polyrelax.kernels import inner
from polyrelax.methods.convex_qp.program import Program
from polyrelax.model.arrays import Floats, Indices, Matrix
from polyrelax.model.intervals import Box

SOLVED, INFEASIBLE, FAILED = 0, 1, 2
_FEASIBLE, _NEARLY_FEASIBLE, _DEPENDENT = 1e-9, 1e-7, 1e-12


class ActiveSet(NamedTuple):
    """The first held[0] `members` are held at a limit: the lower if their `side` is 1, the upper if -1.

    `factor` is the upper Cholesky factor of their part of the response. `steps[0]` counts operations.
    """

    held: Indices
    members: Indices
    side: Floats
    factor: Matrix
    dual: Floats
    activity: Floats
    # The activities with no multipliers, at the present proximal centre.
    start: Floats
    ray: Floats
    column: Floats
    steps: Floats


@inner
def _forward(factor: Matrix, count: int, column: Floats) -> None:
    for i in range(count):
        column[i] /= factor[i, i]
        entry, line, rest = column[i], factor[i, i + 1 : count], column[i + 1 : count]
        for j in range(len(rest)):
            rest[j] -= entry * line[j]


@inner
def _backward(factor: Matrix, count: int, column: Floats) -> None:
    for i in range(count - 1, -1, -1):
        entry, line, rest = column[i], factor[i, i + 1 : count], column[i + 1 : count]
        for j in range(len(rest)):
            entry -= line[j] * rest[j]
        column[i] = entry / factor[i, i]


@inner
def compliance(response: Matrix, active: ActiveSet, index: int) -> float:
    """How far a unit multiplier moves this activity while the members stay. Fills in `column`."""
    count, column, rest = active.held[0], active.column, response[index, index]
    for i in range(count):
        column[i] = response[index, active.members[i]]
    _forward(active.factor, count, column)
    for i in range(count):
        rest -= column[i] * column[i]
    active.steps[0] += count * (count / 2 + 20)
    return float(rest)


@inner
def _release(active: ActiveSet, place: int) -> None:
    """Takes a column out of the factor, which rotations make triangular again."""
    factor, members, count = active.factor, active.members, active.held[0] - 1
    active.side[members[place]] = active.dual[members[place]] = 0.0
    active.held[0] = count
    for i in range(count + 1):
        line = factor[i, max(place, i - 1) : count + 1]
        for j in range(len(line) - 1):
            line[j] = line[j + 1]
    for i in range(place, count):
        members[i] = members[i + 1]
        top, bottom = factor[i, i:count], factor[i + 1, i:count]
        length = math.sqrt(top[0] * top[0] + bottom[0] * bottom[0])
        cosine, sine = top[0] / length, bottom[0] / length
        for j in range(len(top)):
            top[j], bottom[j] = cosine * top[j] + sine * bottom[j], cosine * bottom[j] - sine * top[j]
    active.steps[0] += (count - place) * (2 * count + 30)


@inner
def release_all(active: ActiveSet) -> None:
    active.held[0] = 0
    for index in range(len(active.dual)):
        active.side[index] = active.dual[index] = 0.0


@inner
def _advance(active: ActiveSet, limits: Box, longest: float) -> tuple[int, float]:
    """Moves the multipliers along `column`. Returns the place of one that hits zero, or -1, and the step."""
    blocker, step, column = -1, longest, active.column
    for i in range(active.held[0]):
        index = active.members[i]
        if column[i] * active.side[index] < 0 and limits.lower[index] < limits.upper[index]:
            room = max(-active.dual[index] / column[i], 0.0)
            if room < step:
                blocker, step = i, room
    if step < math.inf:
        for i in range(active.held[0]):
            active.dual[active.members[i]] += step * column[i]
    return blocker, step


@inner
def _most_violated(response: Matrix, active: ActiveSet, limits: Box, tolerance: float) -> int:
    """Brings the activities up to date. Returns -1 if they keep their limits."""
    activity, chosen, worst = active.activity, -1, 0.0
    for j in range(len(activity)):
        activity[j] = active.start[j]
    for i in range(active.held[0]):
        multiplier, line = active.dual[active.members[i]], response[active.members[i]]
        for j in range(len(activity)):
            activity[j] += multiplier * line[j]
    for j in range(len(activity)):
        excess = max(limits.lower[j] - activity[j], activity[j] - limits.upper[j])
        if excess > tolerance * (1 + abs(activity[j])) and active.side[j] == 0:
            gain = excess * excess / (response[j, j] + 1e-300)
            if gain > worst:
                chosen, worst = j, gain
    active.steps[0] += len(activity) * (active.held[0] / 2 + 8)
    return chosen


@inner
def _hold(response: Matrix, active: ActiveSet, limits: Box, index: int) -> bool:
    """Makes a violated activity a member. False if the members rule that out, as `ray` then shows."""
    side, column = 1.0 if active.activity[index] < limits.lower[index] else -1.0, active.column
    while True:
        pivot, count = compliance(response, active, index), active.held[0]
        if pivot > _DEPENDENT * response[index, index] and count < len(active.members):
            for i in range(count):
                active.factor[i, count] = column[i]
            active.factor[count, count] = math.sqrt(pivot)
            active.members[count], active.side[index], active.held[0] = index, side, count + 1
            return True
        _backward(active.factor, count, column)
        noise = 0.0
        for i in range(count):
            noise = max(noise, 1e-9 * abs(column[i]))
        for i in range(count):
            column[i] = -side * column[i] if abs(column[i]) > noise else 0.0
        blocker, step = _advance(active, limits, math.inf)
        if blocker < 0:
            for j in range(len(active.ray)):
                active.ray[j] = 0.0
            for i in range(count):
                active.ray[active.members[i]] = column[i]
            active.ray[index], active.dual[index] = side, 0.0
            return False
        active.dual[index] += side * step
        _release(active, blocker)


@inner
def solve(program: Program, active: ActiveSet, limits: Box) -> tuple[int, float]:
    """Returns the status and, with a ray, the rate at which the dual value rises along it."""
    (lower, upper), column, tolerance = limits, active.column, _FEASIBLE
    for place in range(active.held[0] - 1, -1, -1):
        index = active.members[place]
        if active.dual[index] != 0:
            active.side[index] = 1.0 if active.dual[index] > 0 else -1.0
        if abs(lower[index] if active.side[index] > 0 else upper[index]) == math.inf:
            _release(active, place)
    for _ in range(50 + 6 * len(lower)):
        count = active.held[0]
        for i in range(count):
            index = active.members[i]
            column[i] = (lower[index] if active.side[index] > 0 else upper[index]) - active.start[index]
        _forward(active.factor, count, column)
        _backward(active.factor, count, column)
        for i in range(count):
            column[i] -= active.dual[active.members[i]]
        active.steps[0] += count * (1.5 * count + 50) + 100
        blocker = _advance(active, limits, 1.0)[0]
        if blocker >= 0:
            _release(active, blocker)
            continue
        violated = _most_violated(program.response, active, limits, tolerance)
        if violated < 0:
            return SOLVED, 0.0
        if not _hold(program.response, active, limits, violated):
            activity = active.activity[violated]
            excess = max(lower[violated] - activity, activity - upper[violated])
            if excess > _NEARLY_FEASIBLE * (1 + abs(activity)):
                return INFEASIBLE, excess
            tolerance = _NEARLY_FEASIBLE
    return FAILED, 0.0
