"""`--method auto` and `--method local`: cheap stages first, each only while the gap is open."""

from __future__ import annotations

from itertools import chain, islice

from polyrelax.conic.safe import BoundKind
from polyrelax.conic.solvers import estimated_seconds
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.moments import Spread
from polyrelax.search.multistart import FEW_VARIABLES, multistart, starts
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.settings import PENALIZABLE
from polyrelax.strategy.bounding import bound_by_relaxation
from polyrelax.strategy.hierarchy import Hierarchy, climb
from polyrelax.strategy.penalized import prepare_rounds, run_rounds
from polyrelax.strategy.preparation import given_start, look_for_unboundedness, presolved

_FIRST_STARTS = 6
_ROUNDS = 12


def _first_points(record: Record) -> Workspace | None:
    """A few local solves. Their best value often bounds free variables, so presolve runs again."""
    start = given_start(record)
    if (space := presolved(record)) is None:
        return None
    record.begin("local search")
    opening: list[Floats] = [] if start is None else [space.reformulation.reduce(start)]
    for point in opening:
        space.offer(point, "start")
    source = chain(opening, [space.numeric.box.flat_point()], islice(starts(space), _FIRST_STARTS))
    opening_time = Deadline(1 + 2e-4 * space.numeric.size, record.deadline.share(0.15))
    multistart(space, source, _FIRST_STARTS, "local", opening_time)
    if record.best is not None and not record.numeric.box.is_finite and not record.should_stop:
        space = presolved(record)
    if space is not None and not space.numeric.box.is_finite:
        look_for_unboundedness(record)
    return space


def _challenge(space: Workspace) -> None:
    """A numerical bound speaks only for the region near the solution, so points far away get a chance."""
    record = space.record
    if record.bound.kind is BoundKind.SAFE or record.unboundedness_proof:
        return
    far = (space.random_start() * 10.0**power for power in range(1, 7) for _ in range(3))
    multistart(space, far, 18, "local", record.deadline.share(0.2), for_all_minimizers=True)
    look_for_unboundedness(record)


def _patience(space: Workspace) -> int:
    return min(30 + 6 * space.numeric.size, 300)


def solve_local(record: Record) -> None:
    if (space := _first_points(record)) is not None:
        multistart(space, starts(space), _patience(space), "local", record.deadline)


def solve_lasserre(record: Record) -> None:
    space = _first_points(record)
    if space is not None and not (record.infeasibility_proof or record.unboundedness_proof):
        climb(space)
        _challenge(space)


def solve_auto(record: Record) -> None:
    settings = record.settings
    if settings.relaxation == "lasserre" or (settings.order and not settings.relaxation):
        solve_lasserre(record)
        return
    space = _first_points(record)
    if space is None:
        return
    is_high = space.problem.degree > 2
    if record.should_stop:
        _other_minimizers(space, None)
        return
    hierarchy = Hierarchy(space) if settings.relaxation is None and _may_use_hierarchy(space) else None
    spread = None
    if hierarchy is not None and is_high:
        spread = _raise_order(hierarchy, record, first_share=0.9)
    if spread is None and not record.should_stop:
        spread = bound_by_relaxation(space, record.deadline.share(0.4))
    record.begin("local search")
    source = starts(space, spread)
    if hierarchy is not None and hierarchy.is_exhausted:
        _challenge(space)
        return
    multistart(space, source, 12, "local", record.deadline.share(0.2))
    if hierarchy is not None and not is_high:
        hierarchy.order = 2
        _raise_order(hierarchy, record, first_share=0.1)
    if record.is_closed and record.bound_method != "lasserre":
        _other_minimizers(space, spread)
    _penalize(space, spread)
    record.begin("local search")
    multistart(space, source, _patience(space), "local", record.deadline)
    look_for_unboundedness(record)
    _challenge(space)


def _may_use_hierarchy(space: Workspace) -> bool:
    return space.problem.degree > 2 or (space.problem.degree == 2 and space.numeric.size <= 20)


def _raise_order(hierarchy: Hierarchy, record: Record, first_share: float) -> Spread | None:
    share = first_share
    while not record.should_stop:
        if (layout := hierarchy.next_layout(share * min(record.deadline.remaining, 600))) is None:
            break
        hierarchy.solve(layout, record.deadline.share(min(0.9, 3 * share)))
        share = 0.1
    return hierarchy.spread


def _other_minimizers(space: Workspace, spread: Spread | None) -> None:
    """The gap is closed, but a small problem may have more minimizers than the search has met."""
    record = space.record
    if not record.is_closed or space.numeric.size > FEW_VARIABLES or space.problem.degree < 2:
        return
    if space.problem.degree > 2 and (layout := (hierarchy := Hierarchy(space)).next_layout(0.1)):
        hierarchy.solve(layout, record.deadline.share(0.05))
    else:
        multistart(space, starts(space, spread), _FIRST_STARTS, "local", record.deadline.share(0.05), True)


def _penalize(space: Workspace, spread: Spread | None) -> None:
    record, settings = space.record, space.record.settings
    deadline = record.deadline.share(0.25)
    numeric = space.quadratization.qcqp.numeric
    round_seconds = estimated_seconds([], 0.1 * len(numeric.term_row) + 12 * len(numeric.monomials))
    if record.should_stop or 2 * _ROUNDS * round_seconds > deadline.remaining:
        return
    relaxation, solver = prepare_rounds(
        space, settings.relaxation if settings.relaxation in PENALIZABLE else "parabolic"
    )
    centre = space.quadratization.lift(
        space.numeric.box.flat_point() if spread is None else spread.mean[: space.numeric.size]
    )
    if last := run_rounds(space, relaxation, solver, centre, deadline, settings.rounds or _ROUNDS):
        space.polish(space.quadratization.project(last.point), "penalized")
