"""`--method penalized`, and the same rounds as one stage of `auto`."""

from __future__ import annotations

from polyrelax.conic.program import Effort, Outcome, Solution
from polyrelax.conic.safe import Bound
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.relax import Relaxation
from polyrelax.relax.relaxation import matrix_rows
from polyrelax.search.penalization import Penalization, Round
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.settings import SEPARATED_CUTS
from polyrelax.strategy.bounding import known_ranges, record_solution, relaxation_for
from polyrelax.strategy.preparation import as_written, building, given_start, look_for_unboundedness

_MOMENTUM = 0.9
_ROUNDS_PER_POLISH = 4
_SHOWN_VARIABLES = 8
# Tightness is judged at 1e-7, so a first-order solver must go beyond its default.
_EFFORT = Effort(accuracy=1e-9)


def solve_penalized(record: Record) -> None:
    settings = record.settings
    start = given_start(record)
    cone, space = settings.relaxation or "parabolic", as_written(record, scaled=False)
    # A given eta has its meaning in the user's own variables, and scaling would spoil inner products.
    if settings.eta is None and matrix_rows(space.quadratization.qcqp, cone, _cuts(space), settings) is None:
        space = as_written(record, scaled=True)
    relaxation, solver = prepare_rounds(space, cone)
    record.begin(f"{cone} relaxation", f"{cone} relaxation: {relaxation.program.describe()}")
    record.raise_bound(Bound(space.numeric.objective_floor(space.numeric.box)), "presolve")
    plain = Solution.empty(relaxation.program, Outcome.STOPPED)
    if space.problem.objective.degree or start is None:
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
    if settings.polish and not space.problem.objective.degree:
        # Any feasible point will do, and the rounds can lead away from a basin that the start is in.
        record.begin("local search", "a local solve from the start")
        if space.polish(space.quadratization.project(centre), "penalized").is_feasible:
            return
    last = run_rounds(space, relaxation, solver, centre, record.deadline.share(0.97), settings.rounds)
    if settings.polish and (space.problem.objective.degree or not record.is_closed):
        space.polish(space.quadratization.project(last.point if last else centre), "penalized")
    look_for_unboundedness(record)
    if record.best is None and settings.eta is not None:
        record.remarks.append("No round was tight: raise --eta or --rounds, or leave --eta out.")


def _cuts(space: Workspace) -> tuple[str, ...]:
    given = space.record.settings.cuts
    return given if given is not None else ("mccormick",) if space.numeric.discrete.any() else ("box",)


def prepare_rounds(space: Workspace, cone: str) -> tuple[Relaxation, ConeSolver]:
    record, qcqp = space.record, space.quadratization.qcqp
    with building(record):
        has_bound = space.problem.objective.degree and not space.numeric.box.is_finite
        known = known_ranges(space.quadratization) if has_bound else None
        cuts = [name for name in _cuts(space) if name not in SEPARATED_CUTS]
        relaxation = relaxation_for(
            qcqp, cone, cuts, record.settings, record.deadline, known=known, penalized=True
        )
    return relaxation, ConeSolver(relaxation.program, record.settings.solver, _EFFORT)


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
        record.tell(_describe(space, current))
        # With nothing to minimize, the rounds are done once a local solve can take over from them.
        is_due = current.excess < 1e-5 or (is_feasibility and current.number % _ROUNDS_PER_POLISH == 0)
        if not candidate.is_feasible and is_due and record.settings.polish:
            candidate = space.polish(point, "penalized")
        if is_feasibility and record.is_closed and record.settings.polish:
            deadline.cancel()
        return candidate.is_feasible

    record.begin("penalization")
    eta, momentum = record.settings.eta, record.settings.momentum
    if momentum is None:
        momentum = _MOMENTUM if eta is None else 0.0
    if is_feasibility := not space.problem.objective.degree:
        eta = eta or 1.0
    return Penalization(relaxation, solver, deadline, observe, record.generator).run(
        centre, eta, rounds, momentum
    )


def _describe(space: Workspace, current: Round) -> str:
    objective = space.record.problem.sense.sign * current.objective
    line = f"round {current.number}: eta {current.eta:g}, objective {objective:.6f}"
    line += f", tr(X - xx') {current.excess:.4g}"
    point = space.reformulation.restore(space.quadratization.project(current.point))
    if len(point) <= _SHOWN_VARIABLES:
        line += ", x = (" + ", ".join(f"{round(value, 4) + 0.0:.4f}" for value in point) + ")"
    return line
