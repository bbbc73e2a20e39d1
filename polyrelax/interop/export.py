"""Problems for other solvers: quadratized wherever the format holds only degree two."""

from __future__ import annotations

from polyrelax import formats
from polyrelax.formats.files import FilePath, write_text
from polyrelax.model.problem import Problem, require_problem
from polyrelax.quadratize import Quadratization, quadratize

_ANY_DEGREE = ("poly",)


def to_qcqp(problem: Problem) -> Quadratization:
    """The equivalent QCQP, with the SymPy definitions of its new variables and the maps between points."""
    require_problem(problem)
    return quadratize(problem)


def dumps(problem: Problem, format: str = "poly") -> str:
    require_problem(problem)
    if format.lower() not in _ANY_DEGREE and problem.degree > 2:
        problem = quadratize(problem).problem
    return formats.dumps(problem, format)


def write(problem: Problem, path: FilePath, format: str | None = None) -> None:
    """Writes a file atomically. The format defaults to that of the extension."""
    write_text(path, dumps(problem, format or formats.format_of(path, "write")))
