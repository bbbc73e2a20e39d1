"""Results as text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from polyrelax.api.result import SHOWN_MINIMIZERS, BoundResult, Result
from polyrelax.model.text import number, printable, table

if TYPE_CHECKING:
    from polyrelax.api.recovery import Recovered

_SHOWN_VARIABLES = 200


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
    lines = table(result.summary())
    if result.message:
        lines += ["", printable(result.message)]
    if isinstance(result, Result) and result.minimizers:
        count = len(result.minimizers)
        shown = f", the first {SHOWN_MINIMIZERS} shown" if count > SHOWN_MINIMIZERS else ""
        lines += [""] if count == 1 else ["", f"{count} points reach this value{shown}:"]
        lines += point_lines(list(result.minimizers[:SHOWN_MINIMIZERS]))
    return "\n".join(lines) + "\n"


def recovered_text(recovered: Recovered) -> str:
    rows: list[tuple[str, ...]] = [("status", recovered.status)]
    if recovered.objective is not None and recovered.max_violation is not None:
        rows.append(("objective", f"{number(recovered.objective)} ({recovered.sense})"))
        rows.append(("violation", f"{recovered.max_violation:.2g}"))
    lines = table(rows) + ["", printable(recovered.message)] * bool(recovered.message)
    if recovered.violations:
        broken = [
            (
                printable(entry["name"]) + " (bounds or kind)" * (entry["kind"] == "variable"),
                "is not defined"
                if entry["kind"] == "domain"
                else "overflows"
                if entry["violation"] is None
                else f"by {entry['violation']:.3g}",
            )
            for entry in recovered.violations[:_SHOWN_VARIABLES]
        ]
        lines += ["", f"{len(recovered.violations)} violated:", *table(list(broken), "  ")]
    return "\n".join([*lines, "", *point_lines([recovered.variables]), ""])
