"""A share of a tree, as another process gets it and gives it back."""

from __future__ import annotations

import pickle
import threading
from dataclasses import dataclass

from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.deadline import Deadline
from polyrelax.model.problem import Problem
from polyrelax.model.settings import Settings
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.run.context import Context
from polyrelax.run.findings import Findings
from polyrelax.run.reduced import ReducedModel
from polyrelax.tree.explorer import Explorer, Tally
from polyrelax.tree.node import Bounder, Frontier, Node


@dataclass(frozen=True)
class Job:
    """What all tasks of a tree share. `problem` is presolved, and `searched` may have its items in order."""

    problem: Problem
    searched: Problem
    settings: Settings
    cutoff: float
    at_ends: Mask
    bounder: Bounder


@dataclass(frozen=True)
class TaskResult:
    nodes: list[Node]
    tally: Tally
    point: Floats | None


class _Station(threading.local):
    """A worker thread keeps the job that it has set up."""

    payload = b""
    job: Job
    findings: Findings
    model: ReducedModel
    explorer: Explorer | None


_STATION = _Station()


@dataclass(frozen=True)
class Task:
    """Its result depends on nothing else but the job, unless time runs out."""

    nodes: list[Node]
    tally: Tally
    value: float
    seed: int
    work: float
    seconds: float

    def run(self, payload: bytes) -> TaskResult:
        """`payload` is the pickled job, from the process that started this one or from its scheduler."""
        station = _STATION
        if payload != station.payload:
            job = station.job = pickle.loads(payload)
            station.findings = Findings(job.problem, job.settings, Deadline())
            station.model = ReducedModel(Reformulation(job.problem), job.cutoff, is_presolved=True)
            station.payload, station.explorer = payload, None
        findings, frontier = station.findings, Frontier(self.nodes)
        findings.minimizers = []
        context = Context.of(findings, station.model, Deadline(self.seconds), "global", f"task {self.seed}")
        context.outside_value = self.value
        if station.explorer is None:
            searched = ReducedModel(Reformulation(station.job.searched), station.job.cutoff)
            station.explorer = Explorer(context, searched, station.job.at_ends)
        getattr(station.job.bounder, "restart", lambda: None)()
        station.explorer.within(context).run(station.job.bounder, frontier, self.tally, self.work)
        is_better = findings.best is not None and findings.value < self.value
        return TaskResult(
            list(frontier), self.tally, findings.best.point if findings.best and is_better else None
        )
