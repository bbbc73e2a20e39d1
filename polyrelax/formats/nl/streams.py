"""The header of an AMPL .nl file, and its letters and numbers, from text or from binary."""

from __future__ import annotations

import math
import re
import struct
from dataclasses import dataclass

from polyrelax.formats.reading import Request, number_from, shown
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_CONSTRAINTS, MAX_MAGNITUDE, MAX_TERMS, MAX_VARIABLES
from polyrelax.model.precision import Number, from_binary, reads_doubles
from polyrelax.model.problem import Kind

HEADER_LINES = 10
_LEAST_FIELDS = (3, 2, 2, 2, 2, 2, 2, 2, 5)
_WHOLE = re.compile(r"[-+]?[0-9]{1,18}")
_TRUNCATED = "the file ends in the middle of a segment; it may be truncated"


@dataclass(frozen=True)
class Header:
    variables: int
    constraints: int
    objectives: int
    definitions: int
    # The entries of the J segments, and those of the G segments.
    entries: tuple[int, int]
    kinds: list[Kind]
    is_big_endian: bool


def read_header(lines: list[str], source: str, length: int) -> Header:
    def place(line: int) -> Place:
        return Place(source, line, None, lines[line - 1] if line <= len(lines) else None)

    if not re.match(r"[gb](\d|\s|$)", lines[0]):
        raise ModelError("this is no .nl file, which starts with g or b and a count", place(1))
    rows: dict[int, list[int]] = {}
    for line, least in enumerate(_LEAST_FIELDS, 2):
        if line >= len(lines):
            raise ModelError(
                "the file ends within its header of 10 lines; it may be truncated", place(len(lines))
            )
        fields = lines[line - 1].partition("#")[0].split()
        if len(fields) < least or not all(_WHOLE.fullmatch(field) and int(field) >= 0 for field in fields):
            raise ModelError(f"expected at least {least} counts on this line of the header", place(line))
        rows[line] = [*map(int, fields), 0, 0, 0, 0]
    (size, count, objectives, _, _, logical), definitions = rows[2][:6], sum(rows[10])
    for line, number, limit, what in (
        (2, size, MAX_VARIABLES, "variables"),
        (2, count + objectives, MAX_CONSTRAINTS, "constraints"),
        (8, sum(rows[8]), MAX_TERMS, "terms"),
        (10, definitions, MAX_VARIABLES, "defined variables"),
    ):
        if number > limit:
            raise LimitError(f"the header gives {number:,} {what}, and the limit is {limit:,}", place(line))
        if number > length:
            raise ModelError(f"the header gives {number:,} {what}, more than the file can hold", place(line))
    if logical:
        raise ModelError("logical constraints are not supported", place(2))
    if not size:
        raise ModelError("the model has no variables; it needs at least one", place(2))
    if (kinds := _kinds(size, rows[5], rows[7])) is None:
        raise ModelError("the counts of nonlinear and discrete variables do not fit the total", place(7))
    return Header(size, count, objectives, definitions, (rows[8][0], rows[8][1]), kinds, rows[6][2] == 2)


def _kinds(size: int, nonlinear: list[int], discrete: list[int]) -> list[Kind] | None:
    """Those nonlinear in both, in constraints, in objectives, and in neither. Integers end each group."""
    in_rows, in_objectives, in_both = nonlinear[:3]
    binaries, integers, *nonlinear_integers = discrete[:5]
    ends = [in_both, in_rows, max(in_rows, in_objectives), size - integers, size]
    counts = [*nonlinear_integers, binaries, integers]
    kinds: list[Kind] = []
    for group, (end, count) in enumerate(zip(ends, counts, strict=True)):
        if not len(kinds) + count <= end <= size:
            return None
        kinds += [Kind.REAL] * (end - len(kinds) - count) + [
            Kind.BINARY if group == 3 else Kind.INTEGER
        ] * count
    return kinds


class TextStream:
    """A record is a line. `at` is its number."""

    def __init__(self, lines: list[str], request: Request) -> None:
        self._lines, self._request = lines, request
        self.at = HEADER_LINES
        self._fields: list[str] = []

    def place(self, at: int) -> Place:
        line = min(max(at, 1), len(self._lines))
        return Place(self._request.source, line, None, self._lines[line - 1])

    def letter(self) -> str:
        """It opens a record, and is empty at the end of the file."""
        while self.at < len(self._lines):
            text = self._lines[self.at].partition("#")[0].strip()
            self.at += 1
            if text and self.at == len(self._lines):
                raise ModelError("the last line has no end; the file may be truncated")
            if text:
                self._fields = text[1:].split()[::-1]
                return text[0]
        return ""

    def record(self) -> None:
        while self.at < len(self._lines) - 1:
            self._fields = self._lines[self.at].partition("#")[0].split()[::-1]
            self.at += 1
            if self._fields:
                return
        self.letter()
        raise ModelError(_TRUNCATED)

    def word(self) -> str:
        if not self._fields:
            raise ModelError("a field is missing on this line")
        return self._fields.pop()

    def whole(self, code: str = "i") -> int:
        text = self.word()
        if not ((text.isdigit() and text.isascii() and len(text) < 19) or _WHOLE.fullmatch(text)):
            raise ModelError(f"expected a whole number, found {shown(text)}")
        return int(text)

    def number(self, infinity: float | None = None) -> Number:
        return number_from(self.word(), infinity)

    def entry(self) -> tuple[int, Number]:
        """A record of an index and a number, as most of a large file is."""
        fields = self._lines[self.at].split() if self.at < len(self._lines) - 1 else ()
        if len(fields) == 2 and _WHOLE.fullmatch(fields[0]) and "#" not in fields[1]:
            self.at += 1
            return int(fields[0]), number_from(fields[1])
        self.record()
        return self.whole(), self.number()


class BinaryStream:
    """`at` is the offset of the record."""

    def __init__(self, data: bytes, start: int, request: Request, is_big_endian: bool) -> None:
        self._data, self._request, self._order = data, request, ">" if is_big_endian else "<"
        self.at = self._next = start

    def place(self, at: int) -> Place:
        return Place(f"{self._request.source}, byte {at}")

    def letter(self) -> str:
        self.at, self._next = self._next, self._next + 1
        return self._data[self.at : self._next].decode("latin-1")

    def record(self) -> None:
        self.at = self._next

    def _taken(self, count: int) -> bytes:
        if not 0 <= count <= len(self._data) - self._next:
            raise ModelError(_TRUNCATED)
        self._next += count
        return self._data[self._next - count : self._next]

    def word(self) -> str:
        return self._taken(self.whole()).decode("latin-1")

    def whole(self, code: str = "i") -> int:
        return int(struct.unpack(self._order + code, self._taken(2 if code == "h" else 4))[0])

    def number(self, infinity: float | None = None) -> Number:
        value: float = struct.unpack(self._order + "d", self._taken(8))[0]
        if infinity is not None and abs(value) >= infinity:
            return math.copysign(math.inf, value)
        if not abs(value) <= MAX_MAGNITUDE:
            raise ModelError(f"expected a number of at most {MAX_MAGNITUDE:g} in size, found {value}")
        return value if reads_doubles() else from_binary(value)

    def entry(self) -> tuple[int, Number]:
        self.record()
        return self.whole(), self.number()
