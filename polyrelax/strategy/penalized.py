"""`--method penalized`, and the same rounds as one stage of `auto`."""

from __future__ import annotations

from polyrelax.conic.program import Effort, Outcome
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.relax import Relaxation, relax
from polyrelax.search.penalization import Penalization, Round
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.strategy.bounding import known_ranges, record_solution
from polyrelax.strategy.preparation import as_written, building, given_start

_MOMENTUM = 0.9
_SHOWN_VARIABLES = 8
# Tightness is judged at 1e-7, so a first-order solver must go beyond its default.
_EFFORT = Effort(accuracy=1e-9)


def solve_penalized(record: Record) -> None:
    settings = record.settings
    start = given_start(record)
    # A given eta has its meaning in the user's own variables.
    space = as_written(record, scaled=settings.eta is None)
    cone = settings.relaxation or "parabolic"
    relaxation, solver = prepare_rounds(space, cone)
    record.begin(f"{cone} relaxation", f"{cone} relaxation: {relaxation.program.describe()}")
    plain = solver.solve(record.deadline.share(0.5))
    record_solution(space, relaxation.program, plain, cone)
    if record.infeasibility_proof:
        return
    if start is not None:
        centre = space.quadratization.lift(space.reformulation.reduce(start))
    elif plain.has_point and plain.outcome is Outcome.SOLVED:
        centre = relaxation.point(plain.primal)
    else:
        record.tell("the relaxation gives no point, so the rounds begin at the flat start")
        centre = space.quadratization.lift(space.numeric.box.flat_point())
    last = run_rounds(space, relaxation, solver, centre, record.deadline.share(0.97), settings.rounds)
    if settings.polish:
        space.polish(space.quadratization.project(last.point if last else centre), "penalized")
    if record.best is None and settings.eta is not None:
        record.remarks.append("No round was tight: raise --eta or --rounds, or leave --eta out.")


def prepare_rounds(space: Workspace, cone: str) -> tuple[Relaxation, ConeSolver]:
    settings = space.record.settings
    default_cuts = ("mccormick",) if space.numeric.discrete.any() else ("box",)
    with building(space.record):
        cuts = default_cuts if settings.cuts is None else settings.cuts
        known = None if space.numeric.box.is_finite else known_ranges(space.quadratization)
        relaxation = relax(space.quadratization.qcqp, cone, cuts, known=known, penalized=True)
    return relaxation, ConeSolver(relaxation.program, settings.solver, _EFFORT)


def run_rounds(
    space: Workspace,
    relaxation: Relaxation,
    solver: ConeSolver,
    centre: Floats,
    deadline: Deadline,
    rounds: int | None,
) -> Round | None:
    record = space.record

    def observe(current: Round) -> bool:
        point = space.quadratization.project(current.point)
        candidate = space.offer(point, "penalized")
        if not candidate.is_feasible and current.excess < 1e-5 and record.settings.polish:
            candidate = space.polish(point, "penalized")
        record.tell(_describe(space, current))
        return candidate.is_feasible

    record.begin("penalization")
    eta, momentum = record.settings.eta, record.settings.momentum
    if momentum is None:
        momentum = _MOMENTUM if eta is None else 0.0
    return Penalization(relaxation, solver, deadline, observe).run(centre, eta, rounds, momentum)


def _describe(space: Workspace, current: Round) -> str:
    objective = space.record.problem.sense.sign * current.objective
    line = f"round {current.number}: eta {current.eta:g}, objective {objective:.6f}"
    line += f", tr(X - xx') {current.excess:.4g}"
    point = space.reformulation.restore(space.quadratization.project(current.point))
    if len(point) <= _SHOWN_VARIABLES:
        line += ", x = (" + ", ".join(f"{round(value, 4) + 0.0:.4f}" for value in point) + ")"
    return line
