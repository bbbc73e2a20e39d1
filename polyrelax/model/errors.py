"""The errors a user can cause, and the place in a file they point to."""

from __future__ import annotations

from dataclasses import dataclass

_SHOWN_WIDTH = 100


@dataclass(frozen=True)
class Place:
    """A position in an input. Lines and columns count from 1; `text` is the whole line."""

    source: str
    line: int | None = None
    column: int | None = None
    text: str | None = None

    def __str__(self) -> str:
        return ":".join(str(part) for part in (self.source, self.line, self.column) if part is not None)

    def excerpt(self) -> str:
        """The line, shortened around the column, with a caret under it."""
        if self.text is None:
            return ""
        at = (self.column or 1) - 1
        start = max(0, at - _SHOWN_WIDTH // 2) if len(self.text) > _SHOWN_WIDTH else 0
        window = self.text[start : start + _SHOWN_WIDTH]
        shown = "".join(letter if letter.isprintable() else " " for letter in window)
        lead = "... " if start else ""
        tail = " ..." if start + _SHOWN_WIDTH < len(self.text) else ""
        caret = f"\n  {' ' * (len(lead) + at - start)}^" if self.column else ""
        return f"\n  {lead}{shown}{tail}{caret}"


class PolyrelaxError(Exception):
    """Base of every error that polyrelax raises on purpose."""

    def __init__(self, message: str, place: Place | None = None) -> None:
        super().__init__(message, place)
        self.message = message
        self.place = place

    def __str__(self) -> str:
        if self.place is None:
            return self.message
        return f"{self.place}: {self.message}{self.place.excerpt()}"


class ModelError(PolyrelaxError, ValueError):
    """The model or another input file is wrong."""


class LimitError(ModelError):
    """The model, or what it would be turned into, passes a documented limit."""


class UsageError(PolyrelaxError, ValueError):
    """An option is wrong, or asks for something that is not installed."""


class NotApplicable(UsageError):
    """The method that was asked for does not apply to this model."""


class RouteWarning(RuntimeWarning):
    """One route of a search failed, and the others went on. What the result claims still holds."""
