"""An equivalent problem, with maps between its points and the original's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.problem import Problem

PointMap = Callable[[Floats], Floats]


def _same(point: Floats) -> Floats:
    return point


@dataclass(frozen=True)
class Reformulation:
    """The objective keeps its value under both maps, so bounds need no way back."""

    problem: Problem
    restore: PointMap = _same
    reduce: PointMap = _same
    # If variables were removed, the original one behind each that is left. It is only shifted and scaled.
    kept: Indices | None = None

    def then(self, step: Reformulation) -> Reformulation:
        """This one, followed by a reformulation of its problem."""
        return Reformulation(
            step.problem,
            lambda point: self.restore(step.restore(point)),
            lambda point: step.reduce(self.reduce(point)),
            step.kept if self.kept is None else self.kept if step.kept is None else self.kept[step.kept],
        )
