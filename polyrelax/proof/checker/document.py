"""Reads a certificate's JSON with exact numbers, and refuses whatever is not of the expected shape."""

from __future__ import annotations

import json
import os
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeVar

from polyrelax.formats.files import FilePath, read_text, source_name
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_CERTIFICATE_BYTES, MAX_DEGREE

_Kind = TypeVar("_Kind")
_DECIMAL = re.compile(r"-?\d{1,400}(\.\d{1,400})?([eE][-+]?\d{1,3})?")
_QUOTIENT = re.compile(r"-?\d{1,1300}(/[1-9]\d{0,1299})?")


class Rejected(Exception):
    """The certificate is well formed, but proves nothing, or less than it claims."""


def _decimal(text: str) -> Decimal:
    """It becomes a fraction only when it is used, since 1e999 is costly."""
    if not _DECIMAL.fullmatch(text):
        raise ModelError(f"the number {text[:30]!r} is too long, or not finite")
    return Decimal(text)


def load(path: FilePath) -> tuple[Any, int]:
    """The content, and the length of its text."""
    place = Place(source_name(path))
    too_large = LimitError(f"a certificate may have {MAX_CERTIFICATE_BYTES // 2**20} MiB at most", place)
    if os.path.isfile(path) and os.path.getsize(path) > MAX_CERTIFICATE_BYTES:
        raise too_large
    if len(text := read_text(path)) > MAX_CERTIFICATE_BYTES:
        raise too_large
    return parse(text, place.source), len(text)


def parse(text: str, source: str) -> Any:
    try:
        return json.loads(text, parse_float=_decimal, parse_constant=_decimal)
    except json.JSONDecodeError as error:
        raise ModelError(f"not valid JSON: {error.msg}", Place(source, error.lineno, error.colno)) from None
    except (ValueError, RecursionError) as error:
        message = getattr(error, "message", "this JSON is too deeply nested, or has a number too long")
        raise ModelError(message, Place(source)) from None


def typed(value: Any, kind: type[_Kind], what: str) -> _Kind:
    if type(value) is not kind:
        names = {dict: "an object", list: "a list", int: "a whole number", str: "text", bool: "true or false"}
        raise ModelError(f"{what} must be {names[kind]}")
    return value


def number(value: Any, what: str) -> Fraction:
    if type(value) in (int, Decimal) or (type(value) is str and _QUOTIENT.fullmatch(value)):
        return Fraction(value)
    raise ModelError(f'{what} must be a number, or a quotient such as "1/3"')


def index(value: Any, count: int, what: str) -> int:
    """A certificate of another model is a failed check, not a malformed file."""
    if not 0 <= typed(value, int, what) < count:
        raise Rejected(f"the model has no {what} {value}")
    return int(value)


def monomial(value: Any, size: int) -> tuple[int, ...]:
    if len(typed(value, list, "a monomial")) > MAX_DEGREE:
        raise LimitError(f"a monomial has a degree above the limit of {MAX_DEGREE}")
    return tuple(sorted(index(variable, size, "variable") for variable in value))


def fields(value: Any, lengths: range, what: str) -> list[Any]:
    if len(entries := typed(value, list, what)) not in lengths:
        raise ModelError(f"{what} has the wrong number of entries")
    return entries
