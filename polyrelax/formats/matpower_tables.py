"""The tables of a MATPOWER case. The file is MATLAB code, of which only plain assignments are read."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from polyrelax.formats.reading import located, number_from, shown
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number
from polyrelax.parse.source import Source

_STRING = r"'(?:[^'\n]|'')*+'|\"[^\"\n]*+\""
_NOISE = re.compile(
    rf"(?P<text>{_STRING})|^[ \t]*%\{{[ \t]*$(?s:.*?)(?:^[ \t]*%\}}[ \t]*$|\Z)|[%#].*|\.\.\..*\n?",
    re.MULTILINE,
)
_HEADING = re.compile(r"function\s+(?:(?P<struct>\w+)|\[[\w\s,]*\])\s*=\s*(?P<name>\w+)(?:\s*\(\s*\))?")
_ASSIGNMENT = re.compile(
    rf"(?P<name>[A-Za-z]\w*+(?:\.\w++)*+)\s*=\s*(?:\[(?P<table>[^\[\]]*+)\]|\{{(?:{_STRING}|[^{{}}'\"])*+\}}"
    rf"|(?P<text>{_STRING})|(?P<number>[-+.\w]++))[ \t]*(?:[;,\n]|\Z)"
)
_FILLER = re.compile(r"(?:[\s;]|(?:end|endfunction|return)\b(?=[ \t]*(?:[;\n]|\Z)))*+")
_NEVER_RUN = "a case file is read as data and never run; save the case from MATPOWER with savecase"


class Row(NamedTuple):
    """`at` is its place in the text."""

    values: list[Number]
    at: int


@dataclass(frozen=True)
class Field:
    """`span` is that of its numbers, which are read only if they are wanted."""

    at: int
    span: tuple[int, int] | None


class Case:
    def __init__(self, source: Source) -> None:
        self.source, self.name = source, ""
        # Comments become blanks, so that every place stays where it is.
        self._text = text = _NOISE.sub(lambda found: found["text"] or " " * len(found[0]), source.text)
        self.fields: dict[str, Field] = {}
        at, prefix = self._skipped(0), "mpc."
        if heading := _HEADING.match(text, at):
            self.name, at = heading["name"], heading.end()
            prefix = f"{heading['struct']}." if heading["struct"] else ""
        while (at := self._skipped(at)) < len(text):
            if not (found := _ASSIGNMENT.match(text, at)) or not found["name"].startswith(prefix):
                is_open = re.match(r"[\w.]+\s*=\s*\[[^\[\]]*+(\[|\Z)", text[at:])
                raise source.error(
                    "this table is not closed with ]" if is_open else f"this is code, but {_NEVER_RUN}", at
                )
            if (name := found["name"].removeprefix(prefix)) in self.fields:
                raise source.error(f"this changes {shown(name)}, but {_NEVER_RUN}", at)
            spans = (found.span(kind) for kind in ("table", "number") if found[kind] is not None)
            self.fields[name], at = Field(at, next(spans, None)), found.end()

    def _skipped(self, at: int) -> int:
        filler = _FILLER.match(self._text, at)
        return filler.end() if filler else at

    def has_entries(self, name: str) -> bool:
        field = self.fields.get(name)
        return bool(field and field.span and self._text[slice(*field.span)].strip(" \t\n;,"))

    def rows(self, name: str, columns: int) -> Iterator[Row]:
        """Each has at least that many numbers."""
        if (field := self.fields.get(name)) is None or field.span is None:
            raise self.source.error(f"the case needs the numbers of mpc.{name}", field.at if field else 0)
        width = 0
        for line in re.compile(r"[^;\s][^;\n]*").finditer(self._text, *field.span):
            try:
                values = [self._number(word) for word in line[0].replace(",", " ").split()]
                if len(values) < columns or len(values) != (width := width or len(values)):
                    raise ModelError(
                        f"this row of {name} has {len(values)} numbers, and needs {max(columns, width)}"
                    )
            except ModelError as error:
                raise located(error, self.source.place(line.start())) from None
            yield Row(values, line.start())

    def _number(self, word: str) -> Number:
        if word.lower().lstrip("+-") == "inf":
            return -math.inf if word[0] == "-" else math.inf
        return number_from(word)
