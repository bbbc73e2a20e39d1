"""Solves a relaxation of a workspace for its bound, and chooses which one is worth solving."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from polyrelax.conic.cancellation import confirmed_bound
from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution, triangle_size
from polyrelax.conic.rays import ray_kind
from polyrelax.conic.safe import Bound, BoundKind
from polyrelax.conic.solvers import ConeSolver, estimated_seconds
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Spread
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.qcqp import QCQP
from polyrelax.presolve.bounds import feasible_box
from polyrelax.quadratize import Quadratization
from polyrelax.relax import Relaxation, lagrangian_dnn, relax
from polyrelax.relax.basis import in_sdp_basis
from polyrelax.relax.cones.sdp import cliques_of
from polyrelax.relax.cuts import rlt
from polyrelax.relax.lifting import Lifting
from polyrelax.relax.separation import solve_with_cuts
from polyrelax.search.workspace import Workspace
from polyrelax.settings import Settings
from polyrelax.strategy.preparation import building, rule_out

# A dense block of this order is cheap enough that a sparse model, too, gains from all products.
_RLT_ORDER = 80


def record_solution(space: Workspace, program: ConeProgram, solution: Solution, method: str) -> Bound | None:
    """Gives the record whatever a relaxation's solution proves."""
    record = space.record
    if solution.outcome is Outcome.INFEASIBLE and (kind := ray_kind(program, solution.dual)):
        proof = f"The {method} relaxation has no solution, by a checked dual ray."
        rule_out(record, Bound(space.cutoff, kind), method, proof)
    if (bound := confirmed_bound(program, solution)) is not None:
        value = space.grid.round_up(bound.value) if bound.kind is BoundKind.SAFE else bound.value
        record.raise_bound(Bound(min(value, space.cutoff), bound.kind), method)
    return bound


def has_served(space: Workspace, program: ConeProgram, partial: Solution, method: str) -> bool:
    """Records a solver's progress. More is useless once it proves the point, or plainly never will."""
    record = space.record
    bound = record_solution(space, program, partial, method)
    if record.is_settled or bound is None or record.best is None:
        return record.is_settled
    value = program.value(partial.primal)
    return record.value - value > 3 * record.tolerance and abs(value - bound.value) < 0.01 * (
        record.value - value
    )


def known_ranges(quadratization: Quadratization) -> Box | None:
    """Implied ranges of a QCQP's variables. They change no relaxation, but let its bound be corrected."""
    box = feasible_box(NumericProblem(quadratization.original))
    return None if box is None else box.join(MonomialTable.of(quadratization.expansions).ranges(box))


def relaxation_for(
    qcqp: QCQP, cone: str, cuts: Collection[str], settings: Settings, deadline: Deadline, **options: Any
) -> Relaxation:
    """As `relax`, but in the basis that the settings ask for, which takes solving the SDP first."""
    if cone != "parabolic" or settings.basis == "standard":
        return relax(qcqp, cone, cuts, settings, **options)
    parabolic, sdp = (relax(qcqp, name, cuts, settings, complete=True, **options) for name in (cone, "sdp"))
    return in_sdp_basis(
        parabolic, sdp, lambda program: ConeSolver(program, settings.solver).solve(deadline.share(0.5))
    )


def choose_relaxation(qcqp: QCQP, seconds: float) -> tuple[str, tuple[str, ...]]:
    """The strongest relaxation that should fit in the time."""
    lifting = Lifting(qcqp)
    first, second = qcqp.products
    if not len(first):
        return "lp", ("box",)
    entries = len(qcqp.numeric.term_row) + 12 * len(first)
    has_affine_rows = len(np.unique(lifting.rows.row[lifting.rows.key >= lifting.order])) < lifting.rows.count
    dense_entries = entries + rlt.entry_count(lifting) + triangle_size(lifting.order)
    is_small = lifting.order <= (_RLT_ORDER if has_affine_rows or len(first) > 4 * qcqp.size else 20)
    if is_small and estimated_seconds([lifting.order], dense_entries) <= seconds:
        return "sdp", ("rlt",)
    if len(first) <= 30_000:
        orders = [len(clique) + 1 for clique in cliques_of(first, second)]
        if estimated_seconds(orders, entries) <= seconds:
            return "sdp", ("mccormick",)
    return "parabolic", ("mccormick",) if estimated_seconds([], 3 * entries) <= seconds else ("box",)


def bound_by_relaxation(space: Workspace, deadline: Deadline) -> Spread | None:
    """Returns the relaxed solution as a distribution, if there is one."""
    record, settings = space.record, space.record.settings
    if settings.relaxation == "lagrangian-dnn":
        record.begin("lagrangian-dnn relaxation")
        form = lagrangian_dnn.slack_form(space.quadratization.qcqp, None)
        lagrangian_dnn.solve(
            form,
            deadline,
            lambda value: record.raise_bound(Bound(min(value, space.cutoff)), "lagrangian-dnn"),
        )
        return None
    with building(record):
        qcqp = space.quadratization.qcqp
        cone, cuts = choose_relaxation(qcqp, min(deadline.remaining, 600))
        if settings.relaxation not in (None, cone):
            cone, cuts = settings.relaxation or cone, ("mccormick",)
        cuts = cuts if settings.cuts is None else settings.cuts
        relaxation = relaxation_for(qcqp, cone, cuts, settings, deadline)
    size = relaxation.program.describe()
    record.begin(f"{cone} relaxation", f"{cone} relaxation with cuts {','.join(cuts) or 'none'}: {size}")

    def solve(program: ConeProgram) -> Solution:
        solver = ConeSolver(program, settings.solver)
        if solver.name == "scs":
            solver = ConeSolver(program, settings.solver, Effort(accuracy=1e-6, iterations=5000))
        solution = solver.solve(deadline, is_enough=lambda partial: has_served(space, program, partial, cone))
        record_solution(space, program, solution, cone)
        return solution

    relaxation, solution = solve_with_cuts(relaxation, cuts, solve, deadline)
    if record.is_closed and record.bound_method == cone:
        record.route = f"Proved by the {cone} relaxation."
    return relaxation.spread(solution.primal) if solution.has_point else None
