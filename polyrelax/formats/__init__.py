"""Reads and writes problems. A format is one row of `FORMATS`, with a module for each direction."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from polyrelax.formats.files import STANDARD_STREAM, FilePath, read_data, source_name, text_of, write_text
from polyrelax.formats.packing import PACKINGS
from polyrelax.formats.reading import Request
from polyrelax.model.errors import Place, UsageError
from polyrelax.model.last_digits import with_short_sides
from polyrelax.model.precision import reading
from polyrelax.model.problem import Problem

__all__ = ["FORMATS", "Format", "dumps", "format_of", "loads", "read", "write"]


@dataclass(frozen=True)
class Format:
    """`reader` and `writer` are "module:function", imported on first use to keep start-up short."""

    extensions: tuple[str, ...]
    reader: str | None = None
    writer: str | None = None


FORMATS = {
    "poly": Format((".poly",), "poly.reader:read_poly", "poly.writer:write_poly"),
    "qplib": Format((".qplib",), "qplib.reader:read_qplib", "qplib.writer:write_qplib"),
    "lp": Format((".lp", ".rlp"), "lp.reader:read_lp", "lp.writer:write_lp"),
    "mps": Format((".mps", ".qps", ".rew"), "mps.reader:read_mps", "mps.writer:write_mps"),
    "pip": Format((".pip",), "lp.reader:read_pip", "lp.writer:write_pip"),
    "gams": Format((".gms", ".gams"), "gams.reader:read_gams", "gams.writer:write_gams"),
    "nl": Format((".nl",), "nl.reader:read_nl"),
    "matpower": Format((".m",), "matpower.reader:read_matpower"),
    "boxqp": Format((".boxqp",), "lists:read_boxqp"),
    "maxcut": Format((".maxcut", ".mc"), "lists:read_maxcut"),
    # These two hold a relaxation, not a problem.
    "sdpa": Format((".dat-s",), writer="conic_writers:write_sdpa"),
    "cbf": Format((".cbf",), writer="conic_writers:write_cbf"),
}
_BY_CONTENT = {
    "maxcut": re.compile(r"\s*\d+[^\S\n]+\d+\s*\n\s*\d+[^\S\n]+\d+[^\S\n]+\S+[^\S\n]*(\n|$)"),
    "boxqp": re.compile(r"\s*\d+[^\S\n]*\n\s*[-+.\d]"),
}


def read(
    path: FilePath, format: str | None = None, *, params: Mapping[str, Any] | None = None, exact: bool = False
) -> Problem:
    """Reads a file, or standard input for "-". The format defaults to that of the extension.

    `params` overrides parameters of a .poly model. Numbers are kept as typed, with or without `exact`.
    """
    return read_requested(path, format, Request(source_name(path), params or {}))


def read_requested(path: FilePath, format: str | None, request: Request) -> Problem:
    data, stem = read_data(path), _unzipped(path).stem
    if format_named(format or _unzipped(path).suffix) == "nl" and data.startswith(b"b"):
        text, request = "", replace(request, data=data)
    else:
        text = text_of(data, Place(source_name(path)), has_comments=True)
    del data
    if os.fspath(path) == STANDARD_STREAM:
        return _parsed(text, format or "poly", request)
    problem = _parsed(
        text, format or format_of(path, "read", text), replace(request, folder=Path(path).parent, stem=stem)
    )
    return problem if problem.name else replace(problem, name=stem)


def loads(
    text: str,
    format: str = "poly",
    source: str = "<string>",
    *,
    params: Mapping[str, Any] | None = None,
    exact: bool = False,
) -> Problem:
    """Reads a problem from text. Errors name `source` as their file."""
    return _parsed(text, format, Request(source, params or {}))


def _parsed(text: str, format: str, request: Request, in_doubles: bool = False) -> Problem:
    reader: Callable[[str, Request], Problem] = function_for(format, "read")
    if request.params and format_named(format) != "poly":
        raise UsageError("only a .poly model has parameters to set")
    with reading(in_doubles) as state:
        problem = reader(text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), request)
    again = partial(_parsed, text, format, replace(request, params=dict(request.params), tables=[]), True)
    return replace(problem, is_rounded=state.has_lost_digits, in_doubles=again)


def write(problem: Problem, path: FilePath, format: str | None = None) -> None:
    """Writes a file, or standard output for "-". The format defaults to that of the extension."""
    write_text(path, dumps(problem, format or format_of(path, "write")))


def dumps(problem: Problem, format: str) -> str:
    writer: Callable[[Problem], str] = function_for(format, "write")
    return writer(with_short_sides(problem))


def format_named(name: str) -> str:
    """An extension may stand for its format."""
    extension = f".{name.lower().lstrip('.')}"
    return next((known for known, entry in FORMATS.items() if extension in entry.extensions), name.lower())


def _functions(action: str) -> dict[str, str]:
    entries = {name: entry.reader if action == "read" else entry.writer for name, entry in FORMATS.items()}
    return {name: function for name, function in entries.items() if function}


def function_for(format: str, action: str) -> Any:
    functions = _functions(action)
    if format_named(format) not in functions:
        raise UsageError(f"cannot {action} the format {format!r}; choose from {', '.join(functions)}")
    module, _, function = functions[format_named(format)].partition(":")
    return getattr(import_module(f"polyrelax.formats.{module}"), function)


def _unzipped(path: FilePath) -> Path:
    return Path(path).with_suffix("") if Path(path).suffix.lower() in PACKINGS else Path(path)


def format_of(path: FilePath, action: str, text: str = "") -> str:
    """By the extension. Lists of numbers have no customary one, so they are told by their first lines."""
    if os.fspath(path) == STANDARD_STREAM:
        return "poly"
    extension = _unzipped(path).suffix.lower()
    for name, entry in FORMATS.items():
        if extension in entry.extensions:
            return name
    for name, opening in _BY_CONTENT.items():
        if opening.match(text[:4096]):
            return name
    known = ", ".join(FORMATS[name].extensions[0] for name in _functions(action))
    flag = "--format" if action == "read" else "--to"
    raise UsageError(
        f"cannot tell the format of {os.fspath(path)!r} from its extension; "
        f"use one of {known}, or name the format with {flag}"
    )
