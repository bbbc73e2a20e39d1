"""Reads MPS, free or fixed, with the quadratic sections as SCIP and Gurobi understand them."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from polyrelax.formats.general import GeneralConstraints, add_ordered_set
from polyrelax.formats.mps_lines import fixed_fields, sense_in_comment, sense_named, without_comment
from polyrelax.formats.reading import Draft, Request, Terms, half, located, number_from, shown
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_CONSTRAINTS
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind, Problem, Sense
from polyrelax.parse.arithmetic import overflow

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


@dataclass(slots=True)
class _Row:
    kind: str
    line: int
    terms: Terms = field(default_factory=dict)
    side: Number = 0
    span: Number | None = None

    def sides(self) -> tuple[Number, Number]:
        width = math.inf if self.span is None else max(self.span, -self.span)
        if self.kind == "E":
            return min(self.side, self.side + (self.span or 0)), max(self.side, self.side + (self.span or 0))
        if self.kind == "L":
            return -math.inf if width == math.inf else self.side - width, self.side
        return self.side, math.inf if width == math.inf else self.side + width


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
        self._draft = Draft()
        self._rows: dict[str, _Row] = {}
        self._objective: _Row | None = None
        self._objective_name: str | None = None
        self._line = 0
        self._stated_sense: Sense | None = None
        self._commented_sense: Sense | None = None
        self._objective_pairs: set[tuple[int, int]] = set()
        self._in_integers = False
        self._unbounded_integers: set[int] = set()
        self._has_lower: set[int] = set()
        self._set_names: dict[str, str] = {}
        self._quadratic_row = _Row("N", 0)
        self._sections: dict[str, Callable[[list[str]], None]] = {
            "NAME": self._stray,
            **dict.fromkeys(_SENSE_HEADINGS, self._sense),
            "OBJNAME": self._name_objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._right_side,
            "RANGES": self._range,
            "BOUNDS": self._bound,
            "QUADOBJ": lambda fields: self._quadratic(fields, halved=True, once=True),
            "QSECTION": lambda fields: self._quadratic(fields, halved=True, once=True),
            "QMATRIX": lambda fields: self._quadratic(fields, halved=True, once=False),
            "QCMATRIX": lambda fields: self._quadratic(fields, halved=False, once=False),
            "INDICATORS": self._indicator,
            "SOS": self._set_line,
            "GENCONS": self._general_line,
            "NLCONS": self._tree_line,
            "NLOBJ": self._tree_line,
        }
        self._conditions: dict[str, tuple[int, Number, int]] = {}
        # Each ordered set and general constraint: the number of its first line, and its lines.
        self._sets: list[tuple[int, list[list[str]]]] = []
        self._trees: list[tuple[int, list[list[str]]]] = []
        self._generals: list[tuple[int, list[list[str]]]] = []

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
            self._add_blocks()
        except (ModelError, OverflowError) as error:
            raise located(
                error if isinstance(error, ModelError) else overflow(), self._place(self._line)
            ) from None
        for index in self._unbounded_integers:
            self._draft.columns[index].upper = 1
        return self._draft.finish(self._place)

    def _add_blocks(self) -> None:
        draft = self._draft
        for line, (heading, *members) in self._sets:
            self._line = line
            if not all(len(fields) in (2, 3) and fields[-2] in draft.index_of for fields in members):
                raise ModelError("each line of this set must have a column and its weight")
            weighted = [(number_from(fields[-1]), draft.index_of[fields[-2]]) for fields in members]
            names = [name for name in heading[1:] if name != "SOS"]
            add_ordered_set(draft, int(heading[0][1]), weighted, "".join(names[:1]))
        for line, (heading, *rest) in self._generals:
            self._line = draft.operations.at = line
            GeneralConstraints(draft).add_from_mps(heading, rest)

        for line, (heading, *rest) in self._trees:
            self._line = draft.operations.at = line
            if heading and (len(heading) != 3 or heading[1] not in ("E", "L", "G")):
                raise ModelError("expected the name of a nonlinear constraint, E, L or G, and its side")
            sides = _Row(heading[1], line, side=draft.side(heading[2])).sides() if heading else None
            nodes = [word for fields in rest for word in fields]
            GeneralConstraints(draft).add_tree("".join(heading[:1]), nodes, sides)

    def _tree_line(self, fields: list[str]) -> None:
        if self._is_outdented() or not self._trees:
            self._trees.append((self._line, []))
        self._trees[-1][1].append(fields)

    def _indicator(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() != "IF" or fields[2] not in self._draft.index_of:
            raise ModelError("expected IF, a row, a binary column and its value")
        if self._row_named(fields[1]).kind == "N" or fields[1] in self._conditions:
            raise ModelError(f"the row {shown(fields[1])} cannot take this condition")
        self._conditions[fields[1]] = (
            self._draft.index_of[fields[2]],
            number_from(fields[3]),
            self._line,
        )

    def _is_outdented(self) -> bool:
        return bool(self._lines[self._line - 1][:3].strip())

    def _set_line(self, fields: list[str]) -> None:
        if fields[0].upper() in ("S1", "S2") and (
            self._is_outdented() or fields[0] not in self._draft.index_of
        ):
            self._sets.append((self._line, []))
        elif not self._sets:
            raise ModelError("expected S1 or S2, and the name of the set")
        self._sets[-1][1].append(fields)

    def _general_line(self, fields: list[str]) -> None:
        if self._is_outdented() or not self._generals:
            self._generals.append((self._line, []))
        self._generals[-1][1].append(fields)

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
            if line.lstrip().startswith("*"):
                self._comment(line, is_among_columns=read_line == self._column)
                continue
            if not (fields := self._split(line)):
                continue
            if "$" in line:
                fields = without_comment(fields, 3 if read_line == self._bound else 2, self._is_declared)
            word = fields[0].upper()
            if (
                read_line in (self._set_line, self._general_line, self._tree_line)
                and line[0].isspace()
                and word != "ENDATA"
            ):
                read_line(fields)
                continue
            is_heading = len(fields) == 1 or (
                word in _WITH_ARGUMENT and (len(fields) == 2 or not line[0].isspace())
            )
            if word == "ENDATA" and is_heading:
                self._require_no_more_sections()
                return
            if word in _UNSUPPORTED and is_heading:
                raise ModelError(f"the {word} section is not supported; remove or reformulate it")
            if word in self._sections and (is_heading or (word == "NAME" and not self._rows)):
                if read_line == self._sense and self._stated_sense is None:
                    raise ModelError("expected MIN or MAX after OBJSENSE")
                read_line = self._sections[word]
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
            self._trees.append((self._line, [[]]))
        elif section.startswith("OBJ") and arguments:
            self._sections[section](arguments)
        elif section.startswith("Q"):
            if section == "QCMATRIX" and not arguments:
                raise ModelError("QCMATRIX needs the name of its row")
            self._objective = self._objective or _Row("N", self._line)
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
        if len(self._rows) > MAX_CONSTRAINTS:
            raise LimitError(f"the model has more than {MAX_CONSTRAINTS:,} constraints")
        row = self._rows[fields[1]] = _Row(kind, self._line)
        if kind == "N" and self._objective is None and self._objective_name in (None, fields[1]):
            self._objective = row

    def _row_named(self, name: str) -> _Row:
        if name not in self._rows:
            raise ModelError(f"unknown row {shown(name)}; declare it under ROWS")
        return self._rows[name]

    def _pairs(self, fields: list[str], read: Callable[[str], Number]) -> list[tuple[_Row, Number]]:
        if len(fields) not in (2, 4):
            raise ModelError("expected one or two pairs of a row and a number")
        pairs = zip(fields[::2], fields[1::2], strict=True)
        return [(self._row_named(name), read(text)) for name, text in pairs]

    def _column(self, fields: list[str]) -> None:
        draft = self._draft
        if len(fields) == 3 and fields[1].upper() == "'MARKER'":
            if (marker := fields[2].upper()) not in ("'INTORG'", "'INTEND'"):
                raise ModelError(f"the marker {shown(fields[2])} is not supported")
            self._in_integers = marker == "'INTORG'"
            return
        index = draft.column(fields[0])
        if self._in_integers:
            draft.columns[index].kind = Kind.INTEGER
            self._unbounded_integers.add(index)
        for row, value in self._pairs(fields[1:], number_from):
            draft.add(row.terms, (index,), value)

    def _in_one_set(self, section: str, name: str) -> None:
        if self._set_names.setdefault(section, name) != name:
            raise ModelError(f"a second {section} set, {shown(name)}, is not supported; keep one")

    def _vector(self, section: str, fields: list[str]) -> list[tuple[_Row, Number]]:
        if len(fields) % 2:
            self._in_one_set(section, fields[0])
        return self._pairs(fields[len(fields) % 2 :], self._draft.side)

    def _right_side(self, fields: list[str]) -> None:
        for row, value in self._vector("RHS", fields):
            if row is self._objective and math.isinf(value):
                raise ModelError("the objective's constant must be below 1e20")
            row.side = value

    def _range(self, fields: list[str]) -> None:
        for row, value in self._vector("RANGES", fields):
            if math.isinf(row.side):
                raise ModelError("a row with an infinite side cannot have a range")
            row.span = value

    def _bound(self, fields: list[str]) -> None:
        kind, draft = fields[0].upper(), self._draft
        is_semi = kind in ("SC", "SI")
        kind = {"SC": "UP", "SI": "UI"}.get(kind, kind)
        has_value = kind in ("UP", "LO", "FX", "LI", "UI")
        if not (has_value or kind in ("FR", "MI", "PL", "BV")) or not 2 + has_value <= len(fields) <= 4:
            raise ModelError(
                "expected a bound type (UP, LO, FX, FR, MI, PL, BV, LI, UI, SC), a set and a column"
            )
        has_set = len(fields) > 2 + has_value and (
            has_value or len(fields) == 4 or fields[2] in draft.index_of or not fields[2][0].isdigit()
        )
        if has_set:
            self._in_one_set("BOUNDS", fields[1])
        # Writers leave a column out of COLUMNS if it has no linear term, so it may first appear here.
        column = draft.columns[index := draft.column(fields[1 + has_set])]
        column.at, column.is_semicontinuous = self._line, column.is_semicontinuous or is_semi
        value = draft.side(fields[-1]) if has_value else 0
        self._unbounded_integers.discard(index)
        if kind in ("UP", "UI") and value < 0 and index not in self._has_lower:
            # By convention, a negative upper bound lifts the default lower one.
            column.lower = -math.inf
        if kind in ("LO", "LI", "FX"):
            self._has_lower.add(index)
        column.lower = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf}.get(
            kind, column.lower
        )
        column.upper = {"UP": value, "UI": value, "FX": value, "FR": math.inf, "PL": math.inf}.get(
            kind, column.upper
        )
        column.kind = {"LI": Kind.INTEGER, "UI": Kind.INTEGER, "BV": Kind.BINARY}.get(kind, column.kind)

    def _quadratic(self, fields: list[str], halved: bool, once: bool) -> None:
        if len(fields) != 3:
            raise ModelError("expected two columns and a number")
        row, column = map(self._draft.column, fields[:2])
        first, second = sorted((row, column))
        if once and first != second and self._quadratic_row is self._objective:
            self._objective_pairs.add((row, column))
            if (column, row) in self._objective_pairs:
                self._draft.remark(
                    "triangles",
                    "The objective lists both triangles, which are added; QMATRIX would halve them.",
                )
        value = number_from(fields[2])
        is_whole = not halved or (once and first != second)
        self._draft.add(self._quadratic_row.terms, (first, second), value if is_whole else half(value))
