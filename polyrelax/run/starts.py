"""Points from which local searches start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from polyrelax.formats.points import read_point
from polyrelax.model.arrays import Floats
from polyrelax.model.intervals import Box
from polyrelax.model.moments import Distribution
from polyrelax.run.context import Context
from polyrelax.run.findings import Findings

_BATCH = 16


def level_starts(box: Box) -> Iterator[Floats]:
    """All variables at the same place in their ranges. On a network, that is the start with no flow."""
    middle, is_narrow = box.flat_point(), box.width <= 1e6
    lower, width = np.where(is_narrow, box.lower, 0.0), np.where(is_narrow, box.width, 0.0)
    aside = np.where(is_narrow, lower + 0.83 * width, box.clip(np.ones(len(lower))))
    # The origin is a stationary point of every symmetric model, so a middle that is mostly there comes last.
    is_centred = (np.abs(middle) <= 1e-3 * width) & (box.lower < 0) & (box.upper > 0)
    yield from (aside, box.clip(-aside), middle) if 2 * is_centred.sum() > len(middle) else (middle, aside)


def random_start(context: Context) -> Floats:
    """Uniform in the box; where it is wide or endless, spread over several orders of magnitude."""
    box, generator, size = context.numeric.box, context.generator, context.numeric.size
    spread = generator.choice([0.5, 1.0, 2.0, 4.0, 16.0]) * generator.standard_normal(size)
    anchor = box.clip(np.zeros(size))
    scattered = np.where(box.clip(anchor + spread) == anchor + spread, anchor + spread, anchor - spread)
    narrow = box.width <= (16 if generator.random() < 0.5 else 1e6)
    lower, upper = (np.where(narrow, end, 0.0) for end in box)
    # Concave problems have their minima at corners, which uniform starts reach unevenly.
    shares = generator.random(size) if generator.random() < 0.7 else generator.integers(2, size=size)
    return box.clip(np.where(narrow, lower + shares * (upper - lower), scattered))


def shaken_start(context: Context) -> Floats:
    """The best point with some of its variables drawn anew."""
    fresh, best, generator = random_start(context), context.incumbent(), context.generator
    if best is None:
        return fresh
    share = max(generator.choice([0.03, 0.1, 0.25, 0.5]), 2 / len(best))
    return np.where(generator.random(len(best)) < share, fresh, context.numeric.box.clip(best))


def drawn_starts(context: Context, distribution: Distribution) -> Iterator[Floats]:
    """A relaxation's mean, then draws from it. For two values, that is hyperplane rounding (Survey 3.2)."""
    numeric, generator = context.numeric, context.generator
    mean = distribution.mean[: numeric.size]
    yield mean
    is_pair = np.array([variable.is_two_valued for variable in numeric.problem.variables], bool)
    centre = np.where(numeric.spin, 0.0, 0.5)
    while True:
        draws = distribution.sample(generator, _BATCH)[:, : numeric.size]
        context.deadline.spend(2e-4 * (1 + len(distribution.blocks)))
        if is_pair.all():
            draws += (np.abs(generator.standard_normal((_BATCH, 1))) - 1) * (mean - centre)
        yield from draws


def given_start(findings: Findings) -> Floats | None:
    """In the user's variables: the options' start, or else the model's, completed by the flat one."""
    option, problem = findings.settings.start, findings.given
    if option == "relaxation" or (option is None and not problem.start):
        return None
    values = problem.start if option is None else {} if option == "flat" else read_point(problem, option)
    point = findings.numeric.box.flat_point()
    point[np.fromiter(values, np.int64, len(values))] = list(values.values())
    return point


def far_starts(context: Context) -> Iterator[Floats]:
    """Random starts, ten to a million times as far out."""
    return (random_start(context) * 10.0**power for _ in range(3) for power in range(1, 7))
