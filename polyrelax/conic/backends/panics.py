"""Keeps the report of a Rust panic, which Python gets as an exception anyway, off standard error.

Rust writes to descriptor 2, and all threads share that. So while a solver runs, descriptor 2 is a file, and
Python's own stream writes to a copy of the real one: progress and messages are neither held up nor lost.
Only the command does this. In another program, a child process started meanwhile would inherit the file.
"""

from __future__ import annotations

import io
import os
import re
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

_STANDARD_ERROR = 2
_PANIC = re.compile(rb"\n?thread '.*panicked at .*\n.*\n(?:(?: +\S|note: |stack backtrace:).*\n)*")


class _Diversion:
    """Lasts from the first of several overlapping solves to the end of the last."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()
        # Never closed, since another thread may be about to write to it.
        self._copy: int | None = None
        self.is_allowed = False

    def enter(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                # With no temporary folder, or no standard error, the solver must still run.
                with suppress(OSError, ValueError):
                    self._divert()

    def leave(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with suppress(OSError, ValueError):
                    self._undo.close()

    def _divert(self) -> None:
        buffer = getattr(sys.__stderr__, "buffer", None)
        stream = getattr(buffer, "raw", buffer)
        if not isinstance(stream, io.FileIO) or stream.closefd or stream.fileno() != _STANDARD_ERROR:
            return
        caught = self._undo.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
        if self._copy is None:
            self._copy = os.dup(_STANDARD_ERROR)
        os.dup2(_STANDARD_ERROR, self._copy, inheritable=False)
        self._undo.callback(_pass_on, caught)
        _point(stream, self._copy)
        self._undo.callback(_point, stream, _STANDARD_ERROR)
        os.dup2(caught.fileno(), _STANDARD_ERROR)
        self._undo.callback(os.dup2, self._copy, _STANDARD_ERROR)


def _point(stream: io.FileIO, descriptor: int) -> None:
    """Changes the stream in place, because displays and log handlers hold on to it."""
    name = stream.name
    io.FileIO.__init__(stream, descriptor, "w", closefd=False)
    stream.name = name


def _pass_on(caught: IO[bytes]) -> None:
    caught.seek(0)
    if rest := _PANIC.sub(b"", caught.read()):
        with open(_STANDARD_ERROR, "wb", closefd=False) as stream:
            stream.write(rest)


_DIVERSION = _Diversion()


def own_standard_error() -> None:
    """Says that the process is polyrelax's own."""
    _DIVERSION.is_allowed = True


@contextmanager
def quiet_panics() -> Iterator[None]:
    """Whatever else native code writes to standard error meanwhile appears at the end."""
    if not _DIVERSION.is_allowed:
        yield
        return
    _DIVERSION.enter()
    try:
        yield
    finally:
        _DIVERSION.leave()
