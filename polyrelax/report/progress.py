"""Progress on standard error: one line that is redrawn on a terminal, and a solver's log when verbose."""

from __future__ import annotations

import shutil
import threading
from collections.abc import Iterable, Mapping
from types import TracebackType
from typing import Any, TextIO

from polyrelax.model.deadline import Deadline
from polyrelax.model.text import percent
from polyrelax.run.findings import Progress

_REDRAW_SECONDS = 0.2
# The log gets a row for each better point, and otherwise at most and at least this often.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.5, 5.0
# A route that gained nothing in less work than this has only found that it does not apply.
_LEAST_WORK = 0.005
_CLEAR_LINE = "\r\x1b[K"
_ROW = "{:>8}  {:<20}{:>9}{:>17}{:>17}{:>10}\n"


def _figures(progress: Progress) -> tuple[str, ...]:
    values = ("-" if value is None else f"{value:.8g}" for value in (progress.objective, progress.bound))
    return *values, percent(progress.gap)


def route_rows(routes: Iterable[Mapping[str, Any]]) -> list[tuple[str, ...]]:
    """A header, then the work and the gains of each route that did something."""
    return [
        ("route", "work", "seconds", "points", "bounds", "gap closed"),
        *(
            (
                *(entry["route"], f"{entry['work']:.2f}", f"{entry['seconds']:.2f}"),
                *(
                    str(entry["points"]),
                    str(entry["bounds"]),
                    f"{round(100 * entry['gap_closed'], 1) + 0.0:.1f}%",
                ),
            )
            for entry in routes
            if entry["points"]
            or entry["bounds"]
            or entry["gap_closed"] > 1e-9
            or entry["work"] >= _LEAST_WORK
        ),
    ]


class ProgressDisplay:
    def __init__(self, stream: TextIO, deadline: Deadline, verbose: bool, quiet: bool) -> None:
        self._stream, self._deadline, self._verbose = stream, deadline, verbose
        self._live = stream.isatty() and not quiet
        self._latest = Progress(0.0, None, None, None, "starting")
        self._logged: Progress | None = None
        self._lock, self._closed = threading.Lock(), threading.Event()

    def __call__(self, progress: Progress) -> None:
        previous, self._latest = self._latest, progress
        if not self._verbose:
            return
        if self._logged is None:
            self._log(progress, _ROW.format("seconds", "route", "nodes", "best", "bound", "gap"))
        else:
            if previous.stage != progress.stage:
                # A bound that was held back gets its row before the next route could be credited with it.
                self._log_if_new(previous)
            pause = progress.seconds - self._logged.seconds
            is_due = pause > _SHORTEST_PAUSE or self._logged.stage != progress.stage
            if pause > _LONGEST_PAUSE:
                self._log(progress)
            elif is_due or _figures(self._logged)[0] != _figures(progress)[0]:
                self._log_if_new(progress)
        if progress.detail:
            self._write(f"{progress.seconds:8.2f}  {progress.detail}\n")

    def _log_if_new(self, progress: Progress) -> None:
        if self._logged is not None and _figures(self._logged)[:2] != _figures(progress)[:2]:
            self._log(progress)

    def _log(self, progress: Progress, header: str = "") -> None:
        self._logged = progress
        row = _ROW.format(
            f"{progress.seconds:.2f}", progress.stage, progress.nodes or "", *_figures(progress)
        )
        self._write(header + row)

    def summarize(self, routes: Iterable[Mapping[str, Any]]) -> None:
        if self._verbose and self._logged is not None:
            self._log_if_new(self._latest)
            self._write(
                "\n"
                + "".join("{:<20}{:>8}{:>9}{:>8}{:>8}{:>12}\n".format(*row) for row in route_rows(routes))
                + "\n"
            )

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
            latest = self._latest
            figures = "best {}  bound {}  gap {}".format(*_figures(latest))
            nodes = f", {latest.nodes} nodes" if latest.nodes else ""
            line = f"{self._deadline.elapsed:7.1f} s  {figures}  {latest.stage}{nodes}"
            self._write(line[: shutil.get_terminal_size().columns - 1])

    def _write(self, text: str) -> None:
        with self._lock:
            if not self._closed.is_set():
                self._stream.write((_CLEAR_LINE if self._live else "") + text)
                self._stream.flush()
