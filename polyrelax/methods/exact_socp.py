"""Solves a QCQP by one SOCP and its graph, where a theorem says that this is enough."""

from __future__ import annotations

import numpy as np

from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.qcqp import QCQP
from polyrelax.relax import relax
from polyrelax.relax.choice import known_ranges
from polyrelax.relax.graph import exactness, weighted_graph
from polyrelax.relax.low_rank import rank_one
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.relaxed import report
from polyrelax.run.route import Goal, Route, Steps


def _may_be_sign_definite(qcqp: QCQP) -> bool:
    """A quick test on arrays, which spares most models the building of their graph."""
    numeric, (lower, upper) = qcqp.numeric, qcqp.numeric.sides
    first, second = (part[numeric.term_monomial] for part in qcqp.factors)
    is_cross = (first > 0) & (first != second)
    if any(name.startswith("im(") for name in qcqp.problem.names) or not is_cross.any():
        return bool(is_cross.any())
    pushes = (
        (np.isfinite(upper) | (np.arange(len(upper)) == 0))[numeric.term_row],
        np.isfinite(lower)[numeric.term_row],
    )
    rises = numeric.term_coefficient > 0
    positive = numeric.term_monomial[is_cross & np.where(rises, *pushes)]
    return not np.isin(numeric.term_monomial[is_cross & np.where(~rises, *pushes)], positive).any()


def _suits(context: Context) -> bool:
    return (
        context.settings.leaves_relaxation_open
        and context.model.degree == 2
        and _may_be_sign_definite(context.model.quadratization.qcqp)
    )


def _steps(context: Context) -> Steps:
    yield 0.0
    quadratization = context.model.quadratization
    with context.building():
        if (verdict := exactness(graph := weighted_graph(quadratization.qcqp))).rank != 1:
            return
        relaxation = relax(quadratization.qcqp, "socp", ("box",), known=known_ranges(quadratization))
    context.findings.tell(f"{verdict.reason} {relaxation.program.describe()}")
    solution = ConeSolver(relaxation.program, context.settings.solver).solve(context.deadline)
    how = f"one SOCP, which is exact on this graph (Graphs, Theorem {verdict.theorem})"
    report(context, relaxation.program, solution, how)
    if solution.has_point:
        context.offer(point := rank_one(graph, relaxation, solution.primal))
        if not context.findings.is_closed or context.findings.is_small:
            Refiner(context).polish(point)
        if (best := context.incumbent()) is not None:
            context.offer(-best)


ROUTES = (
    Route(
        name="exact socp",
        method="socp",
        goal=Goal.BOUND,
        steps=_steps,
        suits=_suits,
        weight=100.0,
        is_as_written=True,
    ),
)
