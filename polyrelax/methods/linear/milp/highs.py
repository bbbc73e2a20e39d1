"""Mixed-integer linear programs in HiGHS. Its bounds rest on its tolerances, and are not corrected.

What is said here of HiGHS is from the source of version 1.16.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from polyrelax.conic.backends.highs import INFINITY, new_highs, pass_model, run
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box

_SMALLEST_ENTRY = 1e-9
# HiGHS takes a reduced cost below the first for zero, and prunes within the second of its best point.
_DUAL_TOLERANCE, _PRUNING_TOLERANCE = 1e-7, 1e-6
# The largest cost is scaled into this range. Above it, rounding errors would reach those tolerances.
_COST_SIZES = 64.0, 2.0**20
_START_NODES = 500
# HiGHS warns of integers with larger bounds than 1e5. With bounds of 1e9, it has cut off an optimum.
_LARGEST_INTEGER = 1e7
# Without presolve there are no restarts either. At the default tolerance, HiGHS has cut off an optimum.
_CHECKING = {"presolve": "off", "mip_detect_symmetry": False, "mip_feasibility_tolerance": 1e-8}
_STATUS = highspy.HighsModelStatus
_LIMITS = _STATUS.kInterrupt, _STATUS.kTimeLimit, _STATUS.kSolutionLimit


@dataclass(frozen=True)
class MixedProgram:
    """Minimize cost'z for matrix z within `sides`, z within `box`, and some z whole."""

    cost: Floats
    matrix: sparse.csr_array
    sides: Box
    box: Box
    is_whole: Mask


@dataclass(frozen=True)
class MixedAnswer:
    """`points` get better towards the end. If `is_finished`, none is better than `bound`."""

    points: list[Floats]
    bound: float
    is_finished: bool


def _without_tiny_entries(program: MixedProgram) -> MixedProgram:
    """HiGHS would drop them and leave the sides as they are, which could cut off points."""
    entries = program.matrix.tocoo()
    is_tiny = (np.abs(entries.data) <= _SMALLEST_ENTRY) & (entries.data != 0)
    if not is_tiny.any():
        return program
    reach = np.abs(entries.data[is_tiny]) * program.box.magnitude[entries.col[is_tiny]]
    slack, matrix = np.bincount(entries.row[is_tiny], reach, len(program.sides.lower)), program.matrix.copy()
    matrix.data[np.abs(matrix.data) <= _SMALLEST_ENTRY] = 0.0
    return replace(
        program, matrix=matrix, sides=Box(program.sides.lower - slack, program.sides.upper + slack)
    )


def _with_continuous_cost(program: MixedProgram) -> MixedProgram:
    """An idle last column keeps HiGHS from finding that the objective moves in steps.

    It would prune all that lies more than its tolerance above the next step, as a rounding error can.
    """
    matrix, (rows, columns) = program.matrix, program.matrix.shape
    return MixedProgram(
        np.append(program.cost, np.abs(program.cost).max(initial=0)),
        sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(rows, columns + 1)),
        program.sides,
        program.box.join(Box(np.zeros(1), np.ones(1))),
        np.append(program.is_whole, False),
    )


def _scale_and_doubt(program: MixedProgram, is_for_bound: bool) -> tuple[float, float]:
    """A factor for the costs, and how much too high HiGHS's bounds may then be.

    An ignored reduced cost is worth its column's width, so wide columns call for large costs. We allow for
    each cost that is too small itself, and for one that cancels on the widest column. A column without
    bounds is taken to reach as far as any bound or side.
    """
    sizes, widths = np.abs(program.cost), program.box.width
    reach = (
        widths if program.box.is_finite else np.abs(np.concatenate([widths, *program.box, *program.sides]))
    )
    widest = float(reach[np.isfinite(reach)].max(initial=0))
    size = np.clip(widest if is_for_bound else 0.0, *_COST_SIZES)
    scale = float(2.0 ** (np.ceil(np.log2(size)) - np.frexp(sizes.max(initial=0))[1]))
    is_ignored = (sizes > 0) & (scale * sizes <= _DUAL_TOLERANCE)
    unseen = (_DUAL_TOLERANCE * widest + _PRUNING_TOLERANCE) / scale
    return scale, float(sizes[is_ignored] @ widths[is_ignored] + unseen * sizes.any())


def _completed(
    program: MixedProgram, start: Floats, deadline: Deadline, gap: float, offset: float, seed: int
) -> Floats | None:
    """A start with a whole value within its bounds for every integer, or None if none is found.

    Given any other, HiGHS fixes what it can, solves the MILP that is left, and tells the callbacks of that
    problem's bounds as if they were global. So we solve it apart.
    """
    given = np.flatnonzero(program.is_whole[: len(start)])
    values, box = np.rint(start[given]), program.box.copy()
    if not len(given) or (box.take(given).clip(values) != values).any():
        return None
    box.lower[given] = box.upper[given] = values
    if len(given) == program.is_whole.sum():
        return box.lower
    limit = {"mip_max_nodes": _START_NODES}
    rest = solve_mixed(replace(program, box=box), deadline, gap=gap, offset=offset, seed=seed, options=limit)
    return _completed(program, rest.points[-1], deadline, gap, offset, seed) if rest.points else None


def solve_mixed(
    program: MixedProgram,
    deadline: Deadline,
    *,
    cutoff: float = np.inf,
    gap: float = 1e-4,
    offset: float = 0.0,
    seed: int = 0,
    start: Floats | None = None,
    on_point: Callable[[Floats], bool] | None = None,
    on_bound: Callable[[float], bool] | None = None,
    options: dict[str, Any] | None = None,
    is_check: bool = False,
) -> MixedAnswer:
    """Stops once its bound reaches `cutoff`, or a callback says so on hearing of a better point or bound.

    `offset` is left out of all values, but counts for the relative `gap`. The integers of `start`, which may
    cover only the first columns, are completed to a first point to prune by.

    A solve that `is_check` shares as little as it can with a usual one. It prunes by `cutoff`, and takes no
    start: HiGHS calls a start optimal whenever it finds the rest infeasible, rightly or not.
    """
    highs, (rows, columns), entries = new_highs(), program.matrix.shape, program.matrix.nnz
    is_huge = np.isfinite(program.box.magnitude) & (program.box.magnitude > _LARGEST_INTEGER)
    program = _without_tiny_entries(replace(program, is_whole=program.is_whole & ~is_huge))
    scale, doubt = _scale_and_doubt(program, on_bound is not None)
    own: dict[str, Any] = {"mip_rel_gap": gap, "mip_abs_gap": 1e-9, "random_seed": seed}
    if is_check:
        program, start = _with_continuous_cost(program), None
        own |= _CHECKING
        if program.is_whole.any():
            own["objective_bound"] = scale * (cutoff + doubt + offset)
    if not pass_model(
        highs, program.matrix, program.sides, program.box, scale * program.cost, program.is_whole
    ):
        return MixedAnswer([], -np.inf, False)
    highs.changeObjectiveOffset(scale * offset)
    if start is not None and (start := _completed(program, start, deadline, gap, offset, seed)) is not None:
        whole = np.flatnonzero(program.is_whole)
        highs.setSolution(len(whole), whole.astype(np.int32), start[whole])
    for name, value in (own | {"time_limit": min(deadline.remaining, INFINITY)} | (options or {})).items():
        highs.setOptionValue(name, value)
    points: list[Floats] = []
    failures: list[BaseException] = []
    best, counted, is_stopped, is_interrupted = -np.inf, 0.0, False, False

    def guarded(callback: Callable[[Any], bool]) -> Callable[[Any], None]:
        def call(event: Any) -> None:
            nonlocal is_stopped, is_interrupted
            try:
                is_stopped = is_stopped or callback(event.data_out)
            except BaseException as failure:  # It must not unwind through HiGHS.
                failures.append(failure)
                is_stopped = True
            if callback is poll:
                event.interrupt(is_interrupted := is_stopped)

        return call

    def improved(data: Any) -> bool:
        points.append(np.array(data.mip_solution)[:columns])
        return on_point is not None and on_point(points[-1])

    def poll(data: Any) -> bool:
        """The sub-MIPs of HiGHS's heuristics never call this."""
        nonlocal best, counted
        counted += (work := costs.branch_and_cut_poll(rows, entries, data.mip_node_count))
        deadline.spend(work)
        if best < (bound := data.mip_dual_bound / scale - offset - doubt) < np.inf:
            best = bound
            if on_bound is not None and on_bound(min(best, cutoff)):
                return True
        return best >= cutoff or deadline.expired

    highs.cbMipImprovingSolution.subscribe(guarded(improved))
    highs.cbMipInterrupt.subscribe(guarded(poll))
    run(highs)
    if failures:
        raise failures[0]
    status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
    steps = max(info.simplex_iteration_count, 0) * costs.simplex_step(rows, entries)
    deadline.spend(costs.branch_and_cut_start(rows, entries) + max(steps - counted, 0.0))
    if is_interrupted or status in _LIMITS:
        return MixedAnswer(points, min(best, cutoff), best >= cutoff)
    # A MILP is also called infeasible if its only solutions missed the tolerance once presolve was undone.
    if status == _STATUS.kInfeasible and not (program.is_whole.any() and solution.value_valid):
        return MixedAnswer(points, cutoff, True)
    if status != _STATUS.kOptimal:
        return MixedAnswer(points, -np.inf, False)
    last = np.array(solution.col_value)[:columns]
    if not (points and np.array_equal(last, points[-1])):
        points.append(last)
    bound = info.mip_dual_bound if program.is_whole.any() else info.objective_function_value
    return MixedAnswer(points, min(bound / scale - offset - doubt, cutoff), True)
