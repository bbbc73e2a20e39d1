"""Domain propagation: narrows the box of a node by intervals, and rounds it to the values allowed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polyrelax.model import costs
from polyrelax.model.arrays import Indices, Mask
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.numeric import NumericProblem
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint
from polyrelax.presolve.propagation import EVERYTHING, propagator_of, round_inward
from polyrelax.quadratize import Quadratization
from polyrelax.run.reduced import ReducedModel
from polyrelax.tree.branching import Brancher
from polyrelax.tree.node import Evaluation, Node

# Without rows, intervals find nothing in an objective with more terms.
_LONGEST_OBJECTIVE = 200
_NO_VARIABLES = np.zeros(0, np.int64)


def _with_whole_monomials(quadratization: Quadratization) -> NumericProblem:
    """The QCQP, and each new variable as its whole monomial too where that has a power, which is tighter."""
    qcqp, size = quadratization.qcqp, len(quadratization.original.variables)
    rows = [
        Constraint(Polynomial({(size + number,): 1, monomial: -1}), 0, 0)
        for number, monomial in enumerate(quadratization.expansions)
        if len(monomial) > max(2, len(set(monomial)))
    ]
    if not rows:
        return qcqp.implied_numeric
    problem = qcqp.implied_numeric.problem
    return NumericProblem(replace(problem, constraints=(*problem.constraints, *rows)))


class Domains:
    """How the boxes of a model are narrowed and split. It is costly to set up, and no search changes it."""

    def __init__(self, model: ReducedModel, at_ends: Mask) -> None:
        """`at_ends` marks the variables that may be assumed to lie at an end of their range."""
        qcqp, self.model, self._at_ends = model.quadratization.qcqp, model, at_ends
        self._has_ends = bool((at_ends & (~qcqp.discrete | (qcqp.implied_box.width > 2))).any())
        self.brancher = Brancher(model.quadratization, qcqp.implied_box, at_ends)
        self._lifted = _with_whole_monomials(model.quadratization)
        is_useful = self._lifted.row_count > 1 or model.terms <= _LONGEST_OBJECTIVE
        self.propagator = propagator_of(self._lifted) if is_useful else None

    def propagate(self, node: Node, level: float, deadline: Deadline) -> Box | None:
        """A box that keeps each feasible point of the node below the level, or None if there is none."""
        box = node.box.copy() if node.moved is not None else round_inward(self._lifted, node.box.copy())
        if box is None or (node.origin and box.lower[node.origin.variable] > box.upper[node.origin.variable]):
            return None
        if self.propagator is None:
            return box
        passes, moved = (6, EVERYTHING) if node.moved is None else (3, node.moved)
        has_points = self.propagator.narrow(box, level, passes, moved)
        deadline.spend(costs.narrowing(self.propagator.visits))
        if not has_points:
            return None
        return self._rounded(node.box, box) if self._has_ends else box

    def after_bounding(self, node: Node, evaluation: Evaluation) -> tuple[Box | None, Indices | None]:
        """The box that the relaxation has left, and the variables that it has moved, if they are known."""
        box = evaluation.box or node.box
        if box is node.box:
            return box, _NO_VARIABLES
        if evaluation.moved is not None and node.depth and not self._has_ends:
            return box, evaluation.moved
        return self._rounded(node.box, box), None

    def _rounded(self, old: Box, new: Box) -> Box | None:
        """Rounds integers inward. A variable that lies at an end of its range loses a whole end at once."""
        lower = np.where(self._at_ends & (new.lower > old.lower), old.upper, new.lower)
        upper = np.where(self._at_ends & (new.upper < old.upper), old.lower, new.upper)
        return round_inward(self._lifted, Box(lower, upper))
