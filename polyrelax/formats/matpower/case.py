"""The tables of a MATPOWER case once its statements are done, in the columns of version 2."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from polyrelax.formats.matpower.expressions import Text, Value
from polyrelax.formats.matpower.matrices import Matrix
from polyrelax.formats.matpower.statements import Script
from polyrelax.model.errors import ModelError
from polyrelax.model.precision import Number
from polyrelax.parse.source import Source

_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
# Later columns of version 1 hold the results of a solve.
_VERSION_1_WIDTHS = {"gen": 10, "branch": 11}
_VERSION_2_GEN_WIDTH = 21
_MODELLED = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
# Labels, results, and data that no optimal power flow uses.
_INERT = re.compile(
    r"areas?|\w*_?names?|gentype|genfuel|genloc|bus_label|emissions|freq|basekVA|time_elapsed|dcpol"
    r"|f|et|success|iterations|order|x|mu|raw|var|lin|nle|nli|qdc|nlc|cost"
)
# The fields of MATPOWER and of PowerModels that add variables, constraints or costs.
_NOT_MODELLED = {
    "a grid of DC buses": r"dc_?(bus|conv|branch)\w*|(bus|conv|branch)_?dc\w*",
    "further constraints or variables": "A|l|u|z0|zl|zu|user_constraints",
    "further costs": "N|H|Cw|fparm",
    "reserves": "reserves",
    "limits on interfaces": "if",
    "soft limits": "softlims",
    "callbacks": "userfcn",
    "storage": "storage|iess",
    "switches": "switch",
    "candidate branches": "ne_branch",
    "limits on currents": "branch_currents",
    "separate loads or shunts": "load|shunt",
    "loads that depend on the voltage": "sys_wide_zip_loads",
    "a three-phase network": r"\w+3p|buslink",
}


class Row(NamedTuple):
    """`at` is its place in the text."""

    values: list[Number]
    at: int


class Case:
    def __init__(self, source: Source) -> None:
        self.source, self._script = source, (script := Script(source))
        self.name = script.name
        self.remarks: list[str] = []
        # The variable that holds each field.
        if len(outputs := script.outputs) == 1:
            prefix = f"{outputs[0]}."
            self._names = {
                name.removeprefix(prefix): name for name in script.variables if name.startswith(prefix)
            }
        else:
            self._names = {name: name for name in script.variables}
            if len(outputs) in (4, 6):
                self._names = {name: name for name in self._names if name not in outputs}
                self._names.update(zip(_VERSION_1_OUTPUTS, outputs, strict=False))
        self._check_fields(is_struct=len(outputs) == 1)
        self._is_version_1 = self._has_version_1()
        if script.dc_lines_are_on is False:
            self._names.pop("dcline", None)
        elif self.has_entries("dcline") and not script.dc_lines_are_on:
            self.remarks.append("The DC lines are in the model, as they are in MATPOWER after toggle_dcline.")

    def _value(self, field: str) -> Value | None:
        return self._script.variables.get(self._names.get(field, ""))

    def place_of(self, field: str) -> int:
        return self._script.places.get(self._names.get(field, ""), 0)

    def error(self, message: str, field: str) -> ModelError:
        return self.source.error(message, self.place_of(field))

    def has_entries(self, field: str) -> bool:
        value = self._value(field)
        return value is not None and bool(value.content if isinstance(value, Text) else value.size)

    def _check_fields(self, is_struct: bool) -> None:
        unknown = []
        for field in filter(self.has_entries, self._names):
            head, value = field.partition(".")[0], self._value(field)
            # Without a struct, a single number is the file's own variable.
            if not is_struct and (isinstance(value, Text) or (value and value.size == 1)):
                continue
            for what, pattern in _NOT_MODELLED.items():
                if re.fullmatch(pattern, head):
                    message = f"{self._names[field]} holds {what}, which the model lacks"
                    raise self.error(f"{message}; remove it to solve the case without", field)
            if head not in _MODELLED and not _INERT.fullmatch(head) and isinstance(value, Matrix):
                unknown.append(self._names[field])
        if unknown and is_struct:
            self.remarks.append(f"Left out, as no part of MATPOWER's format: {', '.join(unknown)}.")

    def _width(self, field: str) -> int:
        return value.shape[1] if isinstance(value := self._value(field), Matrix) else 0

    def _has_version_1(self) -> bool:
        """As MATPOWER's loadcase decides it."""
        if len(self._script.outputs) != 1:
            is_old, reason = True, "returns no struct"
        elif (version := self._value("version")) is None:
            is_old, reason = self._width("gen") < _VERSION_2_GEN_WIDTH, "lacks mpc.version = '2'"
        elif version in (Text("1"), Text("2")) or (isinstance(version, Matrix) and version.rows == [[2]]):
            is_old, reason = version == Text("1"), "says so"
        else:
            raise self.error("the version must be '1' or '2', in quotes", "version")
        if is_old and self._width("gen") > _VERSION_2_GEN_WIDTH:
            raise self.error(f"the case is of version 1, since it {reason}, but gen is of version 2", "gen")
        if is_old and self._width("branch") > _VERSION_1_WIDTHS["branch"]:
            self.remarks.append(
                f"The case is of version 1, since it {reason}, "
                "so columns 12 and 13 of branch are no angle limits."
            )
        return is_old

    def rows(self, field: str, columns: int) -> list[Row]:
        """Each has at least that many numbers."""
        if not isinstance(table := self._value(field), Matrix):
            raise self.error(f"the case needs the numbers of mpc.{field}", field)
        if not table.size:
            return []
        places, values = table.places or [self.place_of(field)] * len(table.rows), table.rows
        if (width := table.shape[1]) < columns:
            raise self.source.error(
                f"this row of {field} has {width} numbers, and needs {columns}", places[0]
            )
        if self._is_version_1 and field in _VERSION_1_WIDTHS:
            values = [row[: _VERSION_1_WIDTHS[field]] for row in values]
        rows = list(map(Row, values, places))
        for row in rows if self._script.may_hold_nan else ():
            if any(map(math.isnan, row.values)):
                raise self.source.error(f"this row of {field} has a NaN", row.at)
        return rows
