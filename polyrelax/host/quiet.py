"""Silences warnings in one thread.

`warnings.catch_warnings` cannot: it swaps the filters of all threads, and two that overlap put back the wrong
ones.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

_is_quiet = ContextVar("is_quiet", default=False)


class _MatchesWhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


class InQuietThread(Warning, metaclass=_MatchesWhileQuiet):
    """As the category of a filter, it matches every warning of a quiet thread, and none of any other."""


_FILTER = ("ignore", None, InQuietThread, None, 0)


@contextmanager
def quiet_warnings() -> Iterator[None]:
    filters: Any = warnings.filters
    filters.insert(0, _FILTER)
    before = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(before)
        # The program may have reset its filters meanwhile.
        with suppress(ValueError):
            filters.remove(_FILTER)
