"""One BLAS thread during a run: the matrices are too small to gain from more, and sums keep their order.

Some libraries have one limit for the process, and others one for each thread. So limits are only ever set
from threads of our own, and those of the process are put back when the last of all overlapping runs ends.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from importlib import import_module
from typing import Any

from threadpoolctl import ThreadpoolController

from polyrelax.host.apart import apart
from polyrelax.host.forks import in_child, lock_against_forks

_lock = lock_against_forks()
_runs: set[object] = set()
# By its path, each library with the limit that it had.
_limited: dict[str, tuple[Any, int]] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threads that work inside it call `limit_this_thread` too."""
    run = object()
    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        # SciPy brings a BLAS of its own, which can be limited only once it is loaded.
        import_module("scipy.linalg")
    try:
        apart(lambda: _begin(run))
        yield
    finally:
        apart(lambda: _end(run))


def limit_this_thread() -> None:
    with _lock:
        for library, _ in _limited.values():
            _set(library, 1)


def _set(library: Any, count: int) -> None:
    library.set_num_threads(count)
    # threadpoolctl would ignore every other thread, the caller's too, for as long as this one lives.
    if hasattr(library, "clear_controlling_thread"):
        library.clear_controlling_thread()


@lru_cache(maxsize=1)
def _libraries(module_count: int) -> list[Any]:
    """Looking for them takes milliseconds, and a new one comes only with an import."""
    return list(ThreadpoolController().lib_controllers)


def _begin(run: object) -> None:
    with _lock:
        _runs.add(run)
        for library in _libraries(len(sys.modules)):
            if library.filepath not in _limited and (count := library.get_num_threads()) not in (None, 1):
                _limited[library.filepath] = library, count
        limit_this_thread()


def _end(run: object) -> None:
    with _lock:
        _runs.discard(run)
        if not _runs:
            _put_back()


def _put_back() -> None:
    for library, count in _limited.values():
        # Any other limit is this thread's own, or one that the program has set since.
        if library.get_num_threads() == 1:
            _set(library, count)
    _limited.clear()
    _runs.clear()


in_child(_put_back)
