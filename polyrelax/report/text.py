"""Results as text and as JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from polyrelax.strategy.result import BoundResult, Result

if TYPE_CHECKING:
    from polyrelax.interop.recovery import Recovered

_SHOWN_VARIABLES = 200
_SHOWN_MINIMIZERS = 8


def as_json(entries: Mapping[str, Any]) -> str:
    return json.dumps(entries, allow_nan=False) + "\n"


def printable(text: str) -> str:
    """Keeps a name from a file from steering the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def number(value: Any) -> str:
    if isinstance(value, list):
        return f"{value[0]:.10g} {'-' if value[1] < 0 else '+'} {abs(value[1]):.10g}j"
    return f"{value:.10g}"


def table(rows: list[tuple[str, ...]], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def point_lines(points: list[Mapping[str, Any]]) -> list[str]:
    """One line a variable, one column a point."""
    names = list(points[0])
    rows = [
        (printable(name), "=", *(number(point[name]) for point in points))
        for name in names[:_SHOWN_VARIABLES]
    ]
    hidden = len(names) - _SHOWN_VARIABLES
    return table(rows, "  ") + ([f"  ... and {hidden} more; --json gives them all"] if hidden > 0 else [])


def as_text(result: Result | BoundResult) -> str:
    rows: list[tuple[str, ...]] = [("status", str(result.status))]
    if isinstance(result, Result) and result.objective is not None:
        rows.append(("objective", f"{number(result.objective)} ({result.sense})"))
    if result.bound is not None:
        rows.append(("bound", f"{number(result.bound)} ({result.bound_kind})"))
    if isinstance(result, Result):
        if result.gap is not None:
            rows.append(("gap", f"{100 * result.gap:.3g}%"))
        if result.max_violation is not None:
            rows.append(("violation", f"{result.max_violation:.2g}"))
        rows.append(("method", result.method))
    else:
        rows.append(("relaxation", f"{result.relaxation}, cuts {','.join(result.cuts) or 'none'}"))
    rows.append(("time", f"{result.seconds:.2f} s"))
    lines = table(rows)
    if result.message:
        lines += ["", printable(result.message)]
    if isinstance(result, Result) and result.minimizers:
        count = len(result.minimizers)
        shown = f", the first {_SHOWN_MINIMIZERS} shown" if count > _SHOWN_MINIMIZERS else ""
        lines += [""] if count == 1 else ["", f"{count} points reach this value{shown}:"]
        lines += point_lines(list(result.minimizers[:_SHOWN_MINIMIZERS]))
    return "\n".join(lines) + "\n"


def recovered_text(recovered: Recovered) -> str:
    rows: list[tuple[str, ...]] = [("status", recovered.status)]
    if recovered.objective is not None and recovered.max_violation is not None:
        rows.append(("objective", f"{number(recovered.objective)} ({recovered.sense})"))
        rows.append(("violation", f"{recovered.max_violation:.2g}"))
    lines = table(rows)
    if recovered.violations:
        broken = [
            (
                printable(entry["name"]) + " (bounds or kind)" * (entry["kind"] == "variable"),
                "overflows" if entry["violation"] is None else f"by {entry['violation']:.3g}",
            )
            for entry in recovered.violations[:_SHOWN_VARIABLES]
        ]
        lines += ["", f"{len(recovered.violations)} violated:", *table(list(broken), "  ")]
    return "\n".join([*lines, "", *point_lines([recovered.variables]), ""])
