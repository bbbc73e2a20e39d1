"""What the writers share: legal names, safe comments and wrapped lines."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from polyrelax.formats.reading import SOLVER_INFINITY, shown
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Variable

LINE_WIDTH = 100
MAX_NAME_LENGTH = 80
OBJECTIVE_NAME = "obj"
_LONGEST_STEM = 50
_CONTINUATION = "    "


def distinct_names(
    names: Sequence[str],
    is_legal: Callable[[str], bool],
    taken: Iterable[str] = (),
    fold: Callable[[str], str] = str,
) -> list[str]:
    """Keeps each legal name on its first use, and replaces the others by unused ones of ASCII letters."""
    used = set(map(fold, taken))
    kept: dict[int, str] = {}
    for position, name in enumerate(names):
        if fold(name) not in used and is_legal(name):
            kept[position] = name
            used.add(fold(name))
    copies: dict[str, int] = {}
    for position, name in enumerate(names):
        if position in kept:
            continue
        stem = _plain(name)
        candidate = stem = stem if is_legal(stem) else f"v_{stem}"
        while fold(candidate) in used:
            copies[stem] = copies.get(stem, 1) + 1
            candidate = f"{stem}_{copies[stem]}"
        kept[position] = candidate
        used.add(fold(candidate))
    return [kept[position] for position in range(len(names))]


def variable_names(
    problem: Problem, is_legal: Callable[[str], bool], fold: Callable[[str], str] = str
) -> list[str]:
    """The user's variables are named first, so that their names do not depend on what was added."""
    names, own = problem.names, min(problem.notes, default=len(problem.variables))
    first = distinct_names(names[:own], is_legal, fold=fold)
    return first + distinct_names(names[own:], is_legal, first, fold)


def header_lines(problem: Problem, names: Sequence[str], format: str, version: int) -> Iterator[str]:
    """The format version, and what each renamed or added variable stands for."""
    yield f"polyrelax {format} format, version {version}"
    if problem.name:
        yield f"problem {comment_text(problem.name)}"
    for index, (name, variable) in enumerate(zip(names, problem.variables, strict=True)):
        if index in problem.notes or name != variable.name:
            yield f"{name} is {comment_text(problem.notes.get(index, variable.name))}"


def require_quadratic(problem: Problem, format: str) -> None:
    if problem.degree > 2:
        raise ModelError(
            f"the {format} format holds degree 2 at most, and this problem has degree {problem.degree}; "
            "quadratize it first, or write a .poly file"
        )


def below_solver_infinity(problem: Problem, format: str) -> Problem:
    """Solvers take 1e20 or more for infinity. An added variable's bounds are implied, so those may go."""

    def require_small(numbers: Iterable[Number], what: str) -> None:
        for number in numbers:
            if SOLVER_INFINITY <= abs(float(number)) < math.inf:
                raise ModelError(
                    f"{what} has the number {float(number):g}, and in {format} files 1e20 or more is "
                    "infinite; rescale the model, use inf if that is meant, or write a .qplib or .poly file"
                )

    variables = list(problem.variables)
    for index, variable in enumerate(problem.variables):
        if index in problem.notes:
            lower = variable.lower if abs(float(variable.lower)) < SOLVER_INFINITY else -math.inf
            upper = variable.upper if abs(float(variable.upper)) < SOLVER_INFINITY else math.inf
            variables[index] = replace(variable, lower=lower, upper=upper)
        else:
            require_small((variable.lower, variable.upper), f"the variable {shown(variable.name)}")
    require_small(problem.objective.terms.values(), "the objective")
    for index, row in enumerate(problem.constraints):
        require_small((row.lower, row.upper, *row.body.terms.values()), problem.constraint_label(index))
    return replace(problem, variables=tuple(variables))


def is_free_binary(variable: Variable) -> bool:
    """Readers may reset the bounds of a binary, so a fixed one is written as an integer."""
    return variable.kind is Kind.BINARY and variable.lower == 0 and variable.upper == 1


def with_spins_tied(problem: Problem) -> Problem:
    """For formats with no spins. Each becomes an integer s = 2b - 1, so a solution still shows s itself."""
    variables, constraints, notes = list(problem.variables), list(problem.constraints), dict(problem.notes)
    for index, variable in enumerate(problem.variables):
        if variable.kind is Kind.SPIN:
            tie = Polynomial({(index,): 1, (len(variables),): -2})
            constraints.append(Constraint(tie, -1, -1, f"spin_{variable.name}"))
            variables[index] = replace(variable, kind=Kind.INTEGER)
            notes[len(variables)] = f"({variable.name} + 1)/2"
            variables.append(Variable(f"up_{variable.name}", kind=Kind.BINARY))
    return replace(problem, variables=tuple(variables), constraints=tuple(constraints), notes=notes)


class Row(NamedTuple):
    """`kind` is E, L or G, for a body that equals its side, is less or is greater."""

    name: str
    body: Polynomial
    kind: str
    side: Number


def _one_sided_rows(problem: Problem) -> Iterator[Row]:
    """Readers disagree on ranges, so each becomes two rows."""
    for number, row in enumerate(problem.constraints, start=1):
        name, has_lower, has_upper = row.name or f"c{number}", row.lower > -math.inf, row.upper < math.inf
        if has_lower and has_upper and not row.is_equality:
            yield Row(f"{name.removesuffix(']')}_lower", row.body, "G", row.lower)
            yield Row(f"{name.removesuffix(']')}_upper", row.body, "L", row.upper)
        elif has_lower:
            yield Row(name, row.body, "E" if row.is_equality else "G", row.lower)
        elif has_upper:
            yield Row(name, row.body, "L", row.upper)


class Listing:
    """A problem as LP, MPS and GAMS files list it: without spins or ranges, and under legal names."""

    def __init__(self, problem: Problem, is_legal: Callable[[str], bool], ignores_case: bool = False) -> None:
        self.problem = problem = with_spins_tied(problem)
        fold = str.lower if ignores_case else str
        self.names = variable_names(problem, is_legal, fold)
        self.variables = list(zip(problem.variables, self.names, strict=True))
        self.binaries = [name for v, name in self.variables if is_free_binary(v)]
        self.integers = [name for v, name in self.variables if v.is_discrete and not is_free_binary(v)]
        rows = list(_one_sided_rows(problem))
        # In GAMS, rows and variables share their names. Elsewhere, rows share theirs with the objective.
        taken = self.names if ignores_case else [OBJECTIVE_NAME]
        labels = distinct_names([row.name for row in rows], is_legal, taken, fold)
        self.rows = [row._replace(name=label) for row, label in zip(rows, labels, strict=True)]


def signed_term(coefficient: Number, factors: str) -> str:
    text = float_text(coefficient)
    return f"{'-' if text[0] == '-' else '+'} {text.lstrip('-')} {factors}".rstrip()


def _plain(name: str) -> str:
    """x[1,2] becomes x_1_2, and α becomes alpha."""
    if not name.isascii():
        name = "".join(map(_spelled, unicodedata.normalize("NFKD", name)))
    name = re.sub(r"(?<=[\[,])-", "m", name)
    return re.sub("[^A-Za-z0-9_]+", "_", name.removesuffix("]"))[:_LONGEST_STEM]


def _spelled(letter: str) -> str:
    if unicodedata.combining(letter):
        return ""
    description = unicodedata.name(letter, "")
    if not description.startswith("GREEK"):
        return letter
    word = description.split()[-1].replace("LAMDA", "LAMBDA")
    return word.capitalize() if letter.isupper() else word.lower()


def comment_text(text: str) -> str:
    """The text as a one-line JSON string, which cannot end a comment and become part of the model."""
    return json.dumps(text if len(text) <= 2 * LINE_WIDTH else text[: 2 * LINE_WIDTH] + "...")


def float_text(number: Number) -> str:
    """The shortest decimal that reads back as the same double."""
    try:
        value = float(number)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise ModelError(f"cannot write the number {value}: coefficients must be finite")
    return repr(value + 0.0).removesuffix(".0")


def wrapped(pieces: Iterable[str], indent: str = "") -> list[str]:
    """Joins pieces with spaces, breaking lines only between them."""
    lines: list[str] = []
    for piece in pieces:
        if not lines:
            lines.append(indent + piece)
        elif len(lines[-1]) + 1 + len(piece) <= LINE_WIDTH:
            lines[-1] += " " + piece
        else:
            lines.append(indent + _CONTINUATION + piece)
    return lines
