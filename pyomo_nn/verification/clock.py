"""The deadline of one call of `verify`, on `time.monotonic`."""

from __future__ import annotations

import math
import time


class Clock:
    def __init__(self, time_limit: float | None = None) -> None:
        self.start = time.monotonic()
        self.deadline = self.start + (math.inf if time_limit is None else time_limit)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.start

    @property
    def remaining(self) -> float:
        return self.deadline - time.monotonic()

    def share(self, fraction: float) -> float:
        """The deadline for a step that may take this much of the remaining time."""
        return time.monotonic() + fraction * self.remaining

    def check(self) -> None:
        if time.monotonic() >= self.deadline:
            raise OutOfTime


class OutOfTime(Exception):
    """Not a TimeoutError, which is what a file on a stalled network drive raises."""
