"""Solves a QCQP by one relaxation and its graph, where a theorem says that this is enough."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from polyrelax.conic.safe import best_bound
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.complex import named_values
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import NotApplicable
from polyrelax.model.problem import Problem, require_problem
from polyrelax.model.qcqp import QCQP
from polyrelax.quadratize import quadratize
from polyrelax.relax import relax
from polyrelax.relax.graph import exactness, weighted_graph
from polyrelax.relax.low_rank import rank_one, rank_two
from polyrelax.search.record import Record
from polyrelax.settings import Settings
from polyrelax.strategy.bounding import known_ranges, record_solution
from polyrelax.strategy.preparation import as_written, building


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


def solve_by_graph(record: Record) -> None:
    if record.problem.degree != 2:
        return
    space = as_written(record, scaled=False)
    with building(record):
        qcqp = space.quadratization.qcqp
        if not _may_be_sign_definite(qcqp) or (verdict := exactness(graph := weighted_graph(qcqp))).rank != 1:
            return
        relaxation = relax(qcqp, "socp", ("box",), known=known_ranges(space.quadratization))
    record.begin("socp relaxation", f"{verdict.reason} {relaxation.program.describe()}")
    solution = ConeSolver(relaxation.program, record.settings.solver).solve(record.deadline.share(0.6))
    record_solution(space, relaxation.program, solution, "socp")
    if not solution.has_point:
        return
    point = rank_one(graph, relaxation, solution.primal)
    space.offer(point, "socp")
    if not record.is_closed or space.local.is_dense:
        space.polish(point, "socp")
    if record.best is not None:
        space.offer(-record.best.point, "socp")
    if record.is_closed:
        record.route = (
            f"Proved by one SOCP, which is exact on this graph (Graphs, Theorem {verdict.theorem})."
        )


@dataclass(frozen=True, kw_only=True)
class LowRank:
    """A relaxed solution of that rank. With rank 1, `variables` is a point. With rank 2, each variable has
    two coordinates: a product stands for their inner product, and the variable itself for the first."""

    rank: int
    theorem: int | None
    bound: float | None
    variables: dict[str, Any]


def low_rank(problem: Problem, **options: Any) -> LowRank:
    """The solution of rank one or two that the problem's graph guarantees, for its QCQP."""
    require_problem(problem)
    settings, quadratization = Settings.of(**options), quadratize(problem.as_minimization())
    verdict = exactness(graph := weighted_graph(quadratization.qcqp))
    if verdict.rank is None:
        raise NotApplicable(verdict.reason)
    cone = "sdp" if verdict.theorem == 5 else "socp"
    relaxation = relax(quadratization.qcqp, cone, ("box",), known=known_ranges(quadratization))
    solution = ConeSolver(relaxation.program, settings.solver).solve(Deadline(settings.time_limit))
    if not solution.has_point:
        raise NotApplicable(f"The {cone} relaxation has no solution to recover; `bound` tells why.")
    bound, names = best_bound(relaxation.program, solution), quadratization.problem.names
    values = (rank_one if verdict.rank == 1 else rank_two)(graph, relaxation, solution.primal).tolist()
    return LowRank(
        rank=verdict.rank,
        theorem=verdict.theorem,
        bound=None if bound is None else problem.sense.sign * bound.value,
        variables=named_values(names, values),
    )
