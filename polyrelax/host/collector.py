"""A pause of the garbage collector, which ends with the last of all that overlap."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from polyrelax.host.forks import in_child, lock_against_forks

_MANY_OBJECTS = 200_000

_lock = lock_against_forks()
# Empty unless the collector is off by our doing.
_pauses: set[object] = set()


@contextmanager
def cycles_left_alone() -> Iterator[None]:
    """A model has none, and looking for them among millions of terms takes a third of the time."""
    pause = object()
    try:
        with _lock:
            if _pauses or gc.isenabled():
                _pauses.add(pause)
                gc.disable()
        yield
    finally:
        with _lock:
            if _pauses == {pause}:
                _resume()
            _pauses.discard(pause)


def _resume() -> None:
    if not _pauses:
        return
    if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():
        # This makes them old at once, where ageing would search all of them twice.
        gc.freeze()
        gc.unfreeze()
    _pauses.clear()
    gc.enable()


in_child(_resume)
