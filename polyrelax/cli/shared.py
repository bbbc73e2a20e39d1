"""What the commands have in common: reading the model in time, and delivering a result."""

from __future__ import annotations

import io
import os
import sys
import threading
from argparse import Namespace
from collections.abc import Mapping
from contextlib import AbstractContextManager, redirect_stdout
from typing import TYPE_CHECKING, Any

from polyrelax import formats
from polyrelax.formats.files import STANDARD_STREAM, source_name, write_text
from polyrelax.formats.reading import Request
from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import UsageError
from polyrelax.model.problem import Problem
from polyrelax.model.text import as_json

if TYPE_CHECKING:
    from polyrelax.api.result import BoundResult, Result


_OUTPUT_FLAGS = ("output", "report", "certificate", "checkpoint")


def check_output(path: str | None, *inputs: str | None) -> None:
    """Refuses before the work is done, so that no result is lost."""
    if path is None or path == STANDARD_STREAM:
        return
    if os.path.isdir(path):
        raise UsageError(f"cannot write '{path}': it is a directory; name a file")
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise UsageError(f"cannot write '{path}': its folder does not exist; create it")
    if not os.access(path if os.path.exists(path) else folder, os.W_OK):
        raise UsageError(f"cannot write '{path}': permission denied")
    for source in inputs:
        if source and os.path.exists(source) and os.path.exists(path) and os.path.samefile(source, path):
            raise UsageError(f"'{path}' is an input of this command; write to another file")


def check_outputs(arguments: Namespace, *inputs: str | None) -> None:
    """Each file that a run writes must be writable, and be neither an input nor another of them."""
    paths = [path for flag in _OUTPUT_FLAGS if (path := getattr(arguments, flag, None))]
    for path in paths:
        check_output(path, arguments.model, *inputs)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise UsageError("two outputs name the same file; give each its own")
    if any(getattr(arguments, flag, None) == STANDARD_STREAM for flag in _OUTPUT_FLAGS[1:]):
        raise UsageError("a report, certificate or checkpoint needs a file name, not -")
    if getattr(arguments, "report", None):
        from polyrelax.report.page import require_plotting

        require_plotting()


def read_model(arguments: Namespace) -> Problem:
    params = {}
    for setting in arguments.set or ():
        name, equals, value = setting.partition("=")
        if not (name.strip() and equals and value.strip()):
            raise UsageError(f"--set takes NAME=VALUE, as in --set n=50, not {setting!r}")
        params[name.strip()] = value
    request = Request(source_name(arguments.model), params)
    problem = formats.read_requested(arguments.model, arguments.format, request)
    for flag in _OUTPUT_FLAGS:
        check_output(getattr(arguments, flag, None), *request.tables)
    return problem


def read_in_time(arguments: Namespace, deadline: Deadline) -> Problem | str:
    """The model, or why reading it was cut short."""
    from polyrelax.run.supervisor import supervise

    problems: list[Problem] = []
    readers: list[threading.Thread] = []

    def read() -> None:
        readers.append(threading.current_thread())
        problems.append(read_model(arguments))

    stop_reason = supervise(read, deadline)
    if problems:
        return problems[0]
    for reader in readers:
        _stop(reader)
    return f"{stop_reason} The model had not been read yet."


def _stop(reader: threading.Thread) -> None:
    """Ends it wherever it is, which is safe since a reader writes nothing.

    Left running, it would take Python's lock at each file that the main thread opens, and delay
    the answer by seconds.
    """
    import ctypes

    if reader.is_alive() and reader.ident is not None:
        ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(reader.ident), ctypes.py_object(SystemExit))


def hushed() -> AbstractContextManager[object]:
    """Keeps what a solver prints, as SCS does on Ctrl-C, out of the result."""
    return redirect_stdout(io.StringIO())


def emit(entries: Mapping[str, Any], text: str, arguments: Namespace) -> None:
    """Prints an answer, and saves it if that was asked for."""
    shown = as_json(entries) if arguments.json else text
    sys.stdout.write(shown)
    if arguments.output not in (None, STANDARD_STREAM):
        write_text(arguments.output, shown if arguments.output.lower().endswith(".txt") else as_json(entries))


def deliver(result: Result | BoundResult, arguments: Namespace) -> int:
    from polyrelax.report.text import as_text

    emit(result.to_dict(), as_text(result), arguments)
    return int(result.status == "unknown")
