"""Numeric tables, as spreadsheets save them."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from polyrelax.formats.files import read_text
from polyrelax.formats.reading import shown, typed_number
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_TERMS
from polyrelax.model.polynomial import Number
from polyrelax.parse.source import located

Table = tuple[Number, ...] | tuple[tuple[Number, ...], ...]

_NUMERIC = re.compile(r"[-+−]?(?=[.,]?\d)[\d.,'\u00a0\u202f ]*+(?:[eE][-+−]?\d+)?")
# A slip in a number, or a missing one, must not pass for a label.
_DAMAGED = re.compile(r"(?i)[-+−(]?[$€£]?[\d.,]+ ?[a-z%€)]?|#.*[!?]|#?n/a|na|nan|null|[-+]?inf")
_GROUPED = {mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[-+−]?\d{1,3}(?:['\u00a0\u202f ]\d{3})+(?:[.,]\d*)?")


class _Row(NamedTuple):
    cells: list[str]
    place: Place

    def error(self, message: str) -> ModelError:
        return ModelError(message, self.place)


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def _is_label(cell: str) -> bool:
    return not (_is_numeric(cell) or _DAMAGED.fullmatch(cell))


def read_table(path: str) -> Table:
    """A list of rows, or one list if there is only one row or one column."""
    rows, delimiter = _rows(read_text(path), path)
    header = None
    while rows and _is_heading(rows[0], rows[-1]):
        header = rows.pop(0)
    if not rows:
        raise ModelError("the table has no row of numbers", Place(path))
    width = max(len(row.cells) for row in rows)
    has_corner = header is not None and len(header.cells) > 1 and not header.cells[0]
    is_shifted = header is not None and 1 < len(header.cells) == width - 1 and delimiter != " "
    if len(rows) > 2 and re.fullmatch(r"(?i)(grand )?(total|sum)s?:?", rows[-1].cells[0]):
        raise rows[-1].error(
            "ambiguous: this row may be data or a total; remove it, or give it another label"
        )
    if len(rows) * width > MAX_TERMS:
        raise LimitError(f"the table has more than {MAX_TERMS:,} numbers", Place(path))
    for row in rows:
        if len(row.cells) != width:
            raise row.error(
                f"this row has {len(row.cells)} cells, and others have {width}; fill or remove it"
            )
        if delimiter == "," and width == 2 and re.fullmatch(r"0\d+", row.cells[1]):
            raise row.error("ambiguous: the comma may be a decimal mark or separate two columns; use a point")
    columns = [
        column
        for column in range(has_corner or is_shifted, width)
        if not all(_is_label(row.cells[column]) for row in rows) or _is_stray(rows, column)
    ]
    decimal = _decimal_mark(rows, columns, delimiter)
    table = tuple(tuple(_number(row, column, decimal) for column in columns) for row in rows)
    if not columns:
        raise ModelError("the table has no column of numbers", Place(path))
    return tuple(row[0] for row in table) if len(columns) == 1 else table[0] if len(table) == 1 else table


def _is_stray(rows: list[_Row], column: int) -> bool:
    """After the first column, empty cells and a single word are more likely missing numbers than labels."""
    return column > 0 and (len(rows) == 1 or not any(row.cells[column] for row in rows))


def _is_heading(row: _Row, last: _Row) -> bool:
    """A title or a header. Numbers can be column names only after an empty corner."""
    return all(map(_is_label, row.cells)) or bool(last.cells[0] and not row.cells[0] and all(row.cells[1:]))


def _rows(text: str, path: str) -> tuple[list[_Row], str]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t;,|\u00a0")]
    lines = [(number, line) for number, line in lines if not re.match(r"\s*#(\s|$)", line)]
    if lines and (declared := re.fullmatch(r'(?i)"?sep=(.)"?\s*', lines[0][1])):
        delimiter, lines = declared[1], lines[1:]
    else:
        # The last line is data, whatever stands above it.
        last = re.sub(r'"[^"]*"', "0", lines[-1][1].strip()) if lines else ""
        delimiter = next((mark for mark in ";\t|" if mark in last), ",")
        if delimiter == "," and re.fullmatch(r"(?:[^\s,]++(?:,\d++)?+ ++)++[^\s,]++(?:,\d++)?+", last):
            delimiter = " "
    rows = []
    for number, line in lines:
        place = Place(path, number, None, line)
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise ModelError(f"cannot split this row: {error}", place) from None
        cells = [cell.replace("\u200b", "").strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(cells, place))
    while rows and all(
        len(row.cells) > 1 and not row.cells[0] for row in rows if len(row.cells) > 1 or row is rows[-1]
    ):
        rows = [row._replace(cells=row.cells[1:]) if not row.cells[0] else row for row in rows]
    return rows, delimiter


def _decimal_mark(rows: list[_Row], columns: list[int], delimiter: str) -> str:
    """Found from the cells that leave no doubt; 1,234 and 1.234 may each be a fraction or a thousand."""
    evidence: dict[str, tuple[_Row, str]] = {}
    doubtful: dict[str, tuple[_Row, str]] = {}
    for row in rows:
        for cell in map(row.cells.__getitem__, columns):
            if (at := max(cell.rfind("."), cell.rfind(","))) < 0 or not _is_numeric(cell):
                continue
            mark = cell[at]
            if cell.count(mark) > 1:
                evidence.setdefault(",."[mark == ","], (row, cell))
            else:
                (doubtful if _GROUPED[mark].fullmatch(cell) else evidence).setdefault(mark, (row, cell))
    if len(evidence) == 2:
        row, cell = evidence[","]
        raise row.error(
            f"ambiguous: {shown(cell)} has a decimal comma, and {shown(evidence['.'][1])} a point"
        )
    if evidence:
        return next(iter(evidence))
    usual = "," if delimiter == ";" else "."
    if other := doubtful.get(",."[usual == ","]):
        raise other[0].error(
            f"ambiguous: the mark in {shown(other[1])} may be decimal or separate thousands; "
            "save the table with decimal points, commas between cells and no thousands separators"
        )
    return usual


def _number(row: _Row, column: int, decimal: str) -> Number:
    cell, grouping = row.cells[column], ",."[decimal == ","]
    if not cell:
        raise row.error(f"cell {column + 1} is empty; write 0 if that is meant")
    whole, mark, fraction = cell.partition(decimal)
    if _GROUPED[grouping].fullmatch(whole) or _SPACED.fullmatch(cell):
        whole = re.sub(r"[^-+−\d]", "", whole)
    try:
        return typed_number(whole + "." * bool(mark) + fraction if _is_numeric(cell) else cell)
    except ModelError as error:
        raise located(type(error)(f"cell {column + 1}: {error.message}"), row.place) from None
