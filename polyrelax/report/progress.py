"""Progress on standard error: one line that is redrawn on a terminal, and a log when verbose."""

from __future__ import annotations

import shutil
import threading
from types import TracebackType
from typing import TextIO

from polyrelax.model.deadline import Deadline
from polyrelax.model.text import percent
from polyrelax.search.record import Progress

_REDRAW_SECONDS = 0.2
_CLEAR_LINE = "\r\x1b[K"


def _figures(progress: Progress) -> str:
    best, bound = ("-" if value is None else f"{value:.8g}" for value in (progress.objective, progress.bound))
    gap = percent(progress.gap)
    return f"best {best}  bound {bound}  gap {gap}"


class ProgressDisplay:
    def __init__(self, stream: TextIO, deadline: Deadline, verbose: bool, quiet: bool) -> None:
        self._stream, self._deadline, self._verbose = stream, deadline, verbose
        self._live = stream.isatty() and not quiet
        self._latest = Progress(0.0, None, None, None, "starting")
        self._lock, self._closed = threading.Lock(), threading.Event()

    def __call__(self, progress: Progress) -> None:
        changed = _figures(progress) != _figures(self._latest)
        self._latest = progress
        if self._verbose and (line := progress.detail or (changed and _figures(progress))):
            self._write(f"{progress.seconds:7.2f} s  {line}\n")

    def __enter__(self) -> ProgressDisplay:
        if self._live:
            threading.Thread(target=self._redraw, daemon=True).start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        with self._lock:
            self._closed.set()
            if self._live:
                self._stream.write(_CLEAR_LINE)
                self._stream.flush()

    def _redraw(self) -> None:
        while not self._closed.wait(_REDRAW_SECONDS):
            line = f"{self._deadline.elapsed:7.1f} s  {_figures(self._latest)}  {self._latest.stage}"
            self._write(line[: shutil.get_terminal_size().columns - 1])

    def _write(self, text: str) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._stream.write((_CLEAR_LINE if self._live else "") + text)
                self._stream.flush()
