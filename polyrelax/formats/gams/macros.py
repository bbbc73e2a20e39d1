"""The compile-time variables of GAMS: `$set`, `%name%`, and the conditions of `$if`."""

from __future__ import annotations

import re

from polyrelax.formats.gams.cursor import QUOTED
from polyrelax.formats.reading import shown
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_FILE_BYTES

# A name is looked up in this order.
SCOPES = ("setlocal", "set", "setglobal")

_REFERENCE = re.compile(r"%([\w.]++)%")
_USER_STRING = re.compile(r"gams\.u(?:ser)?[1-5]")
# GAMS fills these in from its machine or its command line.
_OUTSIDE_VALUE = re.compile(r"%\w++\.[\w.]++%|%[0-9]")
_DEFINITION = re.compile(r"(\w++)(?:\s*+=|\s|$)(.*)")
_OPERAND = rf"{QUOTED}|[^\s='\"]++"
_CONDITION = re.compile(
    rf"(?i)(?P<negated>not\s++)?+(?:(?P<left>{_OPERAND})\s*+==\s*+(?P<right>{_OPERAND})"
    r"|(?P<scope>set(?:local|global)?)\s++(?P<name>\w++)|gamsversion\s++[0-9]++|errorfree)(?:\s++|$)"
)


class Macros:
    """As in a run of a current GAMS with nothing on its command line."""

    def __init__(self) -> None:
        self._values: dict[str, dict[str, str]] = {scope: {} for scope in SCOPES}
        self._inserted_letters = 0

    def define(self, scope: str, definition: str) -> None:
        if (match := _DEFINITION.match(definition)) is None:
            raise ModelError(f"expected a name and its value after ${scope}")
        self._values[scope][match[1].lower()] = _unquoted(match[2].strip())

    def expanded(self, line: str) -> str:
        """A name with no value stays as it is written."""
        return _REFERENCE.sub(self._replacement, line) if "%" in line else line

    def _replacement(self, reference: re.Match[str]) -> str:
        name = reference[1].lower()
        if _USER_STRING.fullmatch(name):
            return ""
        value = next((values[name] for values in self._values.values() if name in values), reference[0])
        self._inserted_letters += len(value)
        if self._inserted_letters > MAX_FILE_BYTES:
            raise LimitError(f"the %names% expand to more than the limit of {MAX_FILE_BYTES:,} letters")
        return value

    def test(self, text: str, ignore_case: bool) -> tuple[bool, str]:
        """Whether the condition at the start of the text holds, and what follows it."""
        match = _CONDITION.match(text)
        if match is None or _OUTSIDE_VALUE.search(match[0]):
            raise ModelError(
                f"the condition {shown(text)} is not supported; use 'set NAME', or compare two texts with =="
            )
        holds = True
        if match["left"]:
            left, right = _unquoted(match["left"]), _unquoted(match["right"])
            holds = left.lower() == right.lower() if ignore_case else left == right
        elif scope := (match["scope"] or "").lower():
            searched = SCOPES if scope == "set" else (scope,)
            holds = any(match["name"].lower() in self._values[each] for each in searched)
        return holds != bool(match["negated"]), text[match.end() :]


def _unquoted(text: str) -> str:
    return text[1:-1] if re.fullmatch(QUOTED, text) else text
