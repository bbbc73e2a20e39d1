"""Reads a text as lines of blank-separated fields, with errors that point at a field."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

from polyrelax.formats.reading import Request, number_from, shown
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.polynomial import Number
from polyrelax.parse.source import located

_LONGEST_COUNT = 40


class Records:
    """Blank lines and comment lines are skipped, and so are the fields past those asked for."""

    def __init__(self, text: str, request: Request, comment_marks: str) -> None:
        self._source = request.source
        self._lines = text.rstrip().split("\n")
        self._comment_marks = comment_marks
        # The number of the line last read.
        self.line = 0

    def at_end(self) -> bool:
        return not any(self._is_record(self._lines[i].split()) for i in range(self.line, len(self._lines)))

    def require_end(self, message: str) -> None:
        if not self.at_end():
            self.fields(1, "the end")
            raise self.error(message)

    def _is_record(self, fields: list[str]) -> bool:
        return bool(fields) and fields[0][0] not in self._comment_marks

    def place(self, field: int = 0, line: int | None = None) -> Place:
        line = line or max(self.line, 1)
        text = self._lines[line - 1]
        starts = [match.start() for match in re.finditer(r"\S+", text)]
        return Place(self._source, line, (starts[field] if field < len(starts) else len(text)) + 1, text)

    def error(self, message: str, field: int = 0) -> ModelError:
        return ModelError(message, self.place(field))

    def fields(self, count: int, what: str) -> list[str]:
        while self.line < len(self._lines):
            fields = self._lines[self.line].split()
            self.line += 1
            if self._is_record(fields):
                if len(fields) < count:
                    raise self.error(f"expected {count} fields for {what}, found {len(fields)}", len(fields))
                return fields
        raise self.error(f"the file ends before {what}; it may be truncated")

    def count(self, what: str, limit: int) -> int:
        return self.whole(self.fields(1, what), 0, what, limit)

    def variable_count(self, fields: Sequence[str], what: str, limit: int) -> int:
        if not (size := self.whole(fields, 0, what, limit)):
            raise self.error("the model has no variables; it needs at least one")
        return size

    def whole(self, fields: Sequence[str], field: int, what: str, limit: int) -> int:
        text = fields[field]
        if not (text.isascii() and text.isdigit()):
            raise self._unexpected(f"{what}, a whole number of 0 or more", text, field)
        if len(text) > _LONGEST_COUNT or int(text) > limit:
            raise LimitError(f"{what} is above the limit of {limit:,}", self.place(field))
        return int(text)

    def index(self, fields: Sequence[str], field: int, size: int) -> int:
        """The file counts from 1, and the result from 0."""
        try:
            index = int(fields[field])
        except ValueError:
            raise self._unexpected("an index (is the count above right?)", fields[field], field) from None
        if not 1 <= index <= size:
            raise self.error(f"index out of range: it must lie in 1..{size}", field)
        return index - 1

    def number(self, fields: Sequence[str], field: int, infinity: float | None = None) -> Number:
        """A finite number, unless `infinity` gives the size from which a number is infinite."""
        try:
            return number_from(fields[field], infinity)
        except ModelError as error:
            raise located(error, self.place(field)) from None

    def columns(self, count: int, sizes: Sequence[int], what: str) -> tuple[list[list[int]], list[Number]]:
        """The columns of `count` records, each with an index for every size and then a finite number.

        A plain, valid table is converted in bulk; any other is read by line, which finds the error.
        """
        width = len(sizes) + 1
        # The marker shows where each line ended, so a short line cannot borrow from a long one.
        fields = " ; ".join(self._lines[self.line : self.line + count]).split()
        if len(fields) == count * (width + 1) - 1 and fields[width :: width + 1].count(";") == count - 1:
            with suppress(ValueError):
                indices = [_indices(fields[field :: width + 1], size) for field, size in enumerate(sizes)]
                texts = fields[width - 1 :: width + 1]
                value_of = {text: number_from(text) for text in set(texts)}
                self.line += count
                return indices, list(map(value_of.__getitem__, texts))
        indices, values = [[] for _ in sizes], []
        for _ in range(count):
            fields = self.fields(width, what)
            for field, size in enumerate(sizes):
                indices[field].append(self.index(fields, field, size))
            values.append(self.number(fields, len(sizes)))
        return indices, values

    def _unexpected(self, expected: str, found: str, field: int) -> ModelError:
        return self.error(f"expected {expected}, found {shown(found)}", field)


def _indices(column: list[str], size: int) -> list[int]:
    distinct = {text: int(text) - 1 for text in set(column)}
    if not all(0 <= index < size for index in distinct.values()):
        raise ValueError("an index is out of range")
    return list(map(distinct.__getitem__, column))
