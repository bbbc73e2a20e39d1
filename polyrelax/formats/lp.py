"""Writes a problem of degree at most two in the LP format."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from polyrelax.formats.writing import MAX_NAME_LENGTH, comment_text, distinct_names, float_text, wrapped
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number, Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Variable

FORMAT_VERSION = 1

# After a coefficient, a leading e reads as an exponent; some readers take inf... and nan... for numbers.
_NAME = re.compile(r"(?!(?i:e|inf|nan))[A-Za-z_][A-Za-z0-9_]*")
_KEYWORD = re.compile(
    r"(?i)(min|max)(imi[sz]e|imum)?|subject|to|such|that|st|bounds?|free|gen(erals?)?|int(egers?)?"
    r"|bin(ary|aries)?|semis?|sos[12]?|s[12]|lazy|user|cuts|constraints|pwl(obj)?"
)
_OBJECTIVE_NAME = "obj"


def lp_names(problem: Problem) -> list[str]:
    """The name that each variable has in the LP file, and so in another solver's solution of it."""
    return distinct_names(_with_spins_tied(problem).names, _is_legal)[: len(problem.variables)]


def write_lp(problem: Problem) -> str:
    if problem.degree > 2:
        raise ModelError(
            f"the LP format holds degree 2 at most, and this problem has degree {problem.degree}; "
            "quadratize it first, or write a .poly file"
        )
    problem = _with_spins_tied(problem)
    names = distinct_names(problem.names, _is_legal)
    lines = [f"\\ polyrelax LP format, version {FORMAT_VERSION}"]
    if problem.name:
        lines.append(f"\\ problem {comment_text(problem.name)}")
    lines += [
        f"\\ {name} is {comment_text(original)}"
        for name, original in zip(names, problem.names, strict=True)
        if name != original
    ]
    rows = list(_rows(problem))
    lines += [problem.sense.capitalize(), *wrapped(_objective(problem, rows, names), " "), "Subject To"]
    labels = distinct_names([row.name for row in rows], _is_legal, taken=[_OBJECTIVE_NAME])
    for label, row in zip(labels, rows, strict=True):
        body = _expression(row.body, names, in_objective=False) or [f"0 {names[0]}"]
        lines += wrapped([f"{label}:", *_opened(body), _side(row)], " ")

    named = list(zip(problem.variables, names, strict=True))
    lines += ["Bounds", *(f" {_bounds(variable, name)}" for variable, name in named)]
    generals = [name for variable, name in named if variable.is_discrete and not _is_free_binary(variable)]
    binaries = [name for variable, name in named if _is_free_binary(variable)]
    for heading, members in (("Generals", generals), ("Binaries", binaries)):
        if members:
            lines += [heading, *wrapped(members, " ")]
    return "\n".join([*lines, "End", ""])


def _is_legal(name: str) -> bool:
    return len(name) <= MAX_NAME_LENGTH and bool(_NAME.fullmatch(name)) and not _KEYWORD.fullmatch(name)


def _is_free_binary(variable: Variable) -> bool:
    """Readers may reset the bounds of a binary, so a fixed one is written as an integer."""
    return variable.kind is Kind.BINARY and variable.lower == 0 and variable.upper == 1


def _with_spins_tied(problem: Problem) -> Problem:
    """The format has no spins. Each becomes an integer s = 2b - 1, so a solution still shows s itself."""
    variables, constraints = list(problem.variables), list(problem.constraints)
    for index, variable in enumerate(problem.variables):
        if variable.kind is Kind.SPIN:
            tie = Polynomial({(index,): 1, (len(variables),): -2})
            constraints.append(Constraint(tie, -1, -1, f"spin_{variable.name}"))
            variables[index] = replace(variable, kind=Kind.INTEGER)
            variables.append(Variable(f"up_{variable.name}", kind=Kind.BINARY))
    return replace(problem, variables=tuple(variables), constraints=tuple(constraints))


def _rows(problem: Problem) -> Iterator[Constraint]:
    """Named constraints with one side each: readers disagree on ranges."""
    for number, constraint in enumerate(problem.constraints, start=1):
        name = constraint.name or f"c{number}"
        has_lower, has_upper = constraint.lower > -math.inf, constraint.upper < math.inf
        if has_lower and has_upper and not constraint.is_equality:
            yield replace(constraint, upper=math.inf, name=f"{name.removesuffix(']')}_lower")
            yield replace(constraint, lower=-math.inf, name=f"{name.removesuffix(']')}_upper")
        elif has_lower or has_upper:
            yield replace(constraint, name=name)


def _side(row: Constraint) -> str:
    if row.lower == -math.inf:
        return f"<= {float_text(row.upper)}"
    return f"{'=' if row.is_equality else '>='} {float_text(row.lower)}"


def _bounds(variable: Variable, name: str) -> str:
    """Always written, since the format's default is [0, inf)."""
    if variable.lower == -math.inf and variable.upper == math.inf:
        return f"{name} free"
    lower = "-inf" if variable.lower == -math.inf else float_text(variable.lower)
    upper = "+inf" if variable.upper == math.inf else float_text(variable.upper)
    return f"{lower} <= {name} <= {upper}"


def _objective(problem: Problem, rows: list[Constraint], names: list[str]) -> list[str]:
    # Some readers drop a variable that appears only among the bounds.
    used = problem.objective.variables().union(*(row.body.variables() for row in rows))
    pieces = [_term(0, name) for index, name in enumerate(names) if index not in used]
    pieces += _expression(problem.objective, names, in_objective=True)
    pieces = pieces or [_term(0, names[0])]
    if constant := problem.objective.constant_term:
        pieces.append(_term(constant, "").rstrip())
    return [f"{_OBJECTIVE_NAME}:", *_opened(pieces)]


def _expression(polynomial: Polynomial, names: list[str], in_objective: bool) -> list[str]:
    """The linear terms, then the quadratic ones in brackets, which the objective alone halves."""
    linear, quadratic = [], []
    for monomial, coefficient in sorted(polynomial.terms.items()):
        if len(monomial) == 1:
            linear.append(_term(coefficient, names[monomial[0]]))
        elif monomial:
            first, second = monomial
            # SCIP needs ^2 without a space in it.
            product = f"{names[first]}^2" if first == second else f"{names[first]} * {names[second]}"
            quadratic.append(_term(2 * coefficient if in_objective else coefficient, product))
    if not quadratic:
        return linear
    return [*linear, "+ [", *_opened(quadratic), "] / 2" if in_objective else "]"]


def _opened(pieces: list[str]) -> list[str]:
    """Without the plus sign in front."""
    return [pieces[0].removeprefix("+ "), *pieces[1:]]


def _term(coefficient: Number, factors: str) -> str:
    return f"{'-' if coefficient < 0 else '+'} {float_text(coefficient).lstrip('-')} {factors}"
