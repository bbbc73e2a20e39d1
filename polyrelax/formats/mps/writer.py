"""Writes a problem of degree at most two as free MPS."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from polyrelax.formats.writing import (
    Listing,
    below_solver_infinity,
    distinct_names,
    float_text,
    header_lines,
    is_free_binary,
    require_quadratic,
)
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Problem, Sense, Variable

FORMAT_VERSION = 1

_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_.,()\[\]-]{0,79}")
# A reader may take a line that starts with one of these for a heading.
_KEYWORD = re.compile(
    r"(?i)name|rows|columns|rhs|ranges|bounds|sos|endata|marker|obj(name|sense?)|q(uadobj|c?matrix|section)"
    r"|csection|indicators|bnd"
)


def is_legal(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not _KEYWORD.fullmatch(name)


def write_mps(problem: Problem) -> str:
    require_quadratic(problem, "MPS")
    listing = Listing(below_solver_infinity(problem, "MPS"), is_legal)
    problem, names, rows = listing.problem, listing.names, listing.rows
    lines = [f"* {line}" for line in header_lines(problem, names, "MPS", FORMAT_VERSION)]
    lines.append(f"NAME {distinct_names([problem.name or 'model'], is_legal)[0]}")
    if problem.sense is Sense.MAXIMIZE:
        lines += ["OBJSENSE", "    MAX"]
    lines += ["ROWS", " N  obj", *(f" {row.kind}  {row.name}" for row in rows)]
    bodies = [("obj", problem.objective), *((row.name, row.body) for row in rows)]
    lines += ["COLUMNS", *_columns(problem, names, bodies), "RHS"]
    sides = [("obj", -problem.objective.constant_term), *((row.name, row.side) for row in rows)]
    lines += [_entry("RHS", label, side) for label, side in sides if side]
    lines += ["BOUNDS", *(line for variable, name in listing.variables for line in _bounds(variable, name))]
    for label, body in bodies:
        if body.degree == 2:
            lines += _quadratic(label, body, names)
    return "\n".join([*lines, "ENDATA", ""])


def _entry(first: str, second: str, value: Number | None, kind: str = "") -> str:
    """Padded so that short names also fit the fixed columns, which some readers guess at."""
    return f" {kind:2} {first:8}  {second:8}  {'' if value is None else float_text(value)}".rstrip()


def _columns(problem: Problem, names: list[str], bodies: list[tuple[str, Polynomial]]) -> Iterator[str]:
    entries: list[list[str]] = [[] for _ in names]
    for label, body in bodies:
        for monomial, coefficient in body.terms.items():
            if len(monomial) == 1:
                entries[monomial[0]].append(_entry(names[monomial[0]], label, coefficient))
    in_integers = False
    for variable, name, lines in zip(problem.variables, names, entries, strict=True):
        if variable.is_discrete != in_integers:
            in_integers = variable.is_discrete
            yield _marker(in_integers)
        # SCIP ignores the quadratic entries of a column that is not listed here.
        yield from lines or [_entry(name, "obj", 0)]
    if in_integers:
        yield _marker(False)


def _marker(opens: bool) -> str:
    return f"    MARKER    'MARKER'                 '{'INTORG' if opens else 'INTEND'}'"


def _bounds(variable: Variable, name: str) -> list[str]:
    """Always both, since readers disagree on the default bounds of an integer."""
    if is_free_binary(variable):
        return [_entry("BND", name, None, "BV")]
    if variable.lower == -math.inf and variable.upper == math.inf:
        return [_entry("BND", name, None, "FR")]
    return [
        _entry("BND", name, *((None, endless) if math.isinf(end) else (end, finite)))
        for end, finite, endless in ((variable.lower, "LO", "MI"), (variable.upper, "UP", "PL"))
    ]


def _quadratic(label: str, body: Polynomial, names: list[str]) -> Iterator[str]:
    """QUADOBJ is halved and holds one triangle; QCMATRIX is not, and holds both."""
    yield "QUADOBJ" if label == "obj" else f"QCMATRIX   {label}"
    for (i, j), value in sorted((m, float(c)) for m, c in body.terms.items() if len(m) == 2):
        if label == "obj":
            yield _entry(names[i], names[j], 2 * value if i == j else value)
        elif i == j:
            yield _entry(names[i], names[j], value)
        else:
            yield from (_entry(names[i], names[j], value / 2), _entry(names[j], names[i], value / 2))
