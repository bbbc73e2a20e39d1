"""Local solves from many starts."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, count, islice

from polyrelax.local import flips
from polyrelax.model import costs
from polyrelax.model.arrays import Floats
from polyrelax.run.context import Context
from polyrelax.run.refinement import Refiner
from polyrelax.run.route import Goal, Route, Steps
from polyrelax.run.starts import (
    drawn_starts,
    far_starts,
    given_start,
    level_starts,
    random_start,
    shaken_start,
)

_FIRST_RANDOM_STARTS = 5
_MANY_ROWS = 100


def _cost(context: Context) -> float:
    return 30 * costs.evaluation(context.model.terms)


def _first(context: Context) -> Steps:
    """The user's start, and a few that need no knowledge of the model."""
    given, refiner = given_start(context.findings), Refiner(context)
    opening = [] if given is None else [context.model.reformulation.reduce(given)]
    yield 0.0
    for point in opening:
        context.offer(point)
    is_alone = context.settings.method != "auto" or context.findings.is_small
    randoms = (random_start(context) for _ in range(_FIRST_RANDOM_STARTS * is_alone))
    for start in chain(opening, level_starts(context.numeric.box), randoms):
        refiner.polish(context.with_operations(start))
        yield 0.0


def _varied(context: Context) -> Iterator[Floats]:
    """Draws from the latest relaxation, in turn with random starts and with the best point shaken."""
    relaxed, drawn = None, iter(list[Floats]())
    for turn in count():
        if context.model.relaxed is not relaxed:
            relaxed = context.model.relaxed
            assert relaxed is not None
            drawn = drawn_starts(context, relaxed)
            yield from islice(drawn, 2)
        if relaxed is not None and relaxed.blocks and turn % 3 == 0:
            yield next(drawn)
        yield shaken_start(context) if turn % 2 else random_start(context)


def _steps(context: Context) -> Steps:
    """On its own, it stops after some starts without a gain, or twice as many as the last gain took."""
    findings, refiner, last_gain = context.findings, Refiner(context), 0
    patience = min(30 + 6 * context.numeric.size, 300)
    yield 10 * _cost(context)
    for number, start in enumerate(_varied(context), 1):
        before = findings.value
        refiner.polish(context.with_operations(start) if number % 3 else start)
        if findings.value < before - 0.1 * findings.tolerance:
            last_gain = number
        if context.settings.method == "local" and number - last_gain >= max(patience, 2 * last_gain):
            return
        yield 0.0


def _far(context: Context) -> Steps:
    refiner = Refiner(context)
    for start in far_starts(context):
        yield 0.02 + 10 * _cost(context)
        refiner.polish(start)


def _weight(context: Context) -> float:
    """Rounding a local solution rarely satisfies many rows that tie integers to continuous variables."""
    discrete, is_large = context.numeric.discrete, context.numeric.row_count > _MANY_ROWS
    if context.model.degree > 2 and flips.applies(context.numeric):
        # At high degree a flip is far cheaper in spins, and the landscape too rugged for annealing.
        return 30.0
    if is_large and context.model.is_convex:
        return 0.1
    return 0.2 if is_large and discrete.any() and not discrete.all() else 1.0


FIRST = Route(
    name="first starts",
    method="local",
    goal=Goal.POINTS,
    steps=_first,
    used_by=("auto", "global", "lasserre", "local"),
    weight=lambda context: 2 * _weight(context),
)
ROUTE = Route(
    name="multistart",
    method="local",
    goal=Goal.POINTS,
    steps=_steps,
    suits=lambda context: context.settings.polish or context.settings.method == "local",
    used_by=("auto", "local"),
    weight=_weight,
    is_endless=True,
    runs_aside=True,
)
FAR = Route(
    name="far starts",
    method="local",
    goal=Goal.POINTS,
    steps=_far,
    suits=lambda context: context.settings.polish and bool(context.findings.unbounded_names),
    used_by=("auto", "global", "lasserre"),
    weight=0.15,
)
ROUTES = (FIRST, ROUTE, FAR)
