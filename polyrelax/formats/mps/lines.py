"""Splits the lines of an MPS file into fields, and finds what its comments say."""

from __future__ import annotations

import re
from collections.abc import Callable

from polyrelax.model.errors import ModelError
from polyrelax.model.problem import Sense

_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = (0, 3, 12, 13, 22, 23, 36, 37, 38, 47, 48)
_FIXED_COMMENT_STARTS = (14, 39)
_SENSE = re.compile(r"(?i)(min|max)(?:imi[sz]e|imum)?")
_SENSE_COMMENT = re.compile(r"(?i)\s*\*\s*(?:obj(?:ective)?\s*)?sense\s*[:=]?\s*([a-z]+)\s*")


def fixed_fields(line: str) -> list[str]:
    if not line[:1].isspace():
        return line.split()
    line = line[: next((at for at in _FIXED_COMMENT_STARTS if line[at : at + 1] == "$"), None)]
    if any(line[at : at + 1].strip() for at in _FIXED_GAPS) or line[61:].strip():
        raise ModelError("not in fixed columns")
    return [text for start, end in _FIXED_FIELDS if (text := line[start:end].strip())]


def without_comment(fields: list[str], first: int, is_declared: Callable[[str], bool]) -> list[str]:
    """To CPLEX a $ starts a comment, and to Gurobi it may start a name, as it does before field `first`."""
    for at, text in enumerate(fields[1:], 1):
        if text.startswith("$") and (at >= first or text == "$") and not is_declared(text):
            return fields[:at]
    return fields


def sense_named(word: str) -> Sense | None:
    if match := _SENSE.fullmatch(word):
        return Sense.MINIMIZE if match[1].lower() == "min" else Sense.MAXIMIZE
    return None


def sense_in_comment(line: str) -> Sense | None:
    """PuLP states the sense only in a line such as *SENSE:Maximize."""
    match = _SENSE_COMMENT.fullmatch(line)
    return sense_named(match[1]) if match else None
