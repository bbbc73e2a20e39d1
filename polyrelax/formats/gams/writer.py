"""Writes a problem as scalar GAMS, with the objective tied to a free variable."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator

from polyrelax.formats.writing import (
    Listing,
    float_text,
    header_lines,
    is_free_binary,
    signed_term,
    variable_names,
    wrapped,
)
from polyrelax.model.polynomial import Polynomial, powers
from polyrelax.model.problem import Problem, Sense, Variable

FORMAT_VERSION = 1

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,62}")
_RESERVED = frozenset(
    [
        "abort",
        "acronym",
        "acronyms",
        "alias",
        "all",
        "and",
        "binary",
        "break",
        "card",
        "continue",
        "diag",
        "display",
        "else",
        "elseif",
        "eps",
        "eq",
        "equation",
        "equations",
        "execute",
        "file",
        "files",
        "for",
        "free",
        "function",
        "functions",
        "ge",
        "gt",
        "if",
        "inf",
        "integer",
        "le",
        "loop",
        "lt",
        "maximizing",
        "minimizing",
        "model",
        "models",
        "na",
        "ne",
        "negative",
        "no",
        "nonnegative",
        "not",
        "option",
        "options",
        "or",
        "ord",
        "parameter",
        "parameters",
        "positive",
        "prod",
        "put",
        "repeat",
        "sameas",
        "sand",
        "scalar",
        "scalars",
        "semicont",
        "semiint",
        "set",
        "sets",
        "singleton",
        "smax",
        "smin",
        "solve",
        "sor",
        "sos1",
        "sos2",
        "sum",
        "system",
        "table",
        "tables",
        "undf",
        "until",
        "using",
        "variable",
        "variables",
        "while",
        "xor",
        "yes",
        "sqr",
        "power",
        "objvar",
        "define_objvar",
        "exported",
    ]
)


def is_legal(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and name.lower() not in _RESERVED


def gams_names(problem: Problem) -> list[str]:
    return variable_names(problem, is_legal, fold=str.lower)


def write_gams(problem: Problem) -> str:
    listing = Listing(problem, is_legal, ignores_case=True)
    problem, names = listing.problem, listing.names
    lines = [f"* {line}" for line in header_lines(problem, names, "GAMS", FORMAT_VERSION)]
    lines += ["$offdigit", "", *_declaration("Variables", [*names, "objvar"])]
    lines += _declaration("Binary Variables", listing.binaries)
    lines += _declaration("Integer Variables", listing.integers)
    lines += [*_declaration("Equations", ["define_objvar", *(row.name for row in listing.rows)]), ""]
    lines += wrapped(["define_objvar..", *_sum(problem.objective, names), "=E= objvar;"])
    for name, body, kind, side in listing.rows:
        lines += wrapped([f"{name}..", *_sum(body, names), f"={kind}= {float_text(side)};"])
    lines.append("")
    for index, (variable, name) in enumerate(listing.variables):
        lines += _bounds(variable, name)
        if index in problem.start:
            lines.append(f"{name}.l = {float_text(problem.start[index])};")
    if any(variable.is_discrete and not variable.is_bounded for variable in problem.variables):
        # Without it, older versions cap an integer at 100 even if its bound is given as +inf.
        lines.append("$if gamsversion 242 option IntVarUp = 0;")
    kind = "MI" * bool(listing.binaries or listing.integers) + ("QCP" if problem.degree <= 2 else "NLP")
    sense = "minimizing" if problem.sense is Sense.MINIMIZE else "maximizing"
    return "\n".join(
        [*lines, "", "Model exported / all /;", f"Solve exported using {kind} {sense} objvar;", ""]
    )


def _bounds(variable: Variable, name: str) -> Iterator[str]:
    if is_free_binary(variable):
        return
    lower, upper = variable.lower, variable.upper
    if variable.is_discrete:
        # GAMS wants whole bounds here. Those with no whole number between them stay, lest they cross.
        least = lower if math.isinf(lower) else math.ceil(lower)
        greatest = upper if math.isinf(upper) else math.floor(upper)
        if least <= greatest:
            lower, upper = least, greatest
    for attribute, end in (("lo", lower), ("up", upper)):
        # An integer's default bounds differ between versions of GAMS.
        if variable.is_discrete or not math.isinf(end):
            yield f"{name}.{attribute} = {f'{end:+}' if math.isinf(end) else float_text(end)};"


def _declaration(keyword: str, names: list[str]) -> list[str]:
    return wrapped([keyword, *(f"{name}," for name in names[:-1]), f"{names[-1]};"]) if names else []


def _sum(polynomial: Polynomial, names: list[str]) -> Iterator[str]:
    for monomial, coefficient in sorted(polynomial.terms.items()) or [((), 0)]:
        factors = (
            names[v] if k == 1 else f"sqr({names[v]})" if k == 2 else f"power({names[v]}, {k})"
            for v, k in powers(monomial)
        )
        yield "*".join([signed_term(coefficient, ""), *factors])
