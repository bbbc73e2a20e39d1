"""A feasibility pump: the MILP point nearest to a local solution, a local solution from that, and so on."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from polyrelax.methods.linear.milp.highs import MixedProgram
from polyrelax.methods.linear.milp.program import has_rows_and_suits
from polyrelax.methods.linear.root import milp_of, set_up_cost
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box
from polyrelax.run.context import Context
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import random_start

_FIRST_WORK = 0.2
_GROWTH = 1.3
# The weight of a continuous variable's distance, per range, against that of a discrete one.
_CONTINUOUS = 0.3
_ROUNDS_PER_START = 4


def _nearest_to(target: Floats, weights: Floats, program: MixedProgram) -> MixedProgram:
    """Minimizes the weighted distance. That of a binary is linear; each other gets two columns and a row."""
    box, size = program.box.take(slice(len(target))), len(program.cost)
    is_pair = program.is_whole[: len(target)] & (box.width == 1)
    cost = np.zeros(size)
    cost[: len(target)] = np.where(
        is_pair, weights * (1 - 2 * (target - np.where(is_pair, box.lower, 0))), 0.0
    )
    count = len(others := np.flatnonzero((weights > 0) & ~is_pair))
    picks = sparse.csr_array((np.ones(count), (np.arange(count), others)), shape=(count, size))
    identity = sparse.eye_array(count, format="csr")
    blocks: Any = [[program.matrix, None, None], [picks, identity, -identity]]
    return replace(
        program,
        cost=np.concatenate([cost, weights[others], weights[others]]),
        matrix=sparse.csr_array(sparse.block_array(blocks)),
        sides=program.sides.join(Box(target[others], target[others])),
        box=program.box.join(Box(np.zeros(2 * count), np.full(2 * count, np.inf))),
        is_whole=np.append(program.is_whole, np.zeros(2 * count, bool)),
    )


def _steps(context: Context) -> Steps:
    yield 0.15 + 3 * set_up_cost(context)
    if context.findings.best is not None:
        return
    milp, numeric, generator = (yield from milp_of(context)), context.numeric, context.generator
    box = milp.near_box()
    is_factor = np.isin(np.arange(numeric.size), context.model.quadratization.qcqp.curved_variables - 1)
    usual = np.where(numeric.discrete, 1.0, is_factor * _CONTINUOUS / np.clip(box.width, 1e-3, 10.0))
    point = box.flat_point() if milp.relaxed is None else milp.relaxed
    work = _FIRST_WORK + set_up_cost(context)
    while context.findings.best is None:
        for _ in range(_ROUNDS_PER_START):
            target = milp.refiner.local.refine(point, numeric.box)
            answer = milp.search(
                box, work, partial(_nearest_to, target, usual * generator.uniform(0.2, 1, len(usual)))
            )
            yield 0.0
            if context.findings.best is not None:
                return
            if not answer.points:
                work *= _GROWTH
                break
            point = answer.points[-1]
        point = random_start(context)


ROUTE = Route(
    name="feasibility pump",
    method="milp",
    goal=Goal.POINTS,
    steps=_steps,
    suits=lambda context: has_rows_and_suits(context) and bool(context.numeric.discrete.any()),
    is_endless=True,
    runs_aside=True,
)
