"""Reads MPS, free or fixed, with the quadratic sections as SCIP and Gurobi understand them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

from polyrelax.formats.mps import blocks as mps_blocks
from polyrelax.formats.mps.bounds import Bounds
from polyrelax.formats.mps.lines import fixed_fields, sense_in_comment, sense_named, without_comment
from polyrelax.formats.mps.rows import Row
from polyrelax.formats.reading import Draft, Request, half, number_from, shown
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.polynomial import Number, is_infinite
from polyrelax.model.problem import Kind, Problem, Sense
from polyrelax.parse.budget import check_constraints
from polyrelax.parse.source import located

_UNSUPPORTED = frozenset(
    [
        "SETS",
        "CSECTION",
        "LAZYCONS",
        "USERCUTS",
        "DELAYEDROWS",
        "MODELCUTS",
        "PWLOBJ",
        "PWLCON",
        "SCENARIOS",
    ]
)
_SENSE_HEADINGS = ("OBJSENSE", "OBJSENS", "OBJSEN")
_WITH_ARGUMENT = frozenset(
    ("NAME", *_SENSE_HEADINGS, "OBJNAME", "QCMATRIX", "QSECTION", "CSECTION", "SCENARIOS")
)


def read_mps(text: str, request: Request) -> Problem:
    lines = text.split("\n")
    try:
        return _Reader(lines, request, str.split).read()
    except LimitError:
        raise
    except ModelError:
        # Only in fixed columns may a name hold a space.
        with suppress(ModelError):
            return _Reader(lines, request, fixed_fields).read()
        raise


class _Reader:
    def __init__(self, lines: list[str], request: Request, split: Callable[[str], list[str]]) -> None:
        self._lines, self._request, self._split = lines, request, split
        self._draft = Draft(may_cross=True)
        self._bounds = Bounds(self._draft, lambda name: self._in_one_set("BOUNDS", name))
        self._blocks = mps_blocks.Blocks(self._draft)
        self._section = ""
        self._rows: dict[str, Row] = {}
        self._objective: Row | None = None
        self._objective_name: str | None = None
        self._line = 0
        self._stated_sense: Sense | None = None
        self._commented_sense: Sense | None = None
        self._objective_pairs: set[tuple[int, int]] = set()
        self._in_integers = False
        # The column whose lines are being read.
        self._column_name, self._monomial = "", (0,)
        self._set_names: dict[str, str] = {}
        self._quadratic_row = Row("N", 0)
        self._sections: dict[str, Callable[[list[str]], None]] = {
            "NAME": self._stray,
            **dict.fromkeys(_SENSE_HEADINGS, self._sense),
            "OBJNAME": self._name_objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._right_side,
            "RANGES": self._range,
            "BOUNDS": lambda fields: self._bounds.read(fields, self._line),
            "QUADOBJ": lambda fields: self._quadratic(fields, halved=True, once=True),
            "QSECTION": lambda fields: self._quadratic(fields, halved=True, once=True),
            "QMATRIX": lambda fields: self._quadratic(fields, halved=True, once=False),
            "QCMATRIX": lambda fields: self._quadratic(fields, halved=False, once=False),
            "INDICATORS": self._indicator,
            **dict.fromkeys(mps_blocks.SECTIONS, self._block_line),
        }
        self._conditions: dict[str, tuple[int, Number, int]] = {}

    def _place(self, line: int) -> Place:
        return Place(self._request.source, max(line, 1), None, self._lines[max(line, 1) - 1])

    def read(self) -> Problem:
        try:
            self._read_sections()
            self._settle_objective()
            for name, row in self._rows.items():
                self._line = row.line
                if row.kind != "N":
                    if name in self._conditions:
                        self._draft.conditions[len(self._draft.constraints)] = self._conditions[name]
                    self._draft.constrain(row.terms, *row.sides(), name)
            if self._objective is not None:
                self._draft.objective = self._objective.terms | {(): -self._objective.side}
            self._blocks.finish(self._place)
        except (ModelError, OverflowError) as error:
            raise located(error, self._place(self._line)) from None
        self._bounds.finish()
        return self._draft.finish(self._place)

    def _block_line(self, fields: list[str]) -> None:
        is_outdented = bool(self._lines[self._line - 1][:3].strip())
        self._blocks.read(self._section, fields, self._line, is_outdented)

    def _indicator(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() != "IF" or fields[2] not in self._draft.index_of:
            raise ModelError("expected IF, a row, a binary column and its value")
        if self._row_named(fields[1]).kind == "N" or fields[1] in self._conditions:
            raise ModelError(f"the row {shown(fields[1])} cannot take this condition")
        self._conditions[fields[1]] = self._draft.index_of[fields[2]], number_from(fields[3]), self._line

    def _settle_objective(self) -> None:
        draft, stated, commented = self._draft, self._stated_sense, self._commented_sense
        draft.sense = stated or commented or Sense.MINIMIZE
        if stated is None and commented is Sense.MAXIMIZE:
            draft.remark("sense", "Maximized, as the file's *SENSE comment asks; most solvers ignore it.")
        elif commented not in (None, draft.sense):
            draft.remark("sense", f"OBJSENSE says to {stated}, which overrules the file's *SENSE comment.")
        if self._objective_name is not None:
            self._objective = self._row_named(self._objective_name)
            if self._objective.kind != "N":
                raise ModelError(f"OBJNAME names {shown(self._objective_name)}, which is not a row of type N")
        free_rows = [name for name, row in self._rows.items() if row.kind == "N"]
        if len(free_rows) > 1 and self._objective_name is None:
            draft.remark("rows", f"The objective is {shown(free_rows[0])}; the other N rows are ignored.")

    def _is_declared(self, name: str) -> bool:
        return name in self._rows or name in self._draft.index_of

    def _require_no_more_sections(self) -> None:
        """Some old files put their quadratic terms after a first ENDATA."""
        for number, line in enumerate(self._lines[self._line :], self._line + 1):
            word = "".join(line.split(maxsplit=1)[:1]).upper()
            if word in self._sections or word in _UNSUPPORTED:
                self._line = number
                raise ModelError(f"the {word} section stands after ENDATA; move it up or remove it")

    def _read_sections(self) -> None:
        read_line: Callable[[list[str]], None] = self._stray
        for number, line in enumerate(self._lines, 1):
            self._line = number
            if "*" in line and line.lstrip().startswith("*"):
                self._comment(line, is_among_columns=self._section == "COLUMNS")
                continue
            if not (fields := self._split(line)):
                continue
            if "$" in line:
                fields = without_comment(fields, 3 if self._section == "BOUNDS" else 2, self._is_declared)
            is_indented = line[0].isspace()
            if is_indented and len(fields) > 2 and self._rows:
                read_line(fields)
                continue
            word = fields[0].upper()
            if self._section in mps_blocks.SECTIONS and is_indented and word != "ENDATA":
                read_line(fields)
                continue
            is_heading = len(fields) == 1 or (
                word in _WITH_ARGUMENT and (len(fields) == 2 or not is_indented)
            )
            if word == "ENDATA" and is_heading:
                self._require_no_more_sections()
                return
            if word in _UNSUPPORTED and is_heading:
                raise ModelError(f"the {word} section is not supported; remove or reformulate it")
            if word in self._sections and (is_heading or (word == "NAME" and not self._rows)):
                if read_line == self._sense and self._stated_sense is None:
                    raise ModelError("expected MIN or MAX after OBJSENSE")
                read_line, self._section = self._sections[word], word
                self._open(word, fields[1:])
            elif len(fields) == 1 and read_line not in (self._sense, self._name_objective):
                raise ModelError(f"unknown section {shown(fields[0])}")
            else:
                read_line(fields)
        raise ModelError("the file ends without ENDATA; it may be truncated")

    def _comment(self, line: str, is_among_columns: bool) -> None:
        self._commented_sense = self._commented_sense or sense_in_comment(line)
        if is_among_columns and line[0] != "*":
            name, *entry = line.split()
            if name != "*" and len(entry) in (2, 4) and entry[0] in self._rows:
                raise ModelError(f"ambiguous: rename the column {shown(name)}, or start the line with the *")

    def _open(self, section: str, arguments: list[str]) -> None:
        if section == "NAME":
            self._draft.name = " ".join(arguments)
        elif section == "NLOBJ":
            self._blocks.open_objective(self._line)
        elif section.startswith("OBJ") and arguments:
            self._sections[section](arguments)
        elif section.startswith("Q"):
            if section == "QCMATRIX" and not arguments:
                raise ModelError("QCMATRIX needs the name of its row")
            self._objective = self._objective or Row("N", self._line)
            self._quadratic_row = self._row_named(arguments[0]) if arguments else self._objective

    def _stray(self, fields: list[str]) -> None:
        raise ModelError(f"expected a section such as ROWS, found {shown(fields[0])}")

    def _sense(self, fields: list[str]) -> None:
        if (sense := sense_named(fields[0])) is None:
            raise ModelError(f"expected MIN or MAX, found {shown(fields[0])}")
        if self._stated_sense not in (None, sense):
            raise ModelError("the file states both MIN and MAX; keep one")
        self._stated_sense = sense

    def _name_objective(self, fields: list[str]) -> None:
        if self._rows:
            raise ModelError("OBJNAME must come before ROWS")
        self._objective_name = fields[0]

    def _row(self, fields: list[str]) -> None:
        if len(fields) == 6 and fields[0].upper() == "N":
            raise ModelError("multi-objectives are not supported")
        if len(fields) != 2 or (kind := fields[0].upper()) not in ("N", "E", "L", "G"):
            raise ModelError("expected a row type (N, E, L or G) and a name")
        if fields[1] in self._rows:
            raise ModelError(f"the row {shown(fields[1])} is declared twice")
        check_constraints(len(self._rows))
        row = self._rows[fields[1]] = Row(kind, self._line)
        if kind == "N" and self._objective is None and self._objective_name in (None, fields[1]):
            self._objective = row

    def _row_named(self, name: str) -> Row:
        if name not in self._rows:
            raise ModelError(f"unknown row {shown(name)}; declare it under ROWS")
        return self._rows[name]

    def _pairs(self, fields: list[str], read: Callable[[str], Number]) -> list[tuple[Row, Number]]:
        if len(fields) not in (2, 4):
            raise ModelError("expected one or two pairs of a row and a number")
        first = self._rows.get(fields[0]) or self._row_named(fields[0]), read(fields[1])
        return [first] if len(fields) == 2 else [first, (self._row_named(fields[2]), read(fields[3]))]

    def _column(self, fields: list[str]) -> None:
        draft = self._draft
        if len(fields) == 3 and fields[1][0] == "'" and fields[1].upper() == "'MARKER'":
            if (marker := fields[2].upper()) not in ("'INTORG'", "'INTEND'"):
                raise ModelError(f"the marker {shown(fields[2])} is not supported")
            self._in_integers, self._column_name = marker == "'INTORG'", ""
            return
        if fields[0] != self._column_name:
            self._open_column(fields[0])
        for row, value in self._pairs(fields[1:], number_from):
            if self._monomial in row.terms:
                draft.remark(
                    "entry",
                    f"The column {shown(fields[0])} has two entries in one row, which are added; "
                    "Gurobi keeps the first, and CPLEX keeps the last or refuses the file.",
                )
            draft.put(row.terms, self._monomial, value)

    def _open_column(self, name: str) -> None:
        draft = self._draft
        if name in draft.index_of:
            text = f"The lines of the column {shown(name)} stand apart, and are joined; solvers differ here."
            draft.remark("apart", text)
        self._column_name, self._monomial = name, (index := draft.column(name),)
        if self._in_integers:
            draft.columns[index].kind = Kind.INTEGER
            self._bounds.bare_integers.add(index)

    def _in_one_set(self, section: str, name: str) -> None:
        if self._set_names.setdefault(section, name) != name:
            raise ModelError(f"a second {section} set, {shown(name)}, is not supported; keep one")

    def _vector(self, section: str, fields: list[str]) -> list[tuple[Row, Number]]:
        if len(fields) % 2:
            self._in_one_set(section, fields[0])
        return self._pairs(fields[len(fields) % 2 :], self._draft.side)

    def _right_side(self, fields: list[str]) -> None:
        for row, value in self._vector("RHS", fields):
            if row is self._objective and is_infinite(value):
                raise ModelError("the objective's constant must be below 1e20")
            if row.has_side and row.side != value:
                self._repeated("right side")
            row.side, row.has_side = value, True

    def _range(self, fields: list[str]) -> None:
        for row, value in self._vector("RANGES", fields):
            if is_infinite(row.side):
                raise ModelError("a row with an infinite side cannot have a range")
            if row.span not in (None, value):
                self._repeated("range")
            row.span = value

    def _repeated(self, what: str) -> None:
        text = f"Line {self._line} gives a row a second {what}, which counts; Gurobi keeps the first."
        self._draft.remark(what, text)

    def _quadratic(self, fields: list[str], halved: bool, once: bool) -> None:
        if len(fields) != 3:
            raise ModelError("expected two columns and a number")
        row, column = self._draft.column(fields[0]), self._draft.column(fields[1])
        first, second = (row, column) if row <= column else (column, row)
        if once and first != second and self._quadratic_row is self._objective:
            self._objective_pairs.add((row, column))
            if (column, row) in self._objective_pairs:
                self._draft.remark(
                    "triangles",
                    "The objective lists both triangles, which are added; QMATRIX would halve them.",
                )
        value = number_from(fields[2])
        is_whole = not halved or (once and first != second)
        self._draft.put(self._quadratic_row.terms, (first, second), value if is_whole else half(value))
