"""Reads the solution files of SCIP, Gurobi, HiGHS and QPLIB, as names with values."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

from polyrelax.formats.reading import number_from, shown
from polyrelax.model.errors import ModelError, Place
from polyrelax.parse.source import located

_SCIP_HEADER = re.compile(r"(?i)\s*(solution status|objective value)\s*:")
_NO_SOLUTION = re.compile(
    r"(?im)^\s*(no solution available|solution status:\s*(infeasible|unbounded)\b.*)\s*$"
)
_NO_POINT = "the solver found no solution, so there is no point to recover"


@dataclass(frozen=True)
class SolutionFile:
    """`writer` is "scip", "gurobi", "gurobi json" or "highs", or "list" for plain lines such as QPLIB's."""

    writer: str
    values: dict[str, float]
    places: dict[str, Place]

    @property
    def omits_zeros(self) -> bool:
        return self.writer in ("scip", "gurobi json", "list")


def read_solution(text: str, source: str) -> SolutionFile:
    lines = [(line, Place(source, number, None, line)) for number, line in enumerate(text.split("\n"), 1)]
    lines = [(line.strip(), place) for line, place in lines if line.strip()]
    if _NO_SOLUTION.search(text):
        raise ModelError(_NO_POINT, Place(source))
    if lines[0][0].lower() in ("model status", "columns"):
        return _collected("highs", _highs_lines(lines, source))
    writer = (
        "scip" if _SCIP_HEADER.match(lines[0][0]) else "gurobi" if lines[0][0].startswith("#") else "list"
    )
    kept = [(line, place) for line, place in lines if not (line.startswith("#") or _SCIP_HEADER.match(line))]
    return _collected(writer, [(re.sub(r"\s*\(obj:[^)]*\)$", "", line), place) for line, place in kept])


def read_gurobi_json(content: dict[str, Any], source: str) -> SolutionFile:
    """Older versions write their numbers as strings."""
    place, summary, entries = Place(source), content["SolutionInfo"], content.get("Vars")
    if summary.get("SolCount") in (0, "0") or (not entries and "ObjVal" not in summary):
        raise ModelError(_NO_POINT, place)
    if not isinstance(entries, list) or not all(
        isinstance(entry, dict) and isinstance(entry.get("VarName"), str) and "X" in entry
        for entry in entries
    ):
        raise ModelError("this solution lacks names or values; write it without tags, or as .sol", place)
    solution = SolutionFile("gurobi json", {}, {})
    for entry in entries:
        _record(solution, entry["VarName"], str(entry["X"]), place)
    return solution


def _highs_lines(lines: list[tuple[str, Place]], source: str) -> list[tuple[str, Place]]:
    for at, (line, place) in enumerate(lines):
        if match := re.fullmatch(r"(?i)#\s*Columns\s+(\d{1,9})", line):
            if len(columns := lines[at + 1 : at + 1 + int(match[1])]) < int(match[1]):
                raise ModelError("the file ends before these columns do; it may be truncated", place)
            return columns
        if re.fullmatch(r"(?i)#\s*Dual solution values", line):
            break
    raise ModelError(
        "this HiGHS file has no primal values in the raw style; use write_solution_style 0", Place(source)
    )


def _collected(writer: str, lines: list[tuple[str, Place]]) -> SolutionFile:
    solution = SolutionFile(writer, {}, {})
    for line, place in lines:
        # Gurobi allows = in a name.
        if not (match := re.fullmatch(r"(\S+?)(?:\s*=\s*|\s+)([^\s=]+)", line)):
            raise ModelError("expected a variable's name and its value", place)
        _record(solution, match[1], match[2], place)
    return solution


def _record(solution: SolutionFile, name: str, value: str, place: Place) -> None:
    if name in solution.values:
        raise ModelError(f"{shown(name)} has two values; keep one solution in a file", place)
    try:
        solution.values[name] = float(number_from(value))
    except ModelError as error:
        raise located(error, place) from None
    solution.places[name] = place
