"""Dives: a local solve with the integers relaxed, some of them fixed, and again until none is left."""

from __future__ import annotations

from itertools import count

import numpy as np

from polyrelax.local.discrete import fixing
from polyrelax.model import costs
from polyrelax.model.arrays import Floats, Indices
from polyrelax.model.intervals import Box
from polyrelax.presolve.propagation import tighten
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import level_starts, random_start

# The share of the fractional variables that each level fixes, in turn for one dive after another.
_SHARES = (0.5, 0.25, 1.0)
_WHOLE = 1e-4
_INFEASIBLE = 1e-4


def _fixed(context: Context, box: Box, variables: Indices, wanted: Floats, other: Floats) -> Box | None:
    """Fixes them all at once if that may hold, else half by half, and a single one at its other value."""
    context.deadline.spend(costs.propagation(context.model.terms))
    narrower = tighten(context.numeric, fixing(box, variables, box.clip(wanted)), passes=3)
    if narrower is None and len(variables) == 1:
        narrower = tighten(context.numeric, fixing(box, variables, box.clip(other)), passes=3)
    elif narrower is None and not context.deadline.expired:
        first = _fixed(context, box, variables[: len(variables) // 2], wanted, other)
        return first and _fixed(context, first, variables[len(variables) // 2 :], wanted, other)
    is_whole = context.numeric.discrete
    return narrower and Box(*(np.where(is_whole, new, old) for new, old in zip(narrower, box, strict=True)))


def _dive(context: Context, refiner: Refiner, start: Floats, share: float, is_upward: bool) -> None:
    numeric = context.numeric
    box: Box | None = numeric.box
    point, is_near = start, False
    while box is not None and not context.deadline.expired:
        point, is_near = refiner.local.refine(point, box, is_near), True
        values = numeric.values(point)
        if numeric.excess(values).max() > _INFEASIBLE or values[0] > context.findings.value:
            return
        fractions = np.where(numeric.discrete, point - np.floor(point), 0.0)
        if not len(fractional := np.flatnonzero((fractions > _WHOLE) & (fractions < 1 - _WHOLE))):
            refiner.complete(point, is_near=True)
            return
        # Raising the largest fractions suits binaries that switch something on.
        decided = fractions if is_upward else np.abs(fractions - 0.5)
        chosen = fractional[np.argsort(-decided[fractional])[: max(1, round(share * len(fractional)))]]
        wanted = np.ceil(point) if is_upward else np.rint(point)
        box = _fixed(context, box, chosen, wanted, np.floor(point) + np.ceil(point) - wanted)


def _steps(context: Context) -> Steps:
    refiner, levels = Refiner(context), list(level_starts(context.numeric.box))
    for turn in count():
        yield 100 * costs.evaluation(context.model.terms)
        start = levels.pop() if levels else random_start(context)
        _dive(context, refiner, start, _SHARES[turn % len(_SHARES)], turn % 2 == 0)


def _suits(context: Context) -> bool:
    numeric = context.numeric
    return (
        context.settings.polish and numeric.row_count > 1 and bool((numeric.discrete & ~numeric.spin).any())
    )


ROUTES = (
    Route(
        name="diving",
        method="local",
        goal=Goal.POINTS,
        steps=_steps,
        suits=_suits,
        weight=lambda context: 0.15 if context.model.is_convex else 0.5,
        is_endless=True,
        runs_aside=True,
    ),
)
