"""A fork copies one thread. Whatever another thread holds at that moment stays held in the child for good."""

from __future__ import annotations

# Hooks run last to first, so that of `logging` takes its lock only after the waits here. Imports need it.
import logging  # noqa: F401
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager

THREAD_PREFIX = "polyrelax-"
# An import may itself wait for the thread that forks.
_LONGEST_IMPORT = 20.0


def in_child(action: Callable[[], None]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def lock_against_forks() -> AbstractContextManager[object]:
    """A fork waits until it is free. Whoever holds one such lock must take no other, and spend no work."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


def is_own(thread: threading.Thread) -> bool:
    return thread.name.startswith(THREAD_PREFIX)


def _is_importing() -> bool:
    frames, forking = sys._current_frames(), threading.current_thread()
    return any(
        frame.f_code.co_filename == "<frozen importlib._bootstrap>"
        for thread in threading.enumerate()
        if is_own(thread) and thread is not forking and thread.ident in frames
        for frame, _ in traceback.walk_stack(frames[thread.ident])
    )


def _wait_for_imports() -> None:
    """Routes import what they need on the way, and a module is locked until it has loaded."""
    end = time.monotonic() + _LONGEST_IMPORT
    while _is_importing() and time.monotonic() < end:
        time.sleep(0.005)


# A child forked meanwhile would keep a pipe open, whose end `Popen` waits for.
starting_a_process = lock_against_forks()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait_for_imports)
