"""Models with a rotational symmetry, as power networks have: ever larger Hermitian blocks, then branching."""

from __future__ import annotations

import heapq
import math
from collections.abc import Generator
from dataclasses import replace
from itertools import count, product

import numpy as np
from scipy import sparse

from polyrelax.conic.engines.hermitian import is_suited
from polyrelax.conic.program import ConeProgram, Effort, Outcome, Solution
from polyrelax.conic.safe.bounds import Bound, BoundKind, safe_bound
from polyrelax.conic.safe.rays import ray_kind
from polyrelax.conic.solvers import ConeSolver
from polyrelax.methods.power import sectors
from polyrelax.methods.power.relaxation import Blocks, Hermitian
from polyrelax.methods.power.rotation import rotation_of
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.model.text import counted
from polyrelax.presolve.propagation import tighten
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.relaxed import report
from polyrelax.run.route import Goal, Route, Steps

# The largest clique of each relaxation. One is skipped if the next costs little, or little more.
_CLIQUES = (2, 4, 8, 12, 16, 24)
_CHEAP, _LITTLE_MORE = 1.5, 2.5
# In a model of this many terms no other route has a chance, so they rest while the blocks grow.
_LARGE = 2000
# Tightening goes on while a round leaves at most this share of the ranges.
_TIGHTENED_EDGES, _PAYING = 8, 0.95
_PENALTIES = (0.01, 0.3)
_FEW_NODES, _MOST_BRANCHED = 14, 150


class _Search:
    def __init__(self, context: Context, model: Hermitian) -> None:
        self._context, self._model, self._refiner = context, model, Refiner(context)

    def _solved(self, program: ConeProgram, cost: Floats | None = None, level: float = math.inf) -> Solution:
        context = self._context
        # On a few nodes, compiled code is quicker than array operations.
        is_own = is_suited(program) and context.settings.solver == "auto" and self._model.size > _FEW_NODES
        name = "hermitian" if is_own else context.settings.solver

        def is_enough(some: Solution) -> bool:
            is_high = program.offset - program.constant @ some.dual >= level
            return bool(is_high and safe_bound(program, some.dual) >= level)

        context.deadline.spend(costs.assembly(program.matrix.nnz))
        return ConeSolver(program, name, Effort(1e-7, 120)).solve(context.deadline, cost, is_enough)

    def _polish(self, blocks: Blocks, primal: Floats) -> None:
        self._refiner.polish(self._model.point(blocks, primal)[: self._context.numeric.size])

    def solve(self, blocks: Blocks) -> None:
        context, findings = self._context, self._context.findings
        how = f"the Hermitian SDP on cliques of up to {max(map(len, blocks.cliques))} nodes"
        findings.tell(f"{how}: {blocks.program.describe()}")
        solution = self._solved(blocks.program)
        if solution.outcome is not Outcome.SOLVED and findings.best is None and not context.deadline.expired:
            # Only a general solver can tell that there is no solution.
            solution = ConeSolver(blocks.program, context.settings.solver).solve(context.deadline)
        report(context, blocks.program, solution, how)
        if solution.has_point and not findings.is_settled and (findings.best is None or blocks.is_whole):
            self._polish(blocks, solution.primal)
            for weight in _PENALTIES:
                if findings.best is None and not context.deadline.expired:
                    drawn = self._solved(
                        blocks.program, self._model.penalized(blocks, solution.primal, weight)
                    )
                    self._polish(blocks, drawn.primal if drawn.has_point else solution.primal)

    def _on(self, blocks: Blocks, own: sectors.Sectors) -> ConeProgram:
        return blocks.program.with_inequalities(*sectors.cuts_of(self._model, own).matrix(blocks.keys))

    def _entries(self, blocks: Blocks, primal: Floats) -> tuple[Floats, np.ndarray]:
        model, nodes = self._model, np.arange(self._model.size)
        return model.entries(blocks, primal, nodes, nodes).real, model.entries(
            blocks, primal, *model.rotation.edges.T
        )

    def tighten(self, blocks: Blocks, own: sectors.Sectors) -> Generator[float, None, sectors.Sectors]:
        """Minimizes and maximizes the ranges on the edges furthest from rank one, among better points."""
        context, model, cost = self._context, self._model, blocks.program.cost
        while context.level() < math.inf and cost.any():
            solution, before = self._solved(program := self._on(blocks, own)), own.ranges.width
            context.prove(
                Bound(min(safe_bound(program, solution.dual), context.level())),
                "the Hermitian SDP with tightened ranges",
            )
            if not solution.has_point:
                break
            edges = np.argsort(-sectors.misses_of(model, *self._entries(blocks, solution.primal)))[
                :_TIGHTENED_EDGES
            ]
            chosen = [
                *np.unique(model.rotation.edges[edges]),
                *(model.size + edges[before[model.size + edges] < np.pi]),
            ]
            for which, sign in product(chosen, (1, -1)):
                scale, room = 1 / np.abs(cost).max(), context.level() - program.offset
                below = (
                    sparse.csr_array(-scale * cost[None, :]),
                    np.array([scale * (room + 1e-12 * abs(program.offset))]),
                )
                aim = sectors.probe(model, own, which, sign).matrix(blocks.keys)[0].toarray().ravel()
                probing = replace(self._on(blocks, own).with_inequalities(*below), cost=aim, offset=0.0)
                if (least := safe_bound(probing, self._solved(probing).dual)) > -math.inf:
                    own = sectors.narrowed(model, own, which, sign, least)
                yield 0.0
            if np.mean(own.ranges.width[chosen] / (before[chosen] + 1e-9)) > _PAYING:
                break
        return own

    def branch(self, blocks: Blocks, root: sectors.Sectors) -> Steps:
        context, model, numbers = self._context, self._model, count()
        root = yield from self.tighten(blocks, root)
        floor, waiting = context.level(), [(-math.inf, next(numbers), root)]
        for visited in count(1):
            bound, _, own = heapq.heappop(waiting)
            solution = self._solved(program := self._on(blocks, own), level=context.level())
            is_empty = (
                solution.outcome is Outcome.INFEASIBLE and ray_kind(program, solution.dual) is BoundKind.SAFE
            )
            bound, worst = math.inf if is_empty else max(bound, safe_bound(program, solution.dual)), None
            if bound < context.level() and solution.has_point:
                if visited % 16 == 0 or context.findings.best is None:
                    self._polish(blocks, solution.primal)
                worst = sectors.worst_range(model, own, *self._entries(blocks, solution.primal))
                if worst is None:
                    self._polish(blocks, solution.primal)
            if worst is None:
                floor = min(floor, bound)
            for half in own.halves(*worst) if worst else ():
                heapq.heappush(waiting, (bound, next(numbers), half))
            context.findings.nodes = visited
            how = f"branch and bound on the Hermitian SDP, in {counted(visited, 'node')}"
            context.prove(Bound(min(floor, waiting[0][0] if waiting else math.inf)), how)
            if not waiting or floor < min(context.level(), waiting[0][0]):
                return
            yield 0.0


def _steps(context: Context) -> Steps:
    yield 0.0
    written = context.findings.written if context.model.degree > 2 else None
    numeric = written or context.numeric
    if numeric.problem.degree != 2 or (rotation := rotation_of(numeric)) is None:
        return
    if (box := tighten(numeric, numeric.box)) is None or not box.take(rotation.real).is_finite:
        return
    is_large = context.model.terms > _LARGE
    if is_large and context.schedule is not None:
        context.schedule.take_over(context)
    with context.building():
        model = Hermitian(numeric, rotation, box)
        levels = [model.cliques(_CLIQUES[0])]
        for largest in _CLIQUES[1:]:
            levels += [] if levels[-1].is_whole else [model.cliques(largest)]
    context.deadline.spend(costs.rewriting(context.model.terms))
    search, works = _Search(context, model), [level.work for level in levels]
    for at, level in enumerate(levels):
        if at + 1 == len(levels) or works[at + 1] > max(_CHEAP, _LITTLE_MORE * works[at] * bool(at)):
            yield level.work
            search.solve(blocks := model.blocks(level))
    if context.schedule is not None and is_large:
        context.schedule.take_over(None)
    if blocks.is_whole and model.size <= _MOST_BRANCHED and model.squares.is_finite:
        yield from search.branch(blocks, sectors.root_sectors(numeric, model))


def _suits(context: Context) -> bool:
    return (
        context.settings.leaves_relaxation_open
        and context.model.degree in (2, 4)
        and context.numeric.row_count > 3
    )


ROUTE = Route(
    name="hermitian sdp",
    method="sdp",
    goal=Goal.BOUND,
    steps=_steps,
    suits=_suits,
    weight=20.0,
    is_as_written=True,
)
