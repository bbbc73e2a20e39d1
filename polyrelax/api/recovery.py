"""Maps another solver's solution of a converted model back, and checks it on the original."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from polyrelax.api.result import RESULT_FORMAT_VERSION
from polyrelax.formats.files import FilePath, read_text, source_name
from polyrelax.formats.gams import writer as gams_writer
from polyrelax.formats.lp import writer as lp_writer
from polyrelax.formats.mps import writer as mps_writer
from polyrelax.formats.points import point_from_json
from polyrelax.formats.reading import NUMBER_PATTERN, shown
from polyrelax.formats.solutions import SolutionFile, read_gurobi_json, read_solution
from polyrelax.formats.writing import variable_names
from polyrelax.model.arrays import Floats
from polyrelax.model.check import FEASIBILITY_TOLERANCE, check_point, shortfalls, strict_tolerances
from polyrelax.model.complex import named_values
from polyrelax.model.errors import ModelError, Place, UsageError
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem, require_problem
from polyrelax.model.text import finite_or_none
from polyrelax.run.algebraic_judge import AlgebraicJudge

# What `convert` adds to a model, and what SCIP and GAMS add for its objective. Gurobi makes a variable of
# the bare constant in an older export, and names it by that number.
_ADDED = re.compile(
    rf"(m_*\d+|lift_\d+_?|up_.*|(quad|nonlin)?objvar|qmatrixvar|objconst\w*|{lp_writer.CONSTANT_NAME})(_\d+)?"
    rf"|{NUMBER_PATTERN}"
)
_QPLIB_NAME = re.compile(r"[xbi](\d{1,9})")


@dataclass(frozen=True, kw_only=True)
class Recovered:
    """`status` is "feasible" or "violated". Each violation has a `name`, a `kind` and its `violation`."""

    status: str
    sense: str
    objective: float | None
    max_violation: float | None
    variables: dict[str, Any]
    violations: list[dict[str, Any]]
    message: str = ""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"format_version": RESULT_FORMAT_VERSION}


def recover(problem: Problem, path: FilePath) -> Recovered:
    """Reads a SCIP, Gurobi, HiGHS or QPLIB solution file, or a result saved as JSON."""
    require_problem(problem)
    text, source = read_text(path), source_name(path)
    if solution := _solution_file(text, source):
        values, omits_zeros = _indexed(problem, solution, source), solution.omits_zeros
        if solution.writer.startswith("gurobi"):
            values = _folded_constant(problem) | values
    else:
        values, omits_zeros = _from_json(problem, text, source), False
    names = problem.own_names
    if not omits_zeros and (missing := [name for i, name in enumerate(names) if i not in values]):
        raise ModelError(
            f"the solution has no value for {shown(missing[0])}; is it of this model?", Place(source)
        )
    point, undefined = np.array([values.get(index, 0.0) for index in range(len(names))]), []
    if problem.algebraic is None:
        numeric = NumericProblem(problem)
    else:
        numeric, point = (stated := AlgebraicJudge(problem.algebraic)).numeric, stated.completed(point)
        undefined = [problem.algebraic.texts[index] for index in np.flatnonzero(np.isnan(point))[:1]]
    verdict = check_point(numeric, point)
    violations = [{"name": text, "kind": "domain", "violation": None} for text in undefined] + [
        {"name": name_of(int(index)), "kind": kind, "violation": finite_or_none(amounts[index])}
        for kind, amounts, name_of in (
            ("constraint", verdict.constraint_violations, numeric.problem.constraint_label),
            ("variable", verdict.variable_violations, numeric.problem.names.__getitem__),
        )
        for index in np.flatnonzero(
            amounts > FEASIBILITY_TOLERANCE if undefined else ~(amounts <= FEASIBILITY_TOLERANCE)
        )
    ]
    sentences = problem.remarks_on(point.tolist())
    sentences.append(_doubt(numeric, point) if verdict.is_feasible else "")
    if problem.algebraic and verdict.is_feasible and stated.leans_on_tolerance(point):
        sentences.append("A divisor or the base of a root is near 0, so the tolerance may decide the value.")
    return Recovered(
        status="feasible" if verdict.is_feasible else "violated",
        sense=str(problem.sense),
        objective=finite_or_none(verdict.objective),
        max_violation=finite_or_none(verdict.max_violation),
        variables=named_values(names, point.tolist()),
        violations=violations,
        message=" ".join(sentences).strip(),
    )


def _solution_file(text: str, source: str) -> SolutionFile | None:
    """None for JSON that is not Gurobi's."""
    if not text.lstrip().startswith("{"):
        return read_solution(text, source)
    content = {}
    with suppress(ValueError, RecursionError):
        content = json.loads(text)
    return read_gurobi_json(content, source) if isinstance(content.get("SolutionInfo"), dict) else None


def _folded_constant(problem: Problem) -> dict[int, float]:
    """Gurobi turns this variable of an LP file into the objective's constant, and gives it no value."""
    return {
        index: 1.0
        for index, variable in enumerate(problem.variables)
        if variable.name == lp_writer.CONSTANT_NAME and variable.lower == variable.upper == 1
    }


def _doubt(numeric: NumericProblem, point: Floats) -> str:
    tolerances = strict_tolerances(numeric, point)
    lacks = np.abs(shortfalls(numeric, point, tolerances))
    if (lacks <= tolerances).all():
        return ""
    worst = int(np.argmax(lacks / tolerances))
    label = numeric.problem.constraint_label(worst - 1)
    return f"Only the tolerance lets {label} pass: it is missed by {lacks[worst]:.3g}. Check its scaling."


def _from_json(problem: Problem, text: str, source: str) -> dict[int, float]:
    """A result for the model itself, or for a file that it was converted to."""
    try:
        return point_from_json(problem, text, source)
    except UsageError as error:
        if not error.message.startswith("the model has no variable"):
            raise
        values = json.loads(text).get("variables")
        if not isinstance(values, dict) or not all(type(value) in (float, int) for value in values.values()):
            raise
    return _indexed(problem, SolutionFile("json", values, dict.fromkeys(values, Place(source))), source)


def _indexed(problem: Problem, solution: SolutionFile, source: str) -> dict[int, float]:
    """The file does not say which format the solver read, so each format's names are tried."""
    values, size = solution.values, len(problem.variables)
    numbers = {name: int(match[1]) for name in values if (match := _QPLIB_NAME.fullmatch(name))}
    is_numbered = values.keys() - numbers.keys() <= {"objvar"}
    if is_numbered and solution.writer == "list" and "objvar" in values and "objvar" not in problem.names:
        # QPLIB gives objvar the number 1.
        return _by_position(numbers, solution, 2, size, problem)
    namings = (
        problem.names,
        lp_writer.lp_names(problem),
        lp_writer.older_lp_names(problem),
        variable_names(problem, mps_writer.is_legal),
        gams_writer.gams_names(problem),
    )
    points, strangers = [], []
    for names in namings:
        index_of = {name: index for index, name in enumerate(names)}
        strangers.append([name for name in values if name not in index_of and not _ADDED.fullmatch(name)])
        if not strangers[-1]:
            points.append({index_of[name]: value for name, value in values.items() if name in index_of})
    if not points and is_numbered:
        return _by_position(numbers, solution, 1, size, problem)
    if not points:
        name = min(strangers, key=len)[0]
        raise ModelError(
            f"the model has no variable {shown(name)}; is this its solution?", solution.places[name]
        )
    best = max(points, key=len)
    if any(len(point) == len(best) and point != best for point in points):
        raise ModelError(
            "ambiguous: these names mean different variables in different formats", Place(source)
        )
    return best


def _by_position(
    numbers: dict[str, int], solution: SolutionFile, first: int, size: int, problem: Problem
) -> dict[int, float]:
    may_be_extended = problem.degree > 2 or any(variable.kind == "spin" for variable in problem.variables)
    for name, number in numbers.items():
        if number < first or (number - first >= size and not may_be_extended):
            raise ModelError(
                f"the model has no variable for {shown(name)}; is this its solution?", solution.places[name]
            )
    return {
        number - first: solution.values[name] for name, number in numbers.items() if number - first < size
    }
