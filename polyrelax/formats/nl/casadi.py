"""Mends the .nl files of CasADi, whose expressions number the shared subexpressions before the variables.

Everything else in such a file numbers them after the variables, as the format asks. A shared subexpression
may also be used before it is defined.
"""

from __future__ import annotations

import re
from graphlib import CycleError, TopologicalSorter

from polyrelax.formats.nl.streams import HEADER_LINES, Header

_VARIABLE = re.compile(r"v[0-9]{1,9}")
_ENTRY = re.compile(r"([0-9]{1,9}) 0")


def in_standard_order(lines: list[str], header: Header) -> list[str]:
    if not (header.definitions and lines[:HEADER_LINES] == _header_of_casadi(header)):
        return lines
    size, shared = header.variables, header.definitions
    mended = list(lines)
    for at, line in enumerate(lines):
        if _VARIABLE.fullmatch(line) and (index := int(line[1:])) < size + shared:
            mended[at] = f"v{index + size if index < shared else index - shared}"
    lines, mended = _defined_before_use(lines), _defined_before_use(mended)
    return lines if _fits_patterns(lines, size) and not _fits_patterns(mended, size) else mended


def _defined_before_use(lines: list[str]) -> list[str]:
    definitions: dict[str, list[str]] = {}
    segment = rest = list[str]()
    for line in lines[HEADER_LINES:]:
        if line.startswith("V"):
            segment = definitions.setdefault(f"v{line.split()[0][1:]}", [])
        elif _opens_segment(line):
            segment = rest
        segment.append(line)
    uses = {name: [line for line in own if line in definitions] for name, own in definitions.items()}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError:
        return lines
    return [*lines[:HEADER_LINES], *(line for name in order for line in definitions[name]), *rest]


def _opens_segment(line: str) -> bool:
    return line[:1].isupper() or line[:1] in ("k", "x", "r", "b")


def _header_of_casadi(header: Header) -> list[str]:
    size, count = header.variables, header.constraints
    return [
        *("g3 1 1 0", f"{size} {count} 1 0 0 0", f"{count} 1", "0 0", f"{size} {size} {size}"),
        *("0 0 0 0", "0 0 0 0 0", f"{header.entries[0]} {header.entries[1]}"),
        f"{len(f'x[{size - 1}]')} {len(f'g[{count - 1}]') if count else 0}",
        f"{header.definitions} 0 0 0 0",
    ]


def _fits_patterns(lines: list[str], size: int) -> bool:
    """Whether each row depends on just the variables that its J or G segment lists."""
    uses: dict[str, set[int]] = {}
    segment = ""
    for line in lines[HEADER_LINES:]:
        if _opens_segment(line):
            uses[segment := line.split()[0]] = set()
        elif _VARIABLE.fullmatch(line) and segment:
            name = f"V{(index := int(line[1:]))}"
            if index >= size and (name == segment or name not in uses):
                return False
            uses[segment] |= uses[name] if index >= size else {index}
        elif segment[:1] in ("J", "G") and (entry := _ENTRY.fullmatch(line)):
            uses[segment].add(int(entry[1]))
    patterns = {"C": "J", "O": "G"}
    return all(
        uses[name] == uses.get(patterns[name[0]] + name[1:], set()) for name in uses if name[0] in patterns
    )
