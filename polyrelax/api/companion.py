"""A second process that runs the routes which go aside, and reports after each turn.

A report is taken in when the main process has done as much work as it took, and never sooner. So a run
repeats itself, however fast either process is.
"""

from __future__ import annotations

import math
import pickle
import queue
import threading
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from polyrelax.conic.safe.bounds import Bound
from polyrelax.host.forks import THREAD_PREFIX
from polyrelax.methods import ROUTES
from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.settings import Settings
from polyrelax.run import faults
from polyrelax.run.findings import Findings
from polyrelax.run.scheduler import Scheduler
from polyrelax.run.workers import Process

# The work that stands for starting the process, and how much slower it may be before the main one waits.
_START, _LAG = 0.6, 1.1
# It ends, and is free for a tree's tasks, after this much idle work on top of what its last gain took.
_PATIENCE = 1.0
_PATIENCE_PER_TERM = 5e-4


@dataclass(frozen=True)
class Report:
    """Of one turn. The next report is due after `due` work, or this was the last."""

    route: str
    work: float
    seconds: float
    point: Floats | None
    point_method: str
    bound: Bound
    bound_method: str
    proof: str
    due: float | None
    faults: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Errand:
    settings: Settings
    point: Floats | None
    seconds: float

    def run(self, payload: bytes) -> Iterator[Report]:
        findings = Findings(pickle.loads(payload), self.settings, Deadline(self.seconds))
        if self.point is not None:
            findings.offer(self.point, "start")
        routes = [route for route in ROUTES if route.runs_aside or route.method == "presolve"]
        with closing(
            Scheduler(findings, routes, findings.deadline, key="aside", is_patient=True)
        ) as scheduler:
            while True:
                best, clock, started = findings.best, scheduler.clock, findings.deadline.elapsed
                scheduler.step()
                patience = _PATIENCE + _PATIENCE_PER_TERM * scheduler.model.terms + scheduler.clock / 2
                cost = (
                    scheduler.next_cost() if findings.best is None or scheduler.idle_work < patience else None
                )
                point = findings.best.point if findings.best and findings.best is not best else None
                yield Report(
                    findings.stage,
                    scheduler.clock - clock,
                    findings.deadline.elapsed - started,
                    point,
                    findings.point_method,
                    findings.bound,
                    findings.bound_method,
                    findings.proof,
                    None if cost is None else scheduler.clock + cost,
                    tuple(remark for remark in findings.remarks if remark.startswith(faults.OPENING)),
                )
                if cost is None:
                    return


class Companion:
    def __init__(self, findings: Findings, clock: float) -> None:
        self._findings, self.process = findings, Process()
        self._origin, self._due = clock + _START, 0.0
        self._reports: queue.SimpleQueue[Report | None] = queue.SimpleQueue()
        self.has_ended = False
        settings = replace(findings.settings, start=None, checkpoint=None)
        errand = _Errand(
            settings, findings.best.point if findings.best else None, findings.deadline.remaining
        )
        threading.Thread(
            target=self._listen, args=(errand,), name=f"{THREAD_PREFIX}companion", daemon=True
        ).start()

    def _listen(self, errand: _Errand) -> None:
        try:
            report = self.process.call(pickle.dumps(self._findings.given), errand)
            while report.due is not None:
                self._reports.put(report)
                report = self.process.receive()
            self._reports.put(report)
        except Exception:
            self._reports.put(None)

    def has_begun(self, clock: float) -> bool:
        return clock >= self._origin

    def catch_up(self, clock: float) -> None:
        """Takes in every report that is due. Once time is up, it takes all that have come."""
        findings = self._findings
        while not (self.has_ended or findings.is_settled):
            is_late = findings.deadline.expired
            if not is_late and self._origin + _LAG * self._due > clock:
                return
            try:
                report = self._reports.get(timeout=0.0 if is_late else 0.05)
            except queue.Empty:
                if is_late:
                    return
                continue
            self.has_ended = report is None or report.due is None
            if report is not None:
                self._take(report)

    def _take(self, report: Report) -> None:
        findings = self._findings
        findings.stage, before = report.route, findings.snapshot()
        if report.point is not None:
            findings.offer(report.point, report.point_method)
        if report.bound.value > -math.inf:
            findings.raise_bound(report.bound, report.bound_method, report.proof)
        findings.account(report.route, before, report.work, report.seconds)
        self._due = report.due or 0.0
        for sentence in report.faults:
            faults.report(findings, sentence)
