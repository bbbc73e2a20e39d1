"""Sequential penalized relaxation: alone for `--method penalized`, and one route to points in `auto`."""

from __future__ import annotations

from polyrelax.conic.program import Effort, Outcome, Solution
from polyrelax.conic.safe.bounds import Bound
from polyrelax.conic.solvers import ConeSolver
from polyrelax.methods.penalization.rounds import Penalization, Round
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.settings import PENALIZABLE, SEPARATED_CUTS
from polyrelax.presolve.scaling import scale_problem
from polyrelax.relax import Relaxation
from polyrelax.relax.choice import known_ranges, relaxation_cost, relaxation_for
from polyrelax.relax.relaxation import matrix_rows
from polyrelax.run.context import Context
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.refinement import Refiner
from polyrelax.run.relaxed import report
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import given_start
from polyrelax.run.unbounded import look_for_curve

_MOMENTUM = 0.9
_ROUNDS_PER_POLISH = 4
# In `auto`, local solves take over after this many rounds.
_ROUNDS = 12
_SHOWN_VARIABLES = 8
# Tightness is judged at 1e-7, so a first-order solver must go beyond its default.
_EFFORT = Effort(accuracy=1e-9)


def _alone(context: Context) -> Steps:
    yield 0.0
    findings, settings = context.findings, context.settings
    start, cone = given_start(findings), settings.relaxation or "parabolic"
    # A given eta has its meaning in the user's own variables, and scaling would spoil inner products.
    with context.building():
        qcqp = context.model.quadratization.qcqp
        if settings.eta is None and matrix_rows(qcqp, cone, _cuts(context), settings) is None:
            context = context.on(ReducedModel(scale_problem(context.numeric)))
    model, refiner = context.model, Refiner(context)
    relaxation, solver = _prepare(context, cone)
    findings.tell(f"{cone} relaxation: {relaxation.program.describe()}")
    context.prove(Bound(model.numeric.objective_floor(model.numeric.box)))
    plain = Solution.empty(relaxation.program, Outcome.STOPPED)
    if model.problem.objective.degree or start is None:
        plain = solver.solve(context.deadline)
        report(context, relaxation.program, plain, f"the {cone} relaxation")
    if findings.infeasibility_proof:
        return
    if start is not None:
        centre = model.quadratization.lift(model.reformulation.reduce(start))
    elif plain.has_point and plain.outcome is Outcome.SOLVED:
        centre = relaxation.point(plain.primal)
    else:
        findings.tell("the relaxation gives no point, so the rounds begin at the flat start")
        centre = model.quadratization.lift(model.numeric.box.flat_point())
    if settings.polish and not model.problem.objective.degree:
        # Any feasible point will do, and the rounds can lead away from a basin that the start is in.
        findings.tell("a local solve from the start")
        if refiner.polish(model.quadratization.project(centre)).is_feasible:
            return
    last = _run_rounds(context, relaxation, solver, centre, settings.rounds)
    if settings.polish and (model.problem.objective.degree or not findings.is_closed):
        refiner.polish(model.quadratization.project(last.point if last else centre))
    look_for_curve(context)
    if findings.best is None and settings.eta is not None:
        findings.remarks.append("No round was tight: raise --eta or --rounds, or leave --eta out.")


def _among_others(context: Context) -> Steps:
    settings, model = context.settings, context.model
    cone = settings.relaxation if settings.relaxation in PENALIZABLE else "parabolic"
    yield 0.05 + 20 * costs.rewriting(model.terms)
    yield 3 * relaxation_cost(model.quadratization.qcqp, cone, _cuts(context))
    relaxation, solver = _prepare(context, cone)
    point = (
        model.numeric.box.flat_point() if model.relaxed is None else model.relaxed.mean[: model.numeric.size]
    )
    if last := _run_rounds(
        context, relaxation, solver, model.quadratization.lift(point), settings.rounds or _ROUNDS
    ):
        Refiner(context).polish(model.quadratization.project(last.point))


def _cuts(context: Context) -> tuple[str, ...]:
    given = context.settings.cuts
    return given if given is not None else ("mccormick",) if context.numeric.discrete.any() else ("box",)


def _prepare(context: Context, cone: str) -> tuple[Relaxation, ConeSolver]:
    model, settings = context.model, context.settings
    with context.building():
        has_bound = model.problem.objective.degree and not model.numeric.box.is_finite
        known = known_ranges(model.quadratization) if has_bound else None
        cuts = [name for name in _cuts(context) if name not in SEPARATED_CUTS]
        qcqp = model.quadratization.qcqp
        relaxation = relaxation_for(qcqp, cone, cuts, settings, context.deadline, known=known, penalized=True)
    context.deadline.spend(costs.assembly(relaxation.program.matrix.nnz))
    return relaxation, ConeSolver(relaxation.program, settings.solver, _EFFORT)


def _run_rounds(
    context: Context, relaxation: Relaxation, solver: ConeSolver, centre: Floats, rounds: int | None
) -> Round | None:
    findings, settings, refiner = context.findings, context.settings, Refiner(context)
    deadline = context.deadline.after(float("inf"))

    def observe(current: Round) -> bool:
        candidate = context.offer(point := context.model.quadratization.project(current.point))
        if settings.method == "penalized":
            findings.tell(_describe(context, current))
        # With nothing to minimize, the rounds are done once a local solve can take over from them.
        is_due = current.excess < 1e-5 or (is_feasibility and current.number % _ROUNDS_PER_POLISH == 0)
        if not candidate.is_feasible and is_due and settings.polish:
            candidate = refiner.polish(point)
        if is_feasibility and findings.is_closed and settings.polish:
            deadline.cancel()
        return candidate.is_feasible

    eta, momentum = settings.eta, settings.momentum
    if momentum is None:
        momentum = _MOMENTUM if eta is None else 0.0
    if is_feasibility := not context.model.problem.objective.degree:
        eta = eta or 1.0
    return Penalization(relaxation, solver, deadline, observe, context.generator).run(
        centre, eta, rounds, momentum
    )


def _describe(context: Context, current: Round) -> str:
    objective = context.findings.problem.sense.sign * current.objective
    line = f"round {current.number}: eta {current.eta:g}, objective {objective:.6f}"
    line += f", tr(X - xx') {current.excess:.4g}"
    point = context.model.reformulation.restore(context.model.quadratization.project(current.point))
    if len(point) <= _SHOWN_VARIABLES:
        line += ", x = (" + ", ".join(f"{round(value, 4) + 0.0:.4f}" for value in point) + ")"
    return line


def _suits(context: Context) -> bool:
    """Unasked, the rounds pay only where any feasible point will do, as in identification."""
    is_asked = bool(context.settings.eta or context.settings.rounds)
    return context.model.degree > 1 and (is_asked or not context.model.problem.objective.degree)


ALONE = Route(
    name="penalization",
    method="penalized",
    goal=Goal.POINTS,
    steps=_alone,
    used_by=("penalized",),
    is_as_written=True,
)
ROUTE = Route(
    name="penalization",
    method="penalized",
    goal=Goal.POINTS,
    steps=_among_others,
    suits=_suits,
    weight=lambda context: 5.0 if context.settings.eta or context.settings.rounds else 0.3,
    runs_aside=True,
)
