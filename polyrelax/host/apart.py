"""Some libraries keep settings for each thread: MKL and OpenMP, their number of threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from contextvars import copy_context
from threading import Thread
from typing import TypeVar

from polyrelax.host.forks import THREAD_PREFIX

_Value = TypeVar("_Value")
_GRACE = 0.3


def apart(action: Callable[[], _Value]) -> _Value:
    """Runs the action in a thread of its own, so that such settings end with it."""
    outcome: Future[_Value] = Future()

    def act() -> None:
        try:
            outcome.set_result(action())
        except BaseException as failure:
            outcome.set_exception(failure)

    try:
        Thread(target=copy_context().run, args=(act,), name=f"{THREAD_PREFIX}apart").start()
        return outcome.result()
    except KeyboardInterrupt:
        # A brief action still ends first, so that whatever undoes it does not overtake it.
        with suppress(TimeoutError):
            outcome.exception(_GRACE)
        raise
