"""The solution of rank one or two that the graph of a QCQP guarantees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from polyrelax.conic.safe.bounds import best_bound
from polyrelax.conic.solvers import ConeSolver
from polyrelax.model.complex import named_values
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import NotApplicable
from polyrelax.model.problem import Problem, require_problem
from polyrelax.model.settings import Settings
from polyrelax.quadratize import quadratize
from polyrelax.relax import relax
from polyrelax.relax.choice import known_ranges
from polyrelax.relax.graph import exactness, weighted_graph
from polyrelax.relax.low_rank import rank_one, rank_two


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
