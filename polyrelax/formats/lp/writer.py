"""Writes the LP format, for degree two at most, and PIP, which has the same sections for any degree."""

from __future__ import annotations

import math
import re
from collections.abc import Callable

from polyrelax.formats.writing import (
    MAX_NAME_LENGTH,
    OBJECTIVE_NAME,
    Listing,
    below_solver_infinity,
    distinct_names,
    float_text,
    header_lines,
    require_quadratic,
    signed_term,
    variable_names,
    wrapped,
)
from polyrelax.model.polynomial import Polynomial, powers
from polyrelax.model.problem import Problem, Variable

FORMAT_VERSION = 1

# After a coefficient, a leading e reads as an exponent; some readers take inf... and nan... for numbers.
_NAME = re.compile(r"(?!(?i:e|inf|nan))[A-Za-z_][A-Za-z0-9_]*")
_KEYWORD = re.compile(
    r"(?i)(min|max)(imi[sz]e|imum)?|subject(to)?|to|such|that|st|bounds?|free|gen(erals?)?|int(egers?)?"
    r"|bin(ary|aries)?|semis?|sos[12]?|s[12]|lazy|user|cuts|constraints|pwl(obj)?"
)
# Reserved by Gurobi or CPLEX. Older exports keep these names, and so do solutions of them.
_RARE_KEYWORD = re.compile(r"(?i:scenario|gencons|gens|ints|bins)|Constant")
_RELATIONS = {"E": "=", "L": "<=", "G": ">="}
# Gurobi takes a bare constant for a variable. This is its own spelling, which the other solvers read too.
CONSTANT_NAME = "Constant"

# The terms of a polynomial, given the variables' names and whether it is the objective.
_Speller = Callable[[Polynomial, list[str], bool], list[str]]


def lp_names(problem: Problem) -> list[str]:
    """The name that each variable has in the file, and so in another solver's solution of it."""
    return variable_names(problem, _is_legal)


def older_lp_names(problem: Problem) -> list[str]:
    return variable_names(problem, _is_commonly_legal)


def write_lp(problem: Problem) -> str:
    require_quadratic(problem, "LP")
    return _write(problem, "LP", _bracketed, names_constant=True)


def write_pip(problem: Problem) -> str:
    return _write(problem, "PIP", _expanded, names_constant=False)


def _write(problem: Problem, format: str, spell: _Speller, names_constant: bool) -> str:
    listing = Listing(below_solver_infinity(problem, format), _is_legal)
    problem, names = listing.problem, listing.names
    lines = [f"\\ {line}" for line in header_lines(problem, names, format, FORMAT_VERSION)]
    unit = _unit_name(problem, names) if names_constant and problem.objective.constant_term else ""
    if unit:
        lines.append(f'\\ {unit} is "1"')
    lines += [problem.sense.capitalize(), *wrapped(_objective(listing, spell, unit), " "), "Subject To"]
    for name, body, kind, side in listing.rows:
        terms = spell(body, names, False) or [f"0 {names[0]}"]
        lines += wrapped([f"{name}:", *_opened(terms), f"{_RELATIONS[kind]} {float_text(side)}"], " ")
    lines += ["Bounds", *(f" {_bounds(variable, name)}" for variable, name in listing.variables)]
    if unit:
        lines.append(f" {unit} = 1")
    for heading, members in (("Generals", listing.integers), ("Binaries", listing.binaries)):
        if members:
            lines += [heading, *wrapped(members, " ")]
    return "\n".join([*lines, "End", ""])


def _unit_name(problem: Problem, names: list[str]) -> str:
    """Of the variable fixed at 1. In a solution it must not pass for one of the model's own."""
    return distinct_names([CONSTANT_NAME], _is_commonly_legal, taken=[*names, *problem.names])[0]


def _is_legal(name: str) -> bool:
    return _is_commonly_legal(name) and not _RARE_KEYWORD.fullmatch(name)


def _is_commonly_legal(name: str) -> bool:
    return len(name) <= MAX_NAME_LENGTH and bool(_NAME.fullmatch(name)) and not _KEYWORD.fullmatch(name)


def _bounds(variable: Variable, name: str) -> str:
    """Always written, since the format's default is [0, inf)."""
    if variable.lower == -math.inf and variable.upper == math.inf:
        return f"{name} free"
    lower = "-inf" if variable.lower == -math.inf else float_text(variable.lower)
    upper = "+inf" if variable.upper == math.inf else float_text(variable.upper)
    return f"{lower} <= {name} <= {upper}"


def _objective(listing: Listing, spell: _Speller, unit: str) -> list[str]:
    problem, names = listing.problem, listing.names
    # Some readers drop a variable that appears only among the bounds.
    used = problem.objective.variables().union(*(row.body.variables() for row in listing.rows))
    pieces = [signed_term(0, name) for index, name in enumerate(names) if index not in used]
    pieces += spell(problem.objective, names, True)
    pieces = pieces or [signed_term(0, names[0])]
    if constant := problem.objective.constant_term:
        pieces.append(signed_term(constant, unit))
    return [f"{OBJECTIVE_NAME}:", *_opened(pieces)]


def _bracketed(polynomial: Polynomial, names: list[str], in_objective: bool) -> list[str]:
    """The linear terms, then the quadratic ones in brackets, which the objective alone halves."""
    linear, quadratic = [], []
    for monomial, coefficient in sorted(polynomial.terms.items()):
        if len(monomial) == 1:
            linear.append(signed_term(coefficient, names[monomial[0]]))
        elif monomial:
            first, second = monomial
            # SCIP needs ^2 without a space in it.
            product = f"{names[first]}^2" if first == second else f"{names[first]} * {names[second]}"
            quadratic.append(signed_term(2 * float(coefficient) if in_objective else coefficient, product))
    if not quadratic:
        return linear
    return [*linear, "+ [", *_opened(quadratic), "] / 2" if in_objective else "]"]


def _expanded(polynomial: Polynomial, names: list[str], in_objective: bool) -> list[str]:
    return [
        signed_term(coefficient, " * ".join(names[v] + f"^{k}" * (k > 1) for v, k in powers(monomial)))
        for monomial, coefficient in sorted(polynomial.terms.items())
        if monomial
    ]


def _opened(pieces: list[str]) -> list[str]:
    """Without the plus sign in front."""
    return [pieces[0].removeprefix("+ "), *pieces[1:]]
