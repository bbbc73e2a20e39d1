"""The text of a model, and errors that point into it."""

from __future__ import annotations

import re

from polyrelax.model.errors import ModelError, Place
from polyrelax.parse.arithmetic import overflow

_LINE_ENDING = re.compile("\r\n?|[\x85\u2028\u2029]")
_QUOTED_WIDTH = 40


def quoted(text: str) -> str:
    """A piece of the input, made short and printable for a message."""
    return repr(text if len(text) <= _QUOTED_WIDTH else text[:_QUOTED_WIDTH] + "...")


def located(error: ModelError | OverflowError, place: Place) -> ModelError:
    """The error with a place, unless it already has a more precise one."""
    fault = error if isinstance(error, ModelError) else overflow()
    return fault if fault.place else type(fault)(fault.message, place)


class Source:
    """Tokens and trees carry only an offset; lines and columns are worked out when an error needs them."""

    def __init__(self, name: str, text: str) -> None:
        self.name = name
        self.text = _LINE_ENDING.sub("\n", text.lstrip("\ufeff"))

    def line_number(self, at: int) -> int:
        return self.text.count("\n", 0, at) + 1

    def place(self, at: int) -> Place:
        start = self.text.rfind("\n", 0, at) + 1
        end = self.text.find("\n", at)
        line = self.text[start:] if end < 0 else self.text[start:end]
        return Place(self.name, self.line_number(at), at - start + 1, line)

    def error(self, message: str, at: int) -> ModelError:
        return ModelError(message, self.place(at))

    def locate(self, error: ModelError | OverflowError, at: int) -> ModelError:
        """As `located`. An error passes many callers, and only the first works out its place."""
        return error if isinstance(error, ModelError) and error.place else located(error, self.place(at))
