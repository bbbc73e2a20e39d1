"""The one clock that all numerics watch."""

from __future__ import annotations

import math
import time


class Deadline:
    def __init__(self, seconds: float = math.inf, parent: Deadline | None = None) -> None:
        self._started = time.monotonic()
        self._end = self._started + seconds
        self._parent = parent

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._started

    @property
    def remaining(self) -> float:
        own = max(0.0, self._end - time.monotonic())
        return own if self._parent is None else min(own, self._parent.remaining)

    @property
    def expired(self) -> bool:
        return self.remaining <= 0

    def share(self, fraction: float) -> Deadline:
        """A deadline for one stage, which also ends when this one does."""
        return Deadline(fraction * self.remaining, self)

    def first_part(self, fraction: float) -> Deadline:
        """As `share`, but its clock is this one's."""
        part = self.share(fraction)
        part._started = self._started
        return part

    def cancel(self) -> None:
        self._end = -math.inf
