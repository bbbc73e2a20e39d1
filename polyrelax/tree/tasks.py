"""A share of a tree, as another process gets it and gives it back."""

from __future__ import annotations

import pickle
import threading
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.problem import Problem
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.search.record import Record
from polyrelax.search.workspace import Workspace
from polyrelax.settings import Settings
from polyrelax.tree.explorer import Explorer, Ledger
from polyrelax.tree.node import Bounder, Frontier, Node


@dataclass(frozen=True)
class Job:
    """What all tasks of a search share. `problem` is the presolved one."""

    problem: Problem
    settings: Settings
    cutoff: float
    root: Box
    at_ends: Mask
    bounders: list[Bounder]


@dataclass(frozen=True)
class Task:
    """Its outcome depends on nothing else but the job, unless time runs out."""

    tree: int
    nodes: list[Node]
    ledger: Ledger
    value: float
    seed: int
    work: float
    seconds: float


@dataclass(frozen=True)
class Harvest:
    nodes: list[Node]
    ledger: Ledger
    point: Floats | None


class _Station(threading.local):
    """A worker thread keeps the job that it has set up."""

    payload = b""
    job: Job
    space: Workspace
    explorer: Explorer


_STATION = _Station()


def run_task(payload: bytes, task: Task) -> Harvest:
    """`payload` is the pickled job, from the process that started this one or from its scheduler."""
    station, deadline = _STATION, Deadline(task.seconds)
    if payload != station.payload:
        job = station.job = pickle.loads(payload)
        station.space = Workspace(
            Record(job.problem, job.settings, Deadline()), Reformulation(job.problem), job.cutoff
        )
        station.explorer = Explorer(station.space, job.root, job.at_ends)
        station.payload = payload
    record = station.space.record
    record.minimizers, record.generator = [], np.random.default_rng([station.job.settings.seed, task.seed])
    station.space.restart(deadline)
    station.explorer.outside_value = task.value
    frontier = Frontier(task.nodes)
    with threadpool_limits(1), np.errstate(all="ignore"):
        station.explorer.run(station.job.bounders[task.tree], frontier, task.ledger, task.work, deadline)
    is_better = record.best is not None and record.value < task.value
    return Harvest(list(frontier), task.ledger, record.best.point if record.best and is_better else None)
