"""The depth-first node loop. A node that is closed, for any reason, leaves its safe bound in the floor."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from polyrelax.kernels import inner, kernel
from polyrelax.methods.convex_qp.active_set_kernels import (
    INFEASIBLE,
    SOLVED,
    ActiveSet,
    compliance,
    release_all,
    solve,
)
from polyrelax.methods.convex_qp.bound_kernels import safe_bound
from polyrelax.methods.convex_qp.program import Program
from polyrelax.model.arrays import Floats, Indices, Matrix
from polyrelax.model.intervals import Box

# The entries of `Tree.counts`. The depth is -1 once the search has ended.
DEPTH, NODES, STUCK, IS_OFFERED = 0, 1, 2, 3
# The columns of `Tree.path`: a variable's range, its value, the last whole number of its lower part, the
# part that is being searched (1 for the upper), whether the other waits, and the parent's bound and value.
_LOW, _HIGH, _AT, _SPLIT, _PART, WAITS, BOUND, _VALUE, PATH_COLUMNS = range(9)
_WHOLE, _FARTHEST, _PROXIMAL_ROUNDS = 1e-6, 1e12, 12


class Tree(NamedTuple):
    """`gains` and `trials` are the pseudo-costs of each variable's two parts, and in the last row of all."""

    counts: Indices
    floor: Floats
    variables: Indices
    path: Matrix
    gains: Matrix
    trials: Matrix
    point: Floats
    slopes: Floats
    sizes: Floats


@inner
def _centre(program: Program, active: ActiveSet, point: Floats) -> None:
    start = active.start
    for j in range(len(start)):
        start[j] = program.unconstrained[j]
    for i in range(len(point)):
        pull, line = program.proximal[i] * point[i], program.response[i]
        if pull != 0:
            for j in range(len(start)):
                start[j] += pull * line[j]
            active.steps[0] += len(start) / 2


@inner
def _bound_by_ray(
    program: Program, active: ActiveSet, limits: Box, tree: Tree, rate: float, level: float
) -> float:
    """Where a range is endless no ray is exact, but a long step along it still lifts the bound."""
    ray, point = active.ray, active.activity
    if safe_bound(program, limits, point, ray, 0.0, tree.slopes, tree.sizes)[0] > 0:
        return math.inf
    value = safe_bound(program, limits, point, active.dual, 1.0, tree.slopes, tree.sizes)[1]
    rise = 1e3 * (abs(level) + abs(value)) if level < math.inf else 1e6 * (1 + abs(value))
    for j in range(len(ray)):
        ray[j] = active.dual[j] + rise / rate * ray[j]
    return safe_bound(program, limits, point, ray, 1.0, tree.slopes, tree.sizes)[0]


@inner
def _is_whole(program: Program, point: Floats) -> bool:
    is_whole = True
    for j in range(len(point)):
        is_whole &= not program.is_integer[j] or abs(point[j] - np.floor(point[j] + 0.5)) <= _WHOLE
    return is_whole


@inner
def _relax(
    program: Program, active: ActiveSet, limits: Box, tree: Tree, level: float
) -> tuple[int, float, float]:
    """The status, a safe bound and the value at `tree.point`. Proximal rounds go on while they can matter."""
    point, bound, value, status, has_proximal = tree.point, -math.inf, math.inf, SOLVED, False
    for j in range(len(point)):
        has_proximal |= program.proximal[j] > 0
        # A switch that costs nothing then opens only as far as it has to, which shows how much it is needed.
        is_switch = program.is_integer[j] and program.hessian[j, j] == 0
        point[j] = limits.lower[j] if is_switch else min(max(point[j], limits.lower[j]), limits.upper[j])
    has_restarted = False
    for _ in range(_PROXIMAL_ROUNDS):
        _centre(program, active, point)
        status, rate = solve(program, active, limits)
        active.steps[0] += len(point) * (len(point) / 2 + 60) + 3 * len(program.rows.values) + 300
        if status != SOLVED:
            if status == INFEASIBLE:
                bound = max(bound, _bound_by_ray(program, active, limits, tree, rate, level))
            if bound >= level or has_restarted:
                break
            release_all(active)
            has_restarted = True
            continue
        own, value = safe_bound(program, limits, active.activity, active.dual, 1.0, tree.slopes, tree.sizes)
        if own == -math.inf:
            release_all(active)
            return status, bound, math.inf
        bound = max(bound, own)
        for j in range(len(point)):
            point[j] = min(max(active.activity[j], limits.lower[j]), limits.upper[j])
        if bound >= level or not has_proximal or value - bound <= 1e-8 * abs(value):
            break
        if value < level and tree.counts[DEPTH] > 0 and not _is_whole(program, point):
            break
    return status, bound, value


@inner
def _choose(program: Program, active: ActiveSet, limits: Box, tree: Tree) -> tuple[int, float]:
    """The variable to split, or -1, and the part to search first.

    A curved variable's gains are those of the first dual step, and any other's come from pseudo-costs.
    """
    point, gains, trials = tree.point, tree.gains, tree.trials
    chosen, part, best, last = -1, 0.0, -math.inf, len(point)
    usual_down, usual_up = gains[last, 0] / (trials[last, 0] + 1), gains[last, 1] / (trials[last, 1] + 1)
    least = 1e-3 * (usual_down + usual_up) + 1e-30
    for j in range(len(point)):
        if not program.is_integer[j] or limits.lower[j] == limits.upper[j] or not abs(point[j]) < _FARTHEST:
            continue
        below = point[j] - min(np.floor(point[j]), limits.upper[j] - 1)
        down, up = below, 1 - below
        if min(down, up) <= _WHOLE:
            score = min(down, up) - 1
        elif program.hessian[j, j] > 0:
            give = 2 * max(compliance(program.response, active, j), 1e-12 * program.response[j, j])
            down, up = down * down / give, up * up / give
            score = down * up
        else:
            down *= (gains[j, 0] + usual_down) / (trials[j, 0] + 1)
            up *= (gains[j, 1] + usual_up) / (trials[j, 1] + 1)
            score = (down + least * below) * (up + least)
        if score > best:
            chosen, part, best = j, 1.0 if up <= down else 0.0, score
    return chosen, part


@inner
def _enter(tree: Tree, limits: Box, depth: int) -> None:
    j, step = tree.variables[depth], tree.path[depth]
    limits.lower[j] = step[_SPLIT] + 1 if step[_PART] else step[_LOW]
    limits.upper[j] = step[_HIGH] if step[_PART] else step[_SPLIT]
    tree.counts[DEPTH] = depth + 1


@inner
def _backtrack(tree: Tree, limits: Box) -> None:
    for depth in range(tree.counts[DEPTH] - 1, -1, -1):
        j, step = tree.variables[depth], tree.path[depth]
        if step[WAITS]:
            step[WAITS], step[_PART] = 0.0, 1 - step[_PART]
            _enter(tree, limits, depth)
            return
        limits.lower[j], limits.upper[j] = step[_LOW], step[_HIGH]
    tree.counts[DEPTH] = -1


@inner
def _learn(tree: Tree, depth: int, value: float) -> None:
    step = tree.path[depth]
    part, gain = int(step[_PART]), max(value - step[_VALUE], 0.0)
    distance = abs(step[_SPLIT] + part - step[_AT])
    if gain < math.inf and distance > 1e3 * _WHOLE:
        for j in (tree.variables[depth], len(tree.point)):
            tree.gains[j, part] += gain / distance
            tree.trials[j, part] += 1


@kernel
def search(program: Program, active: ActiveSet, limits: Box, tree: Tree, level: float, steps: float) -> bool:
    """Goes on for that many steps. True if it stopped at a whole point, whose node is then solved again."""
    counts = tree.counts
    active.steps[0] = 0.0
    while counts[DEPTH] >= 0 and active.steps[0] < steps:
        depth, status, value = counts[DEPTH], SOLVED, math.inf
        bound = tree.path[depth - 1, BOUND] if depth else -math.inf
        if bound < level:
            status, own, value = _relax(program, active, limits, tree, level)
            bound = max(bound, own)
            if depth and not counts[IS_OFFERED]:
                _learn(tree, depth - 1, min(value, level))
        if bound < level and status == SOLVED and not counts[IS_OFFERED] and _is_whole(program, tree.point):
            counts[IS_OFFERED] = 1
            return True
        counts[IS_OFFERED] = 0
        counts[NODES] += 1
        j, part = -1, 0.0
        if bound < level and depth < len(tree.variables) and (status != INFEASIBLE or level < math.inf):
            j, part = _choose(program, active, limits, tree)
        if j < 0:
            counts[STUCK] += bound < level and (status != INFEASIBLE or level < math.inf)
            tree.floor[0] = min(tree.floor[0], bound)
            _backtrack(tree, limits)
            continue
        tree.variables[depth], step = j, tree.path[depth]
        step[_LOW], step[_HIGH], step[_AT] = limits.lower[j], limits.upper[j], tree.point[j]
        step[_SPLIT] = max(min(np.floor(tree.point[j]), limits.upper[j] - 1), limits.lower[j])
        step[_PART], step[WAITS], step[BOUND], step[_VALUE] = part, 1.0, bound, value
        _enter(tree, limits, depth)
    return False
