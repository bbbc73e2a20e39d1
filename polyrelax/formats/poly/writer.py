"""Writes a problem in the .poly language, with every sum expanded."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

from polyrelax.formats.writing import distinct_names, float_text, header_lines, wrapped
from polyrelax.model.polynomial import Monomial, Number, Polynomial, monomial_text
from polyrelax.model.precision import Rounded
from polyrelax.model.problem import Constraint, Kind, Problem, Variable
from polyrelax.parse.layout import RESERVED_WORDS
from polyrelax.parse.scanner import NAME_PATTERN

FORMAT_VERSION = 1

_INDEX = "(?:0|-?[1-9][0-9]{0,17})"
_NAME = re.compile(rf"({NAME_PATTERN})(?:\[({_INDEX}(?:,{_INDEX})*)\])?")
_SHORT_DECIMAL = 20


def write_poly(problem: Problem) -> str:
    names = _variable_names(problem)
    lines = [f"# {line}" for line in header_lines(problem, names, "poly", FORMAT_VERSION)]
    lines += ["", *_declarations(problem.variables, names), ""]
    lines += wrapped([str(problem.sense), *_sum(problem.objective, names)])
    if problem.constraints:
        lines += ["", "subject to"]
        rows = [row for constraint in problem.constraints for row in _uncrossed(constraint)]
        labels = iter(distinct_names([row.name for row in rows if row.name], _is_label))
        for row in rows:
            label = [f"{next(labels)}:"] if row.name else []
            lines += wrapped([*label, *_relation(row, names)], indent="  ")
    if problem.start:
        values = [f"{names[index]} = {float_text(value)}" for index, value in sorted(problem.start.items())]
        lines += ["", *wrapped(_listed("start", values))]
    return "\n".join(lines) + "\n"


def _listed(keyword: str, items: list[str]) -> list[str]:
    pieces = [f"{item}," for item in items[:-1]] + items[-1:]
    return [f"{keyword} {pieces[0]}", *pieces[1:]]


def _split(name: str) -> tuple[str, tuple[int, ...]] | None:
    """The stem and indices of a name, if the language can spell it."""
    match = _NAME.fullmatch(name)
    if not match or match[1].lower() in RESERVED_WORDS or not unicodedata.is_normalized("NFC", name):
        return None
    return match[1], tuple(map(int, match[2].split(","))) if match[2] else ()


def _is_label(name: str) -> bool:
    return _split(name) is not None and name.lower() != "start"


def _variable_names(problem: Problem) -> list[str]:
    # A stem has one number of indices, so x, x[1] and x[1,2] cannot all keep their names.
    dimensions: dict[str, int] = {}
    for parts in filter(None, map(_split, problem.names)):
        dimensions.setdefault(parts[0], len(parts[1]))

    def is_legal(name: str) -> bool:
        parts = _split(name)
        return parts is not None and dimensions.get(parts[0], 0) == len(parts[1])

    return distinct_names(
        problem.names, is_legal, taken=[stem for stem, count in dimensions.items() if count]
    )


def _declarations(variables: Sequence[Variable], names: list[str]) -> Iterator[str]:
    """One line for each run of like variables whose last index counts up, which keeps their order."""
    runs: list[tuple[str, tuple[int, ...], int, str]] = []
    for variable, name in zip(variables, names, strict=True):
        stem, indices = _split(name) or (name, ())
        attributes = _attributes(variable)
        if runs and indices:
            last_stem, first, length, last_attributes = runs[-1]
            if (last_stem, last_attributes) == (stem, attributes) and indices == (
                *first[:-1],
                first[-1] + length,
            ):
                runs[-1] = (stem, first, length + 1, attributes)
                continue
        runs.append((stem, indices, 1, attributes))
    for stem, first, length, attributes in runs:
        if not first:
            yield f"var {stem}{attributes}"
            continue
        ranges = [f"{index}..{index}" for index in first[:-1]] + [f"{first[-1]}..{first[-1] + length - 1}"]
        yield f"var {stem}[{', '.join(ranges)}]{attributes}"


def _attributes(variable: Variable) -> str:
    kind = "" if variable.kind is Kind.REAL else f" {variable.kind}"
    if variable == Variable(variable.name, kind=variable.kind):
        return kind
    return f"{kind} in [{_bound(variable.lower)}, {_bound(variable.upper)}]"


def _uncrossed(constraint: Constraint) -> list[Constraint]:
    """The language takes an empty range for a typing error, so one is written as its two sides."""
    if constraint.lower <= constraint.upper:
        return [constraint]
    return [replace(constraint, upper=math.inf), replace(constraint, lower=-math.inf)]


def _relation(constraint: Constraint, names: list[str]) -> list[str]:
    pieces = _sum(constraint.body, names)
    if constraint.is_equality:
        pieces[-1] += f" == {_bound(constraint.upper)}"
    elif constraint.lower == -math.inf:
        pieces[-1] += f" <= {_bound(constraint.upper)}"
    elif constraint.upper == math.inf:
        pieces[-1] += f" >= {_bound(constraint.lower)}"
    else:
        pieces[0] = f"{_bound(constraint.lower)} <= {pieces[0]}"
        pieces[-1] += f" <= {_bound(constraint.upper)}"
    return pieces


def _sum(polynomial: Polynomial, names: list[str]) -> list[str]:
    """Each term ends with the next one's sign, so the line may break after any of them."""
    pieces: list[str] = []
    for monomial, coefficient in sorted(polynomial.terms.items(), key=lambda term: (-len(term[0]), term[0])):
        is_negative = coefficient < 0
        if polynomial.written and type(coefficient) is Rounded and polynomial.degree > 2:
            # The terms of an expanded power cancel, so each needs all its digits.
            coefficient = Fraction(coefficient)
        term = _term(monomial, -coefficient if is_negative else coefficient, names)
        if pieces:
            pieces[-1] += " -" if is_negative else " +"
        pieces.append(f"-{term}" if is_negative and not pieces else term)
    return pieces or ["0"]


def _term(monomial: Monomial, size: Number, names: list[str]) -> str:
    if not monomial:
        return _number(size)
    return (
        monomial_text(monomial, names) if size == 1 else f"{_number(size)}*{monomial_text(monomial, names)}"
    )


def _bound(number: Number) -> str:
    return "inf" if number == math.inf else "-inf" if number == -math.inf else _number(number)


def _number(number: Number) -> str:
    """An exact number stays so: as a decimal where it has a short one, or else as a quotient."""
    if isinstance(number, float | Rounded):
        return float_text(number)
    quotient = str(number)
    numerator, denominator = number.as_integer_ratio()
    places = denominator.bit_length()
    if denominator == 1 or 10**places % denominator:
        return quotient
    digits = str(numerator * 10**places // denominator)
    significant = digits.rstrip("0")
    decimal = str(Decimal(f"{significant}e{len(digits) - len(significant) - places}")).lower()
    return decimal if len(decimal) <= max(len(quotient), _SHORT_DECIMAL) else quotient
