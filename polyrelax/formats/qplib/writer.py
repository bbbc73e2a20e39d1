"""Writes a problem of degree at most two in the QPLIB format."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from polyrelax.formats.mps.writer import is_legal
from polyrelax.formats.writing import (
    comment_text,
    distinct_names,
    float_text,
    is_free_binary,
    require_quadratic,
    with_spins_tied,
)
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Problem

FORMAT_VERSION = 1

_INFINITY = "1.79769313486232E+308"


def write_qplib(problem: Problem) -> str:
    """Names and notes stand in trailing comments: pyqplib takes neither a name section nor comment lines."""
    require_quadratic(problem, "QPLIB")
    problem = with_spins_tied(problem)
    rows, variables, code = problem.constraints, problem.variables, _type_code(problem)
    name = distinct_names([problem.name or "model"], is_legal)[0]
    lines = [f"{name} # polyrelax QPLIB format, version {FORMAT_VERSION}", code, str(problem.sense)]
    lines.append(f"{len(variables)} # number of variables")
    if rows:
        lines.append(f"{len(rows)} # number of constraints")
    if code[0] == "Q":
        lines += _counted(list(_quadratic(problem.objective)), "quadratic terms in the objective")
    lines += _vector(
        [problem.objective.terms.get((i,), 0) for i in range(len(variables))], "linear coefficient"
    )
    lines.append(f"{float_text(problem.objective.constant_term)} # objective constant")
    if code[2] == "Q":
        entries = [f"{k} {entry}" for k, row in enumerate(rows, 1) for entry in _quadratic(row.body)]
        lines += _counted(entries, "quadratic terms in the constraints")
    if rows:
        linear = ((k, m, c) for k, row in enumerate(rows, 1) for m, c in sorted(row.body.terms.items()))
        entries = [f"{k} {m[0] + 1} {float_text(c)}" for k, m, c in linear if len(m) == 1]
        lines += _counted(entries, "linear terms in the constraints")
    lines.append(f"{_INFINITY} # value for infinity")
    if rows:
        lines += _vector([row.lower for row in rows], "left side")
        lines += _vector([row.upper for row in rows], "right side")
    if code[1] != "B":
        lines += _vector([variable.lower for variable in variables], "lower bound")
        lines += _vector([variable.upper for variable in variables], "upper bound")
    if code[1] in "MG":
        lines += _vector([int(variable.is_discrete) for variable in variables], "variable type")
    starts = [
        f"{i + 1} {float_text(problem.start.get(i, 0))} # {comment_text(problem.notes.get(i, variable.name))}"
        for i, variable in enumerate(variables)
    ]
    lines += ["0 # default starting value", *_counted(starts, "starting values, with what each variable is")]
    if rows:
        lines += _vector([0], "constraint multiplier")
    lines += [
        *_vector([0], "bound multiplier"),
        *_counted([], "variable names"),
        *_counted([], "constraint names"),
    ]
    return "\n".join([*lines, ""])


def _type_code(problem: Problem) -> str:
    discrete = [variable for variable in problem.variables if variable.is_discrete]
    binary, only = all(map(is_free_binary, discrete)), len(discrete) == len(problem.variables)
    variables = "C" if not discrete else ("B" if binary else "I") if only else "M" if binary else "G"
    if problem.constraints:
        rows = "Q" if any(row.body.degree == 2 for row in problem.constraints) else "L"
    else:
        is_free = all(v.lower == -math.inf and v.upper == math.inf for v in problem.variables)
        rows = "N" if is_free or variables == "B" else "B"
    return ("Q" if problem.objective.degree == 2 else "L") + variables + rows


def _quadratic(polynomial: Polynomial) -> Iterator[str]:
    """An entry stands for half its value, also off the diagonal."""
    for (row, column), value in sorted((m[::-1], c) for m, c in polynomial.terms.items() if len(m) == 2):
        yield f"{row + 1} {column + 1} {float_text(2 * value)}"


def _counted(entries: list[str], what: str) -> list[str]:
    return [f"{len(entries)} # number of {what}", *entries]


def _vector(values: Sequence[Number], what: str) -> list[str]:
    texts = [("-" * (v < 0) + _INFINITY) if math.isinf(v) else float_text(v) for v in values]
    default = Counter(texts).most_common(1)[0][0]
    others = [f"{index} {text}" for index, text in enumerate(texts, 1) if text != default]
    return [f"{default} # default {what}", *_counted(others, "other values")]
