"""Works through open nodes for a given amount of work: tighten, bound, look for points, branch."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

import numpy as np

from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Mask
from polyrelax.model.check import exact_misses
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint
from polyrelax.presolve.propagation import EVERYTHING, propagator_of, round_inward, tighten
from polyrelax.quadratize import Quadratization
from polyrelax.run.context import Context
from polyrelax.run.reduced import ReducedModel
from polyrelax.run.refinement import Refiner
from polyrelax.run.starts import drawn_starts, random_start, shaken_start
from polyrelax.tree.branching import Brancher, PseudoCosts
from polyrelax.tree.node import Bounder, Evaluation, Frontier, Node, Origin
from polyrelax.tree.reliability import most_reliable

# Looking for points may take this share of the work, and more until one is found.
_SEARCH_SHARE = 0.12
_FIRST_POINT_SHARE = 0.4
_ROOT_STARTS = 32
_MOST_STARTS = 8
# The root is bounded again, not branched, while its box or the best value improves much.
_ROOT_VISITS = 8
_LONGEST_OBJECTIVE = 200
# What Python costs a node.
_NODE_WORK = 2e-4
# Trying children before branching may take this share of the work.
_TRIAL_SHARE = 0.35
# A dive goes on while its bound is within this share of the gap from the least. Its LPs need few steps.
_DIVING_GAP = 0.5


@dataclass
class Tally:
    """What is known of the closed part of a tree: none of its points has a value below `floor`."""

    costs: PseudoCosts
    floor: float = math.inf
    is_safe: bool = True
    nodes: int = 0
    work: float = 0.0
    search_work: float = 0.0
    trial_work: float = 0.0
    lessons: PseudoCosts | None = field(default=None, repr=False)

    def merge(self, done: Tally, sent: Tally) -> None:
        """Takes in what another process has made of the tally that it was sent."""
        self.floor, self.is_safe = min(self.floor, done.floor), self.is_safe and done.is_safe
        self.nodes += done.nodes
        self.work += done.work - sent.work
        self.search_work += done.search_work - sent.search_work
        self.trial_work += done.trial_work - sent.trial_work
        if done.lessons is not None:
            self.costs.gains += done.lessons.gains
            self.costs.counts += done.lessons.counts


def _with_whole_monomials(quadratization: Quadratization) -> NumericProblem:
    """The QCQP, and each new variable as its whole monomial too where that has a power, which is tighter."""
    qcqp, size = quadratization.qcqp, len(quadratization.original.variables)
    rows = [
        Constraint(Polynomial({(size + number,): 1, monomial: -1}), 0, 0)
        for number, monomial in enumerate(quadratization.expansions)
        if len(monomial) > max(2, len(set(monomial)))
    ]
    problem = qcqp.implied_numeric.problem
    return (
        NumericProblem(replace(problem, constraints=(*problem.constraints, *rows)))
        if rows
        else qcqp.implied_numeric
    )


class Explorer:
    def __init__(self, context: Context, model: ReducedModel, at_ends: Mask) -> None:
        """`model` is searched. It may have more rows than the context's, in which points are sought."""
        quadratization = model.quadratization
        qcqp, self._model = quadratization.qcqp, model
        self._at_ends, self._has_ends = (
            at_ends,
            bool((at_ends & ~qcqp.discrete).any() or (at_ends & (qcqp.implied_box.width > 2)).any()),
        )
        self._brancher = Brancher(quadratization, qcqp.implied_box, at_ends)
        self._lifted = _with_whole_monomials(quadratization)
        # Without rows, intervals find nothing in a long objective.
        is_useful = self._lifted.row_count > 1 or model.terms <= _LONGEST_OBJECTIVE
        self._propagator = propagator_of(self._lifted) if is_useful else None
        self.within(context)

    def within(self, context: Context) -> Explorer:
        """Goes on in another context of the same model, with no memory of the last."""
        self._context, self._numeric, self._refiner = context, context.numeric, Refiner(context)
        self.level = context.level
        return self

    def run(self, bounder: Bounder, frontier: Frontier, tally: Tally, work: float) -> None:
        deadline, findings, until = self._context.deadline, self._context.findings, tally.work + work
        while len(frontier) and tally.work < until and not deadline.expired:
            before, version = deadline.spent, findings.version
            try:
                self._visit(node := frontier.pop(), bounder, frontier, tally, deadline)
            except BaseException:
                # The tree's bound and its checkpoint must still cover this node.
                frontier.push(node)
                raise
            tally.work += deadline.spent - before
            if findings.version != version and findings.is_settled:
                break

    def _visit(
        self, node: Node, bounder: Bounder, frontier: Frontier, tally: Tally, deadline: Deadline
    ) -> None:
        level = self.level()
        if node.bound >= level:
            tally.floor = min(tally.floor, node.bound)
            return
        tally.nodes += 1
        # Tightening throws away the points at or above the level.
        tally.floor = min(tally.floor, level)
        if (box := self._tightened(node, level)) is None:
            self._learn(tally, node.origin, level - node.bound)
            return
        if box.lower[: self._numeric.size].tobytes() == box.upper[: self._numeric.size].tobytes():
            self._close_point(box, tally)
            return
        before = deadline.spent
        evaluation = bounder.evaluate(node._replace(box=box), level, deadline)
        deadline.spend(_NODE_WORK + 3e-8 * len(box.lower))
        tally.is_safe &= evaluation.is_safe or evaluation.bound <= node.bound
        self._learn(tally, node.origin, min(evaluation.bound, level) - node.bound)
        bound = max(node.bound, evaluation.bound)
        if bound < level:
            self._look_for_points(node, box, evaluation, tally, deadline.spent - before)
        if bound >= self.level():
            tally.floor = min(tally.floor, bound)
            return
        narrower: Box | None = evaluation.box or box
        is_listed = narrower is box or (
            evaluation.moved is not None and node.depth > 0 and not self._has_ends
        )
        if narrower is not None and not is_listed:
            narrower = self._snapped(box, narrower)
        if narrower is None:
            return
        if not node.depth and self._is_worth_another_visit(box, narrower, level - bound, bound, tally):
            frontier.push(Node(narrower, bound, 0, evaluation.warm))
            return
        children = self._split(narrower, evaluation, bounder, tally)
        if not children:
            self._close_point(narrower, tally, bound)
        least = frontier.bound
        dives = (
            bounder.dives
            and (level == math.inf or bound - least <= _DIVING_GAP * (level - least))
            and node.depth % 64 < 63
        )
        for rank, (child, origin) in enumerate(children):
            moved = (
                np.append(evaluation.moved, origin.variable)
                if evaluation.moved is not None
                else np.array([origin.variable])
            )
            frontier.push(
                Node(child, bound, node.depth + 1, evaluation.warm, origin, moved if is_listed else None),
                dives and rank > 0,
            )

    def _is_worth_another_visit(
        self, box: Box, narrower: Box, gap: float, bound: float, tally: Tally
    ) -> bool:
        if self._model is self._context.model and self._numeric.row_count > 1 and tally.is_safe:
            self._model.narrowed = narrower
        has_shrunk = np.count_nonzero(narrower.width + 1e-7 < 0.7 * box.width) > 0.1 * max(
            int(self._brancher.is_curved.sum()), 1
        )
        return tally.nodes < _ROOT_VISITS and bool(has_shrunk or self.level() - bound < 0.9 * gap)

    def _split(
        self, box: Box, evaluation: Evaluation, bounder: Bounder, tally: Tally
    ) -> list[tuple[Box, Origin]]:
        deadline, choose = self._context.deadline, None
        look_ahead = getattr(bounder, "look_ahead", None)
        if (
            look_ahead is not None
            and tally.trial_work <= _TRIAL_SHARE * tally.work + 0.05
            and evaluation.bound > -math.inf
        ):

            def gain_of(child: Box) -> float:
                return float(look_ahead(child, deadline) - evaluation.bound)

            room = self.level() - evaluation.bound
            choose = partial(most_reliable, tally.costs, gain_of, partial(self._learn, tally), room)
        before = deadline.spent
        children = self._brancher.split(box, evaluation, tally.costs, bounder.dives, choose)
        tally.trial_work += deadline.spent - before
        return children

    @staticmethod
    def _learn(tally: Tally, origin: Origin | None, gain: float) -> None:
        if origin is not None:
            tally.costs.learn(origin, gain)
            if tally.lessons is not None:
                tally.lessons.learn(origin, gain)

    def _tightened(self, node: Node, level: float) -> Box | None:
        box = node.box.copy() if node.moved is not None else round_inward(self._lifted, node.box.copy())
        if box is None or (node.origin and box.lower[node.origin.variable] > box.upper[node.origin.variable]):
            return None
        if (propagator := self._propagator) is None:
            return box
        holds = propagator.narrow(box, level, *((6, EVERYTHING) if node.moved is None else (3, node.moved)))
        self._context.deadline.spend(costs.narrowing(propagator.visits))
        return None if not holds else self._snapped(node.box, box) if self._has_ends else box

    def _snapped(self, old: Box, new: Box) -> Box | None:
        """Rounds integers inward. A variable that lies at an end of its range loses a whole end at once."""
        lower = np.where(self._at_ends & (new.lower > old.lower), old.upper, new.lower)
        upper = np.where(self._at_ends & (new.upper < old.upper), old.lower, new.upper)
        return round_inward(self._lifted, Box(lower, upper))

    def _close_point(self, box: Box, tally: Tally, bound: float = -math.inf) -> None:
        """A node that cannot be split keeps its bound for good."""
        numeric = self._numeric
        own = box.take(slice(numeric.size))
        if (own.lower < own.upper).any():
            self._refiner.polish(own.flat_point(), own)
        else:
            self._context.offer(own.lower)
        is_decided = (own.lower == own.upper)[numeric.discrete].all()
        if is_decided and exact_misses(numeric, own.flat_point()).any():
            return
        if tighten(numeric, own, passes=1) is not None:
            tally.floor = min(tally.floor, max(bound, numeric.objective_floor(own)))

    def _look_for_points(
        self, node: Node, box: Box, evaluation: Evaluation, tally: Tally, work: float
    ) -> None:
        """`work` is that of the node's bound."""
        context, numeric, distribution = self._context, self._numeric, evaluation.distribution
        deadline, before = context.deadline, context.deadline.spent
        if distribution is not None and self._nearly_holds(box, distribution.mean):
            context.offer(distribution.mean[: numeric.size])
            if (
                self.level() > evaluation.bound
                and tally.search_work <= _FIRST_POINT_SHARE * tally.work + 0.02
            ):
                self._refiner.polish(distribution.mean[: numeric.size])
        # Beside the routes to points, a tree only tries what its nodes suggest.
        is_alone = context.settings.method == "global"
        share = (_FIRST_POINT_SHARE if self.level() == math.inf else _SEARCH_SHARE) * (1 if is_alone else 0.5)
        if not node.depth and distribution is not None and distribution.blocks and not tally.search_work:
            context.model.relaxed = distribution
            for start in islice(drawn_starts(context, distribution), _ROOT_STARTS):
                if (
                    self.level() <= evaluation.bound
                    or deadline.spent - before > 0.03 + work
                    or deadline.expired
                ):
                    break
                self._refiner.polish(start)
        else:
            for _ in range(_MOST_STARTS if is_alone else 1):
                if tally.search_work + deadline.spent - before >= share * tally.work or deadline.expired:
                    break
                own = box.take(slice(numeric.size))
                point = own.flat_point() if distribution is None else distribution.mean[: numeric.size]
                self._try_a_start(point, distribution, own, is_alone)
        tally.search_work += deadline.spent - before

    def _nearly_holds(self, box: Box, relaxed: Floats) -> bool:
        """Whether the relaxed point, once rounded, is feasible and below the level."""
        numeric, point = self._numeric, np.ascontiguousarray(relaxed[: self._numeric.size])
        if self._propagator is None:
            return bool(numeric.values(numeric.nearest_allowed(point))[0] < self.level())
        if numeric.row_count > 1 and self._brancher.fractions(box, point)[2]:
            return False
        point = numeric.nearest_allowed(point)
        return propagator_of(numeric).violation(point, self.level() - 1e-4) < 1e-4

    def _try_a_start(
        self, point: Floats, distribution: Distribution | None, box: Box, is_alone: bool
    ) -> None:
        context = self._context
        choice = context.generator.uniform(0.0 if is_alone else 0.55, 1.0)
        if choice < 0.55:
            self._refiner.polish(random_start(context) if choice < 0.2 else shaken_start(context))
        elif distribution is not None and distribution.blocks and choice < 0.8:
            self._refiner.polish(next(islice(drawn_starts(context, distribution), 1, None)))
        else:
            self._refiner.polish(point, box if self._numeric.discrete.any() and choice < 0.9 else None)
