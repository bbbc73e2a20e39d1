"""The model that routes work on: a minimization, with the way back to the user's variables."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from polyrelax.model.arrays import Mask
from polyrelax.model.caching import cached_property
from polyrelax.model.deadline import Deadline
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.model.numeric import NumericProblem
from polyrelax.presolve.dominance import Grid, extreme_variables, objective_grid
from polyrelax.presolve.reformulation import Reformulation
from polyrelax.quadratize import Quadratization, quadratize

if TYPE_CHECKING:
    from polyrelax.relax.outer import Outer

_SYMMETRY_WORK = 0.1
_CROWDED = 6
# Up to this many variables, every relaxation is cheap.
_TINY = 12


class ReducedModel:
    """It may leave out the points that are worse than `cutoff`."""

    def __init__(
        self, reformulation: Reformulation, cutoff: float = math.inf, is_presolved: bool = False
    ) -> None:
        self.reformulation, self.cutoff, self.is_presolved = reformulation, cutoff, is_presolved
        self.problem = reformulation.problem
        self._ordered: ReducedModel | None = None
        # The solution of the strongest relaxation so far, from which starts are drawn.
        self.relaxed: Distribution | None = None
        # A tree's root box, which holds every point that it has not ruled out.
        self.narrowed: Box | None = None
        # The bounder that solves, or has solved, the root LP.
        self.linear_root: Any = None

    @cached_property
    def numeric(self) -> NumericProblem:
        return NumericProblem(self.problem)

    @cached_property
    def terms(self) -> int:
        return self.problem.term_count

    @cached_property
    def degree(self) -> int:
        return self.problem.degree

    @cached_property
    def quadratization(self) -> Quadratization:
        return quadratize(self.problem)

    @cached_property
    def outer(self) -> Outer:
        from polyrelax.relax.outer import Outer

        return Outer(self.quadratization.qcqp, self.quadratization.expansions)

    @property
    def is_crowded(self) -> bool:
        """Whether it is quadratic, and each variable is in many products."""
        return self.degree == 2 and len(self.numeric.monomials) > _CROWDED * self.numeric.size

    @cached_property
    def is_convex(self) -> bool:
        """Whether it is a convex model with integers, and not tiny. Its LP tree then needs no rival."""
        numeric = self.numeric
        is_candidate = self.degree == 2 and numeric.discrete.any() and numeric.size > _TINY
        return bool(is_candidate and numeric.row_count > 1 and len(self.outer.cones) and self.outer.is_convex)

    @cached_property
    def at_ends(self) -> Mask:
        """The variables of the QCQP that may be assumed to lie at an end of any range."""
        at_ends = np.zeros(self.quadratization.qcqp.size, bool)
        at_ends[: self.numeric.size] = extreme_variables(self.problem)
        return at_ends

    def ordered(self, deadline: Deadline) -> ReducedModel:
        """With its interchangeable items in order: the same variables and optimum, but fewer points."""
        if self._ordered is None:
            from polyrelax.presolve.symmetry import ordering_rows

            rows = (
                ordering_rows(self.numeric, deadline.after(_SYMMETRY_WORK))
                if self.problem.constraints
                else []
            )
            problem = replace(self.problem, constraints=(*self.problem.constraints, *rows))
            steps = replace(self.reformulation, problem=problem)
            self._ordered = self._ordered or (ReducedModel(steps, self.cutoff, True) if rows else self)
        return self._ordered

    @cached_property
    def grid(self) -> Grid:
        return objective_grid(self.problem)
