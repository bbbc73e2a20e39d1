"""The `inspect` command: what a model is made of, and how regular it is at a point."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from polyrelax.api.result import RESULT_FORMAT_VERSION
from polyrelax.formats.points import read_point
from polyrelax.lasserre import build_system
from polyrelax.lasserre.layout import outline_of
from polyrelax.local.solver import LocalSolver
from polyrelax.model.arrays import Floats
from polyrelax.model.check import check_point
from polyrelax.model.complex import complex_variables
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError, UsageError
from polyrelax.model.limits import MAX_INSPECTED_ENTRIES
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial, monomial_text
from polyrelax.model.problem import Kind, Problem, require_problem
from polyrelax.model.text import finite_or_none
from polyrelax.quadratize import Quadratization, quadratize
from polyrelax.quadratize.regularity import Neighbourhood, satisfies_licq
from polyrelax.relax.cones.sdp import cliques_of
from polyrelax.relax.graph import exactness, weighted_graph
from polyrelax.relax.matrices import find_rows

_ORDERS = 3


def inspect(problem: Problem, at: str | Mapping[str, Any] | None = None) -> dict[str, Any]:
    """The object that `inspect --json` prints; docs/inspect.md explains it."""
    require_problem(problem)
    quadratization = quadratize(problem.as_minimization())
    qcqp, names, size = quadratization.qcqp, problem.names, len(problem.variables)
    first, second = qcqp.products
    rows = find_rows(qcqp)
    system = build_system(NumericProblem(quadratization.original))
    own = problem.variables[: len(problem.own_names)]
    typed = problem.stated.constraints[
        : problem.algebraic.statement.typed_rows if problem.algebraic else None
    ]
    findings = {
        "sense": str(problem.sense),
        "variables": len(own),
        "kinds": dict(Counter(str(variable.kind) for variable in own)),
        "complex_variables": len(complex_variables(names)),
        "unbounded_variables": sum(not variable.is_bounded for variable in own),
        "constraints": len(typed),
        "equalities": sum(row.is_equality for row in typed),
        "algebraic_variables": {names[index]: problem.notes[index] for index in range(len(own), size)},
        "degree": problem.degree,
        "terms": problem.term_count,
        "monomial_variables": {
            name: monomial_text(monomial, names)
            for name, monomial in zip(qcqp.problem.names[size:], quadratization.expansions, strict=True)
        },
        "products": len(first),
        "matrix_rows": None if rows is None else _tally(rows.widths.tolist()),
        "sdp_blocks": _tally([len(clique) + 1 for clique in cliques_of(first, second)]),
        "lasserre": [
            {
                "order": order,
                "dense_blocks": _tally(outline_of(system, order, False).orders),
                "cliques": _tally(list(map(len, (sparse := outline_of(system, order, True)).cliques))),
                "sparse_blocks": _tally(sparse.orders),
            }
            for order in range(system.lowest_order, system.lowest_order + _ORDERS)
        ],
        "exactness": asdict(verdict := exactness(weighted_graph(qcqp))) | {"exact": verdict.rank == 1},
        "point": None if at is None else _regularity(problem, quadratization, _whole_point(problem, at)),
    }
    return findings | {"format_version": RESULT_FORMAT_VERSION}


def _tally(sizes: list[int]) -> list[dict[str, int]]:
    return [{"size": size, "count": count} for size, count in sorted(Counter(sizes).items(), reverse=True)]


def _whole_point(problem: Problem, at: str | Mapping[str, Any]) -> Floats:
    names = problem.own_names
    if at == "flat":
        flat = dict(enumerate(NumericProblem(problem).box.flat_point()[: len(names)].tolist()))
        values = problem.algebraic.lifted(flat) if problem.algebraic else flat
    else:
        values = {**problem.start} if at == "start" else read_point(problem, at)
    for index in range(len(problem.variables)):
        if index >= len(names) and index not in values:
            raise UsageError(f"{problem.notes[index]} is not defined at this point")
        if index not in values:
            raise UsageError(
                f"the point gives no value for '{names[index]}'; --at needs one for every variable"
            )
    return np.array([values[index] for index in range(len(problem.variables))])


def _distance(problem: Problem, point: Floats) -> float | None:
    """To the feasible point that a local search finds, so at least the true one."""
    if check_point(NumericProblem(problem), point).is_feasible:
        return 0.0
    squares = Polynomial.from_terms(
        t for i, x in enumerate(point.tolist()) for t in (((i, i), 1), ((i,), -2 * x))
    )
    numeric = NumericProblem(replace(problem.as_minimization(), objective=squares))
    start, box = numeric.nearest_allowed(point), numeric.box.copy()
    box.lower[numeric.discrete] = box.upper[numeric.discrete] = start[numeric.discrete]
    solver, generator = LocalSolver(numeric, Deadline(work=10.0)), np.random.default_rng(0)
    for noise in (0.0, 0.1, 1.0, 1.0, 1.0):
        nearest = solver.refine(start + noise * generator.standard_normal(len(start)), box)
        if check_point(numeric, nearest).is_feasible:
            return float(np.linalg.norm(nearest - point))
    return None


def _regularity(problem: Problem, quadratization: Quadratization, point: Floats) -> dict[str, Any]:
    lifted, quadratic = quadratization.lift(point), quadratization.problem
    if (entries := len(lifted) * (len(quadratic.constraints) + 2 * len(lifted))) > MAX_INSPECTED_ENTRIES:
        raise LimitError(
            f"--at needs a dense Jacobian of {entries:,} entries; the limit is {MAX_INSPECTED_ENTRIES:,}"
        )
    verdict = check_point(NumericProblem(problem), point)
    findings: dict[str, Any] = {
        "feasible": verdict.is_feasible,
        "max_violation": finite_or_none(verdict.max_violation),
    }
    estimates, around = [], None
    has_integers = any(variable.kind is Kind.INTEGER for variable in problem.variables)
    for label, model, at in (("original", problem, point), ("quadratized", quadratic, lifted)):
        distance = _distance(model, at)
        around = None if distance is None or has_integers else Neighbourhood.at(model, at, distance)
        singularity = None if around is None else around.singularity()
        findings[label] = {
            "licq": satisfies_licq(NumericProblem(model), at),
            "distance": distance,
            "generalized_licq": None if singularity is None else singularity > 0,
            "singularity": finite_or_none(singularity),
        }
        if distance:
            estimates += [f"{label}.{key}" for key in ("distance", "generalized_licq", "singularity")]
    norms = (None, None) if around is None else around.pencil_norms()
    findings |= {"pencil_norm_1": norms[0], "pencil_norm_2": norms[1]}
    findings["sufficient_eta"] = None if around is None else finite_or_none(around.sufficient_eta())
    return findings | {"estimates": [*estimates, "pencil_norm_1", "pencil_norm_2", "sufficient_eta"]}
