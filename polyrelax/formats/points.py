"""Points that a user gives: `x=1,y=2`, a file, or a mapping."""

from __future__ import annotations

import json
import math
import os
import re
from collections.abc import Collection, Container, Iterator, Mapping
from difflib import get_close_matches
from fractions import Fraction
from os.path import exists
from typing import Any

from polyrelax.formats.files import read_text
from polyrelax.model.complex import complex_variables, part_names
from polyrelax.model.errors import Place, UsageError
from polyrelax.model.limits import MAX_MAGNITUDE
from polyrelax.model.problem import Problem

_ASSIGNMENT = re.compile(r"[\s,;]*([^\s=,;\[]+(?:\[[^\]]*\])?)(?:\s*[=,;]\s*|\s+)([^\s,;]+)[\s,;]*")


def read_point(problem: Problem, given: Any) -> dict[int, float]:
    """Values by variable index. Variables that are not mentioned are left out."""
    given = os.fspath(given) if isinstance(given, os.PathLike) else given
    if isinstance(given, Mapping):
        return _indexed(problem, given, "the point")
    if not isinstance(given, str):
        if not isinstance(given, Collection) or len(given) != len(names := problem.own_names):
            raise UsageError(f"a point is a mapping from names, or a list of {len(problem.own_names)} values")
        return _indexed(problem, dict(zip(names, given, strict=True)), "the point")
    if exists(given):
        text = read_text(given)
        if text.lstrip().startswith("{"):
            return point_from_json(problem, text, given)
        return _indexed(problem, _assignments(text, given), given)
    if "=" not in given:
        raise UsageError(f"'{given}' is neither a file nor a point such as x=1,y=2")
    return _indexed(problem, _assignments(given, "the point"), "the point")


def point_from_json(problem: Problem, text: str, source: str) -> dict[int, float]:
    """A saved result, or an object of names and values."""
    try:
        content = json.loads(text)
    except json.JSONDecodeError as error:
        raise UsageError(f"not valid JSON: {error.msg}", Place(source, error.lineno, error.colno)) from None
    except (RecursionError, ValueError):
        raise UsageError("this JSON is too deeply nested, or has a number too long", Place(source)) from None
    values = content["variables"] if "status" in content and "variables" in content else content
    if not isinstance(values, dict):
        raise UsageError("this result holds no point", Place(source))
    return _indexed(problem, values, source)


def _assignments(text: str, source: str) -> dict[str, str]:
    values = {}
    for number, line in enumerate(text.splitlines(), 1):
        content, position = line.partition("#")[0].rstrip(), 0
        while position < len(content):
            if not (match := _ASSIGNMENT.match(content, position)):
                raise UsageError("expected NAME=VALUE", Place(source, number, position + 1, line))
            values[match[1]] = match[2]
            position = match.end()
    return values


def _by_parts(values: Mapping[str, Any], wholes: Container[str], source: str) -> Iterator[tuple[str, Any]]:
    """A complex value is a number, [re, im], or text such as 1-2j."""
    for name, value in values.items():
        if (whole := str(name).replace(" ", "")) not in wholes:
            yield name, value
            continue
        try:
            number = complex(*value) if isinstance(value, list | tuple) else complex(value)
        except (TypeError, ValueError, OverflowError):
            raise UsageError(
                f"the value of '{whole}' must be like 1-2j, not {value!r}", Place(source)
            ) from None
        yield from zip(part_names(whole), (number.real, number.imag), strict=True)


def _indexed(problem: Problem, values: Mapping[str, Any], source: str) -> dict[int, float]:
    index_of = {name: index for index, name in enumerate(problem.names)}
    point = {}
    for given_name, value in _by_parts(values, complex_variables(problem.names), source):
        name = str(given_name) if str(given_name) in index_of else str(given_name).replace(" ", "")
        if name not in index_of:
            close = get_close_matches(name, list(index_of)[:5000], 1)
            hint = f"; did you mean '{close[0]}'?" if close else ""
            raise UsageError(f"the model has no variable '{name}'{hint}", Place(source))
        try:
            number = float(Fraction(value) if isinstance(value, str) and "/" in value else value)
        except (TypeError, ValueError, ZeroDivisionError, OverflowError):
            number = math.nan
        if not abs(number) <= MAX_MAGNITUDE:
            raise UsageError(f"the value of '{name}' must be a finite number, not {value!r}", Place(source))
        point[index_of[name]] = number
    return problem.algebraic.lifted(point) if problem.algebraic else point
