"""Local refinement from many starts, for as long as it pays."""

from __future__ import annotations

from collections.abc import Iterator

from polyrelax.model.arrays import Floats
from polyrelax.model.deadline import Deadline
from polyrelax.model.moments import Spread
from polyrelax.search.workspace import Workspace

_BATCH = 16


def starts(space: Workspace, spread: Spread | None = None) -> Iterator[Floats]:
    """Draws from a relaxation's distribution, if there is one, in turn with random ones."""
    size = space.numeric.size
    if spread is not None:
        yield spread.mean[:size]
    while True:
        if spread is None:
            yield space.random_start()
            continue
        for index, draw in enumerate(spread.sample(space.record.generator, _BATCH)):
            yield draw[:size]
            if index % 2:
                yield space.random_start()


def multistart(
    space: Workspace, source: Iterator[Floats], patience: int, method: str, deadline: Deadline
) -> None:
    """Stops after `patience` starts without a gain, or twice as many as the last gain took."""
    record = space.record
    last_gain = 0
    for count, start in enumerate(source, 1):
        if record.should_stop or deadline.expired:
            return
        before = record.value
        space.polish(start, method)
        if record.value < before - 0.1 * record.tolerance:
            last_gain = count
        if count - last_gain >= max(patience, 2 * last_gain):
            return
