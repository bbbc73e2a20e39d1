"""Grows a tree whose leaves each carry a proof, and turns it into a checked certificate.

It uses no presolve, and tightens a box only by splitting it, so the checker needs to know of neither.
"""

from __future__ import annotations

import heapq
import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from polyrelax.model.deadline import Deadline
from polyrelax.model.errors import LimitError
from polyrelax.model.intervals import Box
from polyrelax.model.limits import MAX_CERTIFICATE_BYTES
from polyrelax.model.monomials import MonomialTable
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.problem import Problem
from polyrelax.presolve.propagation import propagator_of
from polyrelax.proof.checker import FORMAT, document
from polyrelax.proof.checker.document import Rejected
from polyrelax.proof.checker.model import Model, exact_end
from polyrelax.proof.checker.tree import proved_bound, rounded_down
from polyrelax.proof.exact import absorb, bounding_steps
from polyrelax.proof.provers import Attempt, Prover, by_intervals
from polyrelax.quadratize import quadratize
from polyrelax.tree.branching import Brancher
from polyrelax.tree.node import Node
from polyrelax.tree.pseudo_costs import PseudoCosts

# Rough sizes: checking a leaf, and its share of the file, grow with the square of the number of variables.
_SECONDS_PER_ENTRY = 6e-5
_BYTES_PER_ENTRY = 90
_SHAVES = 6
_MOST_SHAVED = 30


class NoProof(Exception):
    """Its text says why."""


@dataclass
class _Branch:
    node: Node
    attempt: Attempt
    split: tuple[int, float] | None = None
    children: Sequence[_Branch] = ()


class ProofTree:
    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline, self._model = problem, deadline, Model(problem)
        self._steps, exact_box = bounding_steps(self._model, deadline.share(0.3))
        self.quadratization = quadratize(problem.as_minimization())
        self.numeric = NumericProblem(self.quadratization.original)
        self._monomials = MonomialTable.of(self.quadratization.expansions)
        self.root = Node(self._lifted(Box(*np.array(exact_box, float).T)))
        self._top = self._core = _Branch(self.root, self._by_intervals(self.root))

    def _lifted(self, own: Box) -> Box:
        lower, upper = self._monomials.ranges(own)
        is_whole = self.quadratization.qcqp.discrete[self.numeric.size :]
        margin = np.where(is_whole, 0.0, 1e-13)
        return own.join(Box(lower * (1 - margin * np.sign(lower)), upper * (1 + margin * np.sign(upper))))

    def _by_intervals(self, node: Node) -> Attempt:
        return by_intervals(self.numeric, node.box.take(slice(self.numeric.size)))

    @property
    def root_bound(self) -> float:
        return self._core.attempt.evaluation.bound

    def shave_root(self, target: float) -> None:
        self._core = self._shaved(self._top, target)
        self.root = self._core.node

    def _shaved(self, branch: _Branch, target: float) -> _Branch:
        """Splits off the ends of the box that intervals settle, and returns what is left."""
        size = self.numeric.size
        for _ in range(_SHAVES if size <= _MOST_SHAVED else 0):
            before, box = branch, branch.node.box.take(slice(size))
            # Ends that cross leave only the sliver between them to prove.
            tight = Box(*np.sort(propagator_of(self.numeric).by_single_rows(box, target), axis=0))
            margin = 1e-3 * np.where(np.isfinite(tight.width), tight.width, 0) + 1e-6 * np.abs(
                np.array(tight)
            )
            cuts = np.array(tight) + np.array([[-1], [1]]) * margin
            gains = np.abs(cuts - np.array(box)) > 0.25 * np.where(np.isfinite(box.width), box.width, 1e300)
            for end, variable in zip(*np.nonzero(gains & ~self.numeric.discrete), strict=True):
                halves = [branch.node.box.take(slice(size)).copy() for _ in range(2)]
                at = halves[0].upper[variable] = halves[1].lower[variable] = float(cuts[end, variable])
                nodes = (branch.node._replace(box=self._lifted(half)) for half in halves)
                children = [_Branch(node, self._by_intervals(node)) for node in nodes]
                is_inside = all((half.width > 0)[variable] for half in halves)
                if is_inside and children[end].attempt.evaluation.bound >= target:
                    branch.split, branch.children = (int(variable), at), children
                    branch = children[1 - end]
            if branch is before:
                break
        return branch

    def try_at_root(self, prover: Prover, target: float, deadline: Deadline) -> float:
        """Keeps the attempt if it is the best so far, and returns its bound."""
        if (attempt := prover.attempt(self.root, target, deadline)) is None:
            return -math.inf
        if attempt.evaluation.bound > self.root_bound:
            self._core.attempt = attempt
        return attempt.evaluation.bound

    def grow(self, prover: Prover, target: float, report: Callable[[int], None]) -> None:
        """Splits the weakest leaf until all reach the target, or more could not be checked in time."""
        size, entries = (
            self.numeric.size,
            30 + min(self.quadratization.qcqp.size**2 / 2, 30 * self.numeric.problem.term_count),
        )
        at_ends = np.zeros(len(self.root.box.lower), bool)
        brancher, history = (
            Brancher(self.quadratization, self.root.box, at_ends, covers=True),
            PseudoCosts.empty(size),
        )
        weakest, leaves = [(self.root_bound, 0, self._core)], 1
        while (
            weakest
            and weakest[0][0] < target
            and (leaves + 1) * entries * _BYTES_PER_ENTRY < MAX_CERTIFICATE_BYTES
        ):
            if self._deadline.remaining < 2 * leaves * entries * _SECONDS_PER_ENTRY + 0.05:
                break
            branch = heapq.heappop(weakest)[2]
            evaluation = branch.attempt.evaluation
            if not (
                children := sorted(
                    brancher.split(branch.node.box, evaluation, history, False), key=lambda c: c[1].side
                )
            ):
                break
            variable = children[0][1].variable
            nodes = (Node(self._lifted(box.take(slice(size))), warm=evaluation.warm) for box, _ in children)
            branch.children = [_Branch(node, self._by_intervals(node)) for node in nodes]
            branch.split = variable, float(children[0][0].upper[variable])
            leaves += 1
            for side, child in enumerate(branch.children):
                core = self._proved(prover, child, target)
                heapq.heappush(weakest, (core.attempt.evaluation.bound, 2 * leaves + side, core))
            report(leaves)

    def _proved(self, prover: Prover, branch: _Branch, target: float) -> _Branch:
        if branch.attempt.evaluation.bound < target:
            branch = self._shaved(branch, target)
        if (plain := branch.attempt.evaluation.bound) < target:
            attempt = prover.attempt(branch.node, target, self._deadline.share(0.5))
            if attempt is not None and attempt.evaluation.bound >= plain:
                branch.attempt = attempt
        return branch

    def _nodes(self) -> Iterator[dict[str, Any]]:
        """In preorder. A split that has only lost, as when time ran out, is left out."""

        def bound_of(branch: _Branch) -> float:
            own = branch.attempt.evaluation.bound
            if branch.children and (below := min(bounds[id(child)] for child in branch.children)) > own:
                return below
            branch.children = ()
            return own

        order, bounds = [self._top], dict[int, float]()
        for branch in order:
            order += branch.children
        for branch in reversed(order):
            bounds[id(branch)] = bound_of(branch)
        pending = [self._top]
        while pending:
            if (branch := pending.pop()).children and branch.split:
                yield {"split": branch.split[0], "at": branch.split[1]}
                pending += branch.children[::-1]
                continue
            if (proof := branch.attempt.proof()).basis:
                ends = (
                    map(exact_end, side.tolist()) for side in branch.node.box.take(slice(self.numeric.size))
                )
                absorb(self._model, list(zip(*ends, strict=True)), proof)
            yield proof.as_node()

    def certificate(self) -> tuple[str, float]:
        """The text, and the checked bound on the minimized objective, which is inf if infeasible."""
        try:
            text, bound = checked_certificate(self._problem, self._steps, list(self._nodes()))
        except (Rejected, LimitError) as failure:
            if self._core.children:
                self._core.children = ()
                return self.certificate()
            raise NoProof(f"its check failed: {failure}") from None
        if bound == -math.inf:
            names = [
                name
                for name, width in zip(self._problem.names, self.root.box.width, strict=False)
                if np.isinf(width)
            ]
            raise NoProof(
                f"'{names[0]}' has no finite bounds, and no relaxation had a strict interior "
                "to absorb rounding; give it bounds"
            )
        return text, bound


def checked_certificate(problem: Problem, steps: list[Any], tree: list[dict[str, Any]]) -> tuple[str, float]:
    body = {"steps": steps, "tree": tree}
    written = json.dumps(body, separators=(",", ":"))
    proved, _ = proved_bound(Model(problem, len(written)), document.parse(written, "the certificate"))
    bound = float(proved) if isinstance(proved, float) else _decimal_below(proved)
    head = {
        "format": FORMAT,
        "format_version": 1 + any("eliminate" in node for node in tree),
        "sense": problem.sense,
    }
    claim = "infeasible" if bound == math.inf else problem.sense.sign * bound + 0.0
    text = json.dumps(head | {"bound": claim} | body, separators=(",", ":")) + "\n"
    if len(text) > MAX_CERTIFICATE_BYTES:
        raise NoProof(f"it would pass the limit of {MAX_CERTIFICATE_BYTES // 2**20} MiB")
    return text, bound


def _decimal_below(value: Fraction) -> float:
    """A double whose shortest decimal, too, is at most the value."""
    bound = rounded_down(value)
    return bound if Fraction(repr(bound)) <= value else math.nextafter(bound, -math.inf)
