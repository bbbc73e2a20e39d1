"""Problems and their relaxations, for other solvers."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import accumulate, chain, islice, pairwise, repeat
from typing import Any

import numpy as np

from polyrelax import formats
from polyrelax.formats.conic_writers import NamedProgram
from polyrelax.formats.files import FilePath, write_text
from polyrelax.formats.writing import signed_term
from polyrelax.model.errors import UsageError
from polyrelax.model.intervals import Box
from polyrelax.model.polynomial import Polynomial, monomial_text
from polyrelax.model.problem import Constraint, Problem, Variable, require_problem
from polyrelax.model.settings import Settings
from polyrelax.quadratize import Quadratization, quadratize

_CONIC = ("sdpa", "cbf")
_ANY_DEGREE = ("poly", "pip")
_AS_QCQP = ("lp", "dd", "eigen-socp", "parabolic")


def to_qcqp(problem: Problem) -> Quadratization:
    """The equivalent QCQP, with the SymPy definitions of its new variables and the maps between points."""
    require_problem(problem)
    return quadratize(problem)


def dumps(problem: Problem, format: str = "poly", *, implied_bounds: bool = True, **options: Any) -> str:
    """The problem, quadratized where the format needs it; or with `relaxation=`, that relaxation."""
    require_problem(problem)
    return exported(problem, formats.format_named(format), Settings.of(**options), implied_bounds)


def write(problem: Problem, path: FilePath, format: str | None = None, **options: Any) -> None:
    """Writes a file atomically, as `dumps` gives it. The format defaults to that of the extension."""
    write_text(path, dumps(problem, format or formats.format_of(path, "write"), **options))


def exported(problem: Problem, format: str, settings: Settings, implied_bounds: bool) -> str:
    writer = formats.function_for(format, "write")
    if format in _CONIC:
        return str(writer(_named_program(problem, settings)))
    if settings.relaxation is not None:
        problem = _relaxation_as_problem(problem, settings, implied_bounds)
    elif format not in _ANY_DEGREE:
        problem = noted_qcqp(problem, implied_bounds)
    return formats.dumps(problem, format)


def noted_qcqp(problem: Problem, implied_bounds: bool) -> Problem:
    """Global solvers need the bounds of the new variables; for a local one they can spoil LICQ."""
    if problem.degree <= 2:
        return problem
    quadratization, names = quadratize(problem), problem.names
    notes = {len(names) + k: monomial_text(m, names) for k, m in enumerate(quadratization.expansions)}
    variables = quadratization.problem.variables
    if implied_bounds:
        box = quadratization.qcqp.implied_box
        if not box.is_finite:
            from polyrelax.relax.choice import known_ranges

            # The constraints may bound what the declarations do not; a solver rarely sees that in the QCQP.
            box = box.completed(_widened(known_ranges(quadratization) or box, 1.0))
        added = map(Variable, quadratization.problem.names, box.lower.tolist(), box.upper.tolist())
        variables = (*problem.variables, *islice(added, len(names), None))
    return replace(quadratization.problem, variables=variables, notes={**problem.notes, **notes})


def _widened(box: Box, share: float) -> Box:
    margin = np.where(box.magnitude < 1e12, np.ceil(share * box.magnitude) + 1, np.inf)
    return Box(np.floor(box.lower - margin), np.ceil(box.upper + margin))


def _named_program(problem: Problem, settings: Settings) -> NamedProgram:
    from polyrelax.api.bounding import build_relaxation, cuts_of, relaxation_name

    program, meanings = build_relaxation(problem, settings)
    title = f"{relaxation_name(settings)} relaxation, cuts {','.join(cuts_of(settings)) or 'none'}"
    return NamedProgram(program, problem.sense, f"{title}, of {problem.name or 'a model'}", meanings())


def _relaxation_as_problem(problem: Problem, settings: Settings, implied_bounds: bool) -> Problem:
    """A parabolic or linear relaxation as a convex QCQP, with discrete variables kept (Parabolic I, 7.2)."""
    if settings.relaxation not in _AS_QCQP:
        raise UsageError(
            f"the '{settings.relaxation}' relaxation needs a conic format, .dat-s or .cbf; "
            f"this one holds only {', '.join(_AS_QCQP)}"
        )
    named, size = _named_program(problem, settings), len(problem.variables)
    program, cones, matrix = named.program, named.program.cones, named.program.matrix.tocsr()

    def form(terms: Any, constant: float) -> Polynomial:
        return Polynomial({(): constant} | {(column,): value for column, value in terms})

    columns, values, ends = matrix.indices.tolist(), matrix.data.tolist(), matrix.indptr.tolist()
    forms = [
        form(zip(columns[start:end], values[start:end], strict=True), constant)
        for start, end, constant in zip(ends, ends[1:], program.constant.tolist(), strict=False)
    ]
    rows = [
        Constraint(body, 0, 0 if k < cones.zero else math.inf)
        for k, body in enumerate(forms[: cones.linear_rows])
    ]
    meanings = list(named.meanings)
    for first, end in pairwise(accumulate(cones.second_order, initial=cones.linear_rows)):
        # The cone is (p + 1, p - 1, 2r), which says |r|^2 <= p.
        body = -forms[first]
        for root in (doubled.scaled(0.5) for doubled in forms[first + 2 : end]):
            if len(root) > 1:
                # Solvers fail to see that an expanded square is convex, so its root gets a variable.
                rows.append(Constraint(root - Polynomial.variable(len(meanings)), 0, 0))
                meanings.append(" ".join(signed_term(c, meanings[m[0]]) for m, c in root.terms.items()))
                root = Polynomial.variable(len(meanings) - 1)
            body += root * root
        rows.append(Constraint(body, upper=-1))
    taken = set(problem.names)
    lifted = [f"lift_{number}" for number in range(1, len(meanings) - size + 1)]
    ranges = program.ranges.take(slice(size, None))
    if not implied_bounds or all(variable.is_bounded for variable in problem.variables):
        ranges = ranges.take(slice(0))
    # SCIP finds no bound while a lifted variable is free. These hold for the model, and are far from tight.
    sides = chain(
        zip(*(end.tolist() for end in _widened(ranges, 100.0)), strict=True), repeat((-math.inf, math.inf))
    )
    variables = (
        *problem.variables,
        *(Variable(name + "_" * (name in taken), *next(sides)) for name in lifted),
    )
    objective = form(enumerate(program.cost.tolist()), program.offset).scaled(problem.sense.sign)
    notes = {**problem.notes, **dict(list(enumerate(meanings))[size:])}
    return Problem(variables, objective, tuple(rows), problem.sense, name=problem.name, notes=notes)
