"""Keeps the time limit and answers Ctrl-C, even while a solver is busy in native code."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable

import numpy as np

from polyrelax.host.blas import limit_this_thread, one_blas_thread
from polyrelax.host.forks import THREAD_PREFIX
from polyrelax.model.deadline import Deadline

TIME_LIMIT = "The time limit was reached."
INTERRUPTED = "Interrupted."
BREAKDOWN = "The numbers grew beyond floating point; rescale the model, or narrow its bounds."
# With a certificate to write, solving gets this share of the time limit.
CERTIFIED_SHARE = 0.4
THREAD_NAME = f"{THREAD_PREFIX}search"


def supervise(work: Callable[[], None], deadline: Deadline) -> str | None:
    """Runs `work` in a thread, and says why it was cut short, if it was.

    Work that overruns is left behind; it ends by itself when it next reads the deadline.
    """
    failures: list[BaseException] = []
    finished = threading.Event()

    def run() -> None:
        try:
            limit_this_thread()
            # Overflow at a wild point is no fault: every point is checked before it counts.
            with np.errstate(all="ignore"):
                work()
        except BaseException as failure:
            failures.append(failure)
        finally:
            finished.set()

    grace = 0.3 + 0.03 * deadline.remaining
    give_up = Deadline(deadline.remaining + grace if math.isfinite(grace) else math.inf)
    with one_blas_thread():
        try:
            threading.Thread(target=run, name=THREAD_NAME).start()
            while not finished.wait(0.05) and not give_up.expired:
                pass
            if failures and isinstance(failures[0], ArithmeticError | np.linalg.LinAlgError):
                return BREAKDOWN
            if failures:
                raise failures[0]
        except KeyboardInterrupt:
            deadline.cancel()
            finished.wait(0.3)
            return INTERRUPTED
        except BaseException:
            # A signal handler of the program raised, as for an alarm: the work must not go on without it.
            if not finished.is_set():
                deadline.cancel()
            raise
    return TIME_LIMIT if deadline.expired else None
