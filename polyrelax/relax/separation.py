"""Solves a relaxation whose cuts are too many to list, by adding those that its solution violates."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from polyrelax.conic.builder import Forms
from polyrelax.conic.program import ConeProgram, Outcome, Solution
from polyrelax.model.deadline import Deadline
from polyrelax.relax.cuts import psd, triangle
from polyrelax.relax.relaxation import Relaxation

_MOST_ROUNDS = 100
_SMALLEST_GAIN = 1e-7


def solve_with_cuts(
    relaxation: Relaxation,
    cuts: Collection[str],
    solve: Callable[[ConeProgram], Solution],
    deadline: Deadline,
) -> tuple[Relaxation, Solution]:
    """The last relaxation that was solved, with its solution. Cuts that stay slack are dropped."""
    base, lifting, keys = relaxation, relaxation.lifting, relaxation.keys
    solution = solve(relaxation.program)
    pool, values = Forms.stack([]), []
    for _ in range(_MOST_ROUNDS):
        if solution.outcome is not Outcome.SOLVED or deadline.expired:
            break
        values.append(relaxation.program.value(solution.primal))
        if len(values) > 5 and values[-1] - values[-6] <= _SMALLEST_GAIN * abs(values[-1]):
            break
        found = []
        if "triangle" in cuts:
            found.append(triangle.separate(lifting, keys, solution.primal, 50 + 8 * lifting.order))
        if "psd" in cuts:
            found.append(psd.separate(lifting, lifting.cut_cliques, keys, solution.primal))
        if not (new := Forms.stack(found)).count:
            break
        if pool.count > len(keys):
            pool = pool.take(np.flatnonzero(pool.values(keys, solution.primal) < 1e-2))
        pool = Forms.stack([pool, new])
        tighter = replace(base, program=base.program.with_inequalities(*pool.matrix(keys)), separated=pool)
        answer = solve(tighter.program)
        if answer.outcome not in (Outcome.SOLVED, Outcome.INFEASIBLE):
            break
        relaxation, solution = tighter, answer
    return relaxation, solution
