"""`--method auto` and `--method local`: cheap stages first, each only while the gap is open."""

from __future__ import annotations

from itertools import chain, islice

from polyrelax.conic.solvers import estimated_seconds
from polyrelax.model.arrays import Floats
from polyrelax.model.moments import Spread
from polyrelax.search.multistart import multistart, starts
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.settings import PENALIZABLE
from polyrelax.strategy.bounding import bound_by_relaxation
from polyrelax.strategy.penalized import prepare_rounds, run_rounds
from polyrelax.strategy.preparation import given_start, presolved

_FIRST_STARTS = 6
_ROUNDS = 12


def _first_points(record: Record) -> Workspace | None:
    """A few local solves. Their best value often bounds free variables, so presolve runs again."""
    start = given_start(record)
    if start is not None:
        record.offer(start, "start")
    if (space := presolved(record)) is None:
        return None
    record.begin("local search")
    opening: list[Floats] = [] if start is None else [space.reformulation.reduce(start)]
    source = chain(opening, [space.numeric.box.flat_point()], islice(starts(space), _FIRST_STARTS))
    multistart(space, source, _FIRST_STARTS, "local", record.deadline.share(0.15))
    if record.best is not None and not space.numeric.box.is_finite and not record.should_stop:
        return presolved(record)
    return space


def _patience(space: Workspace) -> int:
    return min(30 + 6 * space.numeric.size, 300)


def solve_local(record: Record) -> None:
    if (space := _first_points(record)) is not None:
        multistart(space, starts(space), _patience(space), "local", record.deadline)


def solve_auto(record: Record) -> None:
    space = _first_points(record)
    if space is None or record.should_stop:
        return
    spread = bound_by_relaxation(space, record.deadline.share(0.4))
    record.begin("local search")
    source = starts(space, spread)
    multistart(space, source, 12, "local", record.deadline.share(0.2))
    _penalize(space, spread)
    record.begin("local search")
    multistart(space, source, _patience(space), "local", record.deadline)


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
    centre = space.quadratization.lift(space.numeric.box.flat_point()) if spread is None else spread.mean
    if last := run_rounds(space, relaxation, solver, centre, deadline, settings.rounds or _ROUNDS):
        space.polish(space.quadratization.project(last.point), "penalized")
