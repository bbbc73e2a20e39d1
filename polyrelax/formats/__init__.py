"""Reads and writes problems. A format is one module and one row of `FORMATS`."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from polyrelax.formats.files import STANDARD_STREAM, FilePath, read_text, source_name, write_text
from polyrelax.model.errors import UsageError
from polyrelax.model.problem import Problem

__all__ = ["FORMATS", "Format", "dumps", "format_of", "loads", "read", "write"]


@dataclass(frozen=True)
class Format:
    """`reader` and `writer` are "module:function", imported on first use to keep start-up short."""

    extensions: tuple[str, ...]
    reader: str | None = None
    writer: str | None = None


FORMATS = {
    "poly": Format((".poly",), "polyrelax.parse:parse_poly", "polyrelax.formats.poly:write_poly"),
    "qplib": Format((".qplib",), reader="polyrelax.formats.qplib:read_qplib"),
    "lp": Format((".lp",), writer="polyrelax.formats.lp:write_lp"),
}


def read(path: FilePath, format: str | None = None) -> Problem:
    """Reads a file, or standard input for "-". The format defaults to that of the extension."""
    text = read_text(path)
    problem = loads(text, format or format_of(path, "read"), source_name(path))
    if problem.name or os.fspath(path) == STANDARD_STREAM:
        return problem
    return replace(problem, name=Path(path).stem)


def loads(text: str, format: str = "poly", source: str = "<string>") -> Problem:
    """Reads a problem from text. Errors name `source` as their file."""
    reader: Callable[[str, str], Problem] = _import_function(format, "read")
    return reader(text, source)


def write(problem: Problem, path: FilePath, format: str | None = None) -> None:
    """Writes a file, or standard output for "-". The format defaults to that of the extension."""
    write_text(path, dumps(problem, format or format_of(path, "write")))


def dumps(problem: Problem, format: str) -> str:
    writer: Callable[[Problem], str] = _import_function(format, "write")
    return writer(problem)


def _functions(action: str) -> dict[str, str]:
    entries = {name: entry.reader if action == "read" else entry.writer for name, entry in FORMATS.items()}
    return {name: function for name, function in entries.items() if function}


def _import_function(format: str, action: str) -> Any:
    functions = _functions(action)
    if format.lower() not in functions:
        raise UsageError(f"cannot {action} the format {format!r}; choose from {', '.join(functions)}")
    module, _, function = functions[format.lower()].partition(":")
    return getattr(import_module(module), function)


def format_of(path: FilePath, action: str) -> str:
    if os.fspath(path) == STANDARD_STREAM:
        return "poly"
    extension = Path(path).suffix.lower()
    for name, entry in FORMATS.items():
        if extension in entry.extensions:
            return name
    known = ", ".join(FORMATS[name].extensions[0] for name in _functions(action))
    raise UsageError(
        f"cannot tell the format of {os.fspath(path)!r} from its extension; "
        f"use one of {known}, or name the format"
    )
