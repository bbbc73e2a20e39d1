"""The BOUNDS section of an MPS file."""

from __future__ import annotations

import math
from collections.abc import Callable

from polyrelax.formats.reading import Column, Draft, shown
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind

_SETS_LOWER, _SETS_UPPER = ("LO", "LI", "FX"), ("UP", "UI", "SC", "SI", "FX")
_WITHOUT_VALUE: dict[str, tuple[Number | None, Number | None]] = {
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
    "BV": (None, None),
}


class Bounds:
    """`in_set` is told the name of the set, where a line has one."""

    def __init__(self, draft: Draft, in_set: Callable[[str], None]) -> None:
        self._draft, self._in_set = draft, in_set
        # The columns between integer markers that have no bound so far.
        self.bare_integers: set[int] = set()
        self._has_lower: set[int] = set()
        self._has_upper: set[int] = set()

    def read(self, fields: list[str], line: int) -> None:
        kind, draft = fields[0].upper(), self._draft
        has_value = kind in _SETS_LOWER or kind in _SETS_UPPER
        if not (has_value or kind in _WITHOUT_VALUE) or not 2 + has_value <= len(fields) <= 4:
            raise ModelError(
                "expected a bound type (UP, LO, FX, FR, MI, PL, BV, LI, UI, SC), a set and a column"
            )
        has_set = len(fields) > 2 + has_value and (
            has_value or len(fields) == 4 or fields[2] in draft.index_of or not fields[2][0].isdigit()
        )
        if has_set:
            self._in_set(fields[1])
        # Writers leave a column out of COLUMNS if it has no linear term, so it may first appear here.
        column = draft.columns[index := draft.column(fields[1 + has_set])]
        column.at = line
        self.bare_integers.discard(index)
        if has_value:
            value = draft.side(fields[-1])
            self._set(index, value if kind in _SETS_LOWER else None, value if kind in _SETS_UPPER else None)
        else:
            self._set(index, *_WITHOUT_VALUE[kind])
        column.is_semicontinuous |= kind in ("SC", "SI")
        if kind == "BV":
            self._make_binary(index, column)
        elif kind in ("LI", "UI", "SI") and column.kind is Kind.REAL:
            column.kind = Kind.INTEGER

    def _make_binary(self, index: int, column: Column) -> None:
        column.kind = Kind.BINARY
        if index not in self._has_upper:
            column.upper = 1
        self._has_lower.add(index)
        self._has_upper.add(index)

    def _set(self, index: int, lower: Number | None, upper: Number | None) -> None:
        column = self._draft.columns[index]
        if (lower is not None and index in self._has_lower) or (
            upper is not None and index in self._has_upper
        ):
            if lower not in (None, column.lower) or upper not in (None, column.upper):
                self._draft.remark(
                    "bounded twice",
                    f"A bound of {shown(column.name)} is given twice. The first line counts, as in Gurobi; "
                    "CPLEX refuses such a file.",
                )
            return
        if lower is not None:
            column.lower = lower
            self._has_lower.add(index)
        if upper is not None:
            column.upper = upper
            self._has_upper.add(index)
            if index not in self._has_lower and upper < 0:
                # By convention, a negative upper bound lifts the default lower one.
                column.lower = -math.inf

    def finish(self) -> None:
        for index in self.bare_integers:
            self._draft.columns[index].upper = 1
