"""One tree: its open nodes, its bound, and the shares of it that other processes work on."""

from __future__ import annotations

import math
import pickle
from collections import deque
from dataclasses import replace

from polyrelax.conic.safe.bounds import Bound, BoundKind
from polyrelax.model.deadline import Deadline
from polyrelax.model.text import counted
from polyrelax.presolve.dominance import mirror_variable
from polyrelax.run.context import Context
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.workers import Pending, Workers
from polyrelax.tree import checkpoint
from polyrelax.tree.domains import Domains
from polyrelax.tree.explorer import Explorer
from polyrelax.tree.node import Bounder, Frontier, Node
from polyrelax.tree.pseudo_costs import PseudoCosts
from polyrelax.tree.statistics import TreeStatistics
from polyrelax.tree.tasks import Job, Task, TaskResult

# The work of one step, as a share of the tree's work so far and at least. Longer steps report less often.
_STEP_SHARE, _SHORTEST_STEP = 0.02, 0.02
# A tree is shared out once it has had this much work, in tasks of at most that much.
_USE_WORKERS, _TASK_WORK = 0.3, 0.4
_MOST_LOST_TASKS = 20
_CHECKPOINT_SECONDS = 2.0


class Tree:
    def __init__(self, context: Context, model: ReducedModel, bounder: Bounder) -> None:
        self._context, self._model, self._bounder = context, model, bounder
        self._root, domains = model.quadratization.qcqp.implied_box, Domains(model, model.at_ends)
        self._statistics = TreeStatistics(PseudoCosts.empty(context.numeric.size))
        self._pending: deque[tuple[Task, Pending]] = deque()
        self._payload, self._tasks, self._lost = b"", 0, 0
        self._stepped_at = self._saved_at = self._saving_time = 0.0
        first = self._root.copy()
        if (mirrored := mirror_variable(context.model.problem)) is not None:
            first.upper[mirrored] = first.lower[mirrored]
        self._frontier = Frontier([Node(first)])
        if (saved := context.findings.checkpoint) is not None:
            self._resume(saved, Node(first, saved.bound))
        else:
            bounder.on_root_bound(self._report_root)
        self._explorer = Explorer(context, domains, bounder, self._frontier, self._statistics)

    def _report_root(self, bound: float, is_safe: bool) -> None:
        kind = BoundKind.SAFE if is_safe and self._statistics.is_safe else BoundKind.NUMERICAL
        how = f"the root of branch and bound on {self._bounder.name}"
        self._context.prove(Bound(min(bound, self._statistics.closed_bound), kind), how)

    def _resume(self, saved: checkpoint.Saved, again: Node) -> None:
        context, findings = self._context, self._context.findings
        # A bounder makes its shared cuts on the first box that it sees.
        self._bounder.evaluate(Node(self._root, depth=1), context.level(), context.deadline)
        self._statistics.is_safe, self._statistics.nodes = saved.is_safe, saved.explored
        if findings.best and findings.value - context.model.grid.round_up(saved.floor) > findings.tolerance:
            # Nodes were closed under a wider gap, and only their bound is left.
            self._frontier = Frontier([again])
        else:
            sizes = context.numeric.size, findings.numeric.size
            self._frontier = Frontier(saved.boxes(context.model.reformulation, self._root, *sizes))
            self._statistics.closed_bound = saved.floor

    def _pending_nodes(self) -> list[Node]:
        return [node for task, _ in self._pending for node in task.nodes]

    @property
    def bound(self) -> float:
        pending = (node.bound for node in self._pending_nodes())
        return min(self._statistics.closed_bound, self._frontier.bound, *pending)

    def advance(self) -> bool:
        """One step. False once no node is left."""
        context, work = self._context, max(_SHORTEST_STEP, _STEP_SHARE * self._statistics.work)
        workers = self._workers()
        if workers is not None:
            work = _TASK_WORK / 2 if len(self._frontier) > 4 * workers.count else work
            self._share_out(workers, work)
        self._explorer.run(work)
        # One task a worker stays under way while other routes have their turns.
        while len(self._pending) > (workers.count if workers and len(self._frontier) else 0):
            self._collect(context.deadline)
        self._report()
        unsaved_seconds = context.findings.deadline.elapsed - self._saved_at
        if unsaved_seconds > max(_CHECKPOINT_SECONDS, 20 * self._saving_time):
            self.save()
        return bool(len(self._frontier) or self._pending)

    def close(self) -> None:
        grace = Deadline(0 if self._context.findings.is_settled else 0.15)
        while self._pending:
            self._collect(grace)
        self._report()
        self.save()

    def _report(self) -> None:
        statistics, context = self._statistics, self._context
        if context.schedule is None or context.schedule.is_leading(context):
            context.findings.nodes = statistics.nodes
        how = f"branch and bound on {self._bounder.name}, in {counted(statistics.nodes, 'node')}"
        context.prove(Bound(self.bound, BoundKind.SAFE if statistics.is_safe else BoundKind.NUMERICAL), how)

    def _workers(self) -> Workers | None:
        context = self._context
        if context.schedule is None or self._statistics.work <= _USE_WORKERS or self._lost > _MOST_LOST_TASKS:
            return None
        return context.schedule.workers if context.schedule.is_leading(context) else None

    def _share_out(self, workers: Workers, own_work: float) -> None:
        """Keeps two tasks a worker under way. Each lasts about from one step here to the next."""
        context, statistics = self._context, self._statistics
        assert context.schedule is not None
        if not self._payload:
            settings = replace(context.settings, start=None, checkpoint=None)
            own, searched = context.model, self._model
            job = Job(own.problem, searched.problem, settings, own.cutoff, searched.at_ends, self._bounder)
            self._payload = pickle.dumps(job)
        work = min(max(context.schedule.clock - self._stepped_at, own_work), 2 * own_work)
        self._stepped_at, slots = context.schedule.clock, 2 * workers.count
        while len(self._pending) < slots and len(self._frontier) > 1:
            enough = math.ceil(work * statistics.nodes / max(statistics.work, 1e-3))
            count = max(1, min(enough, len(self._frontier) // (slots + 1)))
            nodes, share = [self._frontier.pop() for _ in range(count)], statistics.for_task()
            self._tasks += 1
            task = Task(nodes, share, context.findings.value, self._tasks, work, context.deadline.remaining)
            self._pending.append((task, workers.submit(self._payload, task)))

    def _collect(self, deadline: Deadline) -> None:
        """Results are taken in the order that their tasks left. A lost or late one returns its nodes."""
        task, pending = self._pending[0]
        result: TaskResult | None = None
        while result is None and not deadline.expired:
            try:
                result = pending.result(min(0.1, deadline.remaining))
            except TimeoutError:
                continue
            except Exception:
                self._lost += 1
                break
        self._pending.popleft()
        for node in task.nodes if result is None else result.nodes:
            self._frontier.push(node)
        if result is not None:
            self._statistics.merge(task.statistics, result.statistics)
            if result.point is not None:
                self._context.offer(result.point)

    def save(self) -> None:
        """Of several trees, the one with the best bound writes the checkpoint."""
        context, findings = self._context, self._context.findings
        if not (path := context.settings.checkpoint) or self.bound < findings.saved_bound:
            return
        started, model, statistics = findings.deadline.elapsed, context.model, self._statistics
        nodes = [*self._frontier, *self._pending_nodes()]
        boxes = checkpoint.described(nodes, self._root, model.reformulation, context.numeric.size)
        point = findings.best.point if findings.best else None
        floor = min(statistics.closed_bound, model.cutoff)
        saved = checkpoint.Saved(point, floor, statistics.is_safe, statistics.nodes, boxes)
        checkpoint.save(path, findings.given, saved)
        findings.saved_bound = min(self.bound, context.level())
        self._saved_at = findings.deadline.elapsed
        self._saving_time = self._saved_at - started
