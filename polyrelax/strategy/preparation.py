"""From the user's problem to a workspace, and to the points to start from."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from polyrelax.conic.safe import Bound
from polyrelax.model.arrays import Floats
from polyrelax.model.numeric import NumericProblem
from polyrelax.presolve.bounds import feasible_box, restricted
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.presolve.scaling import scale_problem
from polyrelax.quadratize.quadratization import reduce_powers
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.strategy.points import read_point


@contextmanager
def building(record: Record) -> Iterator[None]:
    """Counts the time inside as building, not solving."""
    started = record.deadline.elapsed
    try:
        yield
    finally:
        record.build_seconds += record.deadline.elapsed - started


def rule_out(record: Record, cutoff: float, method: str, proof: str) -> None:
    """Records that no feasible point has a value up to `cutoff`."""
    if math.isfinite(cutoff):
        record.raise_bound(Bound(cutoff), method)
    else:
        record.bound_method, record.infeasibility_proof = method, proof


def as_written(record: Record, scaled: bool) -> Workspace:
    with building(record):
        problem = record.problem.as_minimization()
        return Workspace(record, scale_problem(NumericProblem(problem)) if scaled else Reformulation(problem))


def presolved(record: Record) -> Workspace | None:
    """The problem with tightened bounds, at unit scale, without the points that the best one beats.

    None if that leaves nothing.
    """
    cutoff = record.value + record.tolerance
    with building(record):
        problem = reduce_powers(record.problem.as_minimization())
        steps = scale_problem(record.numeric if problem is record.problem else NumericProblem(problem))
        box = feasible_box(NumericProblem(steps.problem), cutoff)
        if box is None:
            rule_out(
                record, cutoff, "presolve", "Interval arithmetic shows that the constraints cannot all hold."
            )
            return None
        steps = steps.then(scale_problem(NumericProblem(restricted(steps.problem, box))))
        space = Workspace(record, steps, cutoff)
    record.raise_bound(Bound(min(space.numeric.objective_floor(space.numeric.box), cutoff)), "presolve")
    return space


def given_start(record: Record) -> Floats | None:
    """The start from the options, or else from the model, completed by the flat start."""
    option = record.settings.start
    if option == "relaxation":
        return None
    values = (
        record.problem.start
        if option is None
        else {}
        if option == "flat"
        else read_point(record.problem, option)
    )
    if option is None and not values:
        return None
    point = record.numeric.box.flat_point()
    point[np.fromiter(values, np.int64, len(values))] = list(values.values())
    return point
