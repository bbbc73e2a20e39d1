"""Local refinement from many starts, for as long as it pays."""

from __future__ import annotations

from collections.abc import Iterator

from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.moments import Spread
from polyrelax.search.workspace import Workspace

_BATCH = 16
FEW_VARIABLES = 24


def starts(space: Workspace, spread: Spread | None = None) -> Iterator[Floats]:
    """Draws from a relaxation's distribution, if there is one, in turn with random ones."""
    size = space.numeric.size
    if spread is not None:
        yield spread.mean[:size]
    while True:
        if spread is None:
            yield space.random_start()
            continue
        generator, flips = space.record.generator, space.flips
        draws = flips.hyperplanes(spread, generator, _BATCH) if flips else spread.sample(generator, _BATCH)
        for index, draw in enumerate(draws):
            yield draw[:size]
            if index % 2:
                yield space.random_start()


def multistart(
    space: Workspace,
    source: Iterator[Floats],
    patience: int,
    method: str,
    deadline: Deadline,
    for_all_minimizers: bool = False,
) -> None:
    """Stops after `patience` starts without a gain, or twice as many as the last gain took.

    It also stops once the gap is closed, unless a small problem's other minimizers are wanted.
    """
    record = space.record
    last_gain = 0
    goes_on = for_all_minimizers and space.numeric.size <= FEW_VARIABLES
    for count, start in enumerate(source, 1):
        if deadline.expired or (record.is_settled and not (goes_on and record.is_closed)):
            return
        before = record.value
        with space.local.within(deadline):
            space.polish(start, method)
        if record.value < before - 0.1 * record.tolerance:
            last_gain = count
        if count - last_gain >= max(patience, 2 * last_gain):
            return
