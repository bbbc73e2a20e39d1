"""Text, tables, HTML and JSON, with no numerics."""

from __future__ import annotations

import html
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def as_json(entries: Mapping[str, Any]) -> str:
    return json.dumps(entries, allow_nan=False) + "\n"


def finite_or_none(value: float | None) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(value) + 0.0 if value is not None and math.isfinite(value) else None


def printable(text: str) -> str:
    """Keeps a name from a file from steering the terminal."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def free_prefix(prefix: str, names: Iterable[str]) -> str:
    """With as many underscores as it takes for no number after it to give one of the names."""
    stems = {name.rstrip("0123456789") for name in names}
    while prefix in stems:
        prefix += "_"
    return prefix


def number(value: Any) -> str:
    if isinstance(value, list):
        return f"{value[0]:.10g} {'-' if value[1] < 0 else '+'} {abs(value[1]):.10g}j"
    return f"{value:.10g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:,.0f}%" if share > 1 else f"{100 * share:.3g}%"


def table(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def escaped(value: object) -> str:
    return html.escape(printable(str(value)))


def html_table(rows: Sequence[Sequence[str]], has_header: bool = True) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{escaped(cell)}</{tag}>" for cell in row) + "</tr>"
        for number, row in enumerate(rows)
        for tag in ["th" if has_header and not number else "td"]
    )
    return f"<table>{''.join(lines)}</table>"
