"""A clock that counts work, so that a budget ends at the same place on every run and machine.

The routines that take a solve's time each add what they would cost on a typical processor.
"""

from __future__ import annotations

_nanoseconds = 0  # A whole number adds up alike, wherever a solve finds the clock.


def spend(seconds: float) -> None:
    global _nanoseconds
    _nanoseconds += int(1e9 * seconds)


def spend_on_mip(nonzeros: int, nodes: int, pivots: int) -> None:
    spend(1e-2 + 1e-5 * nonzeros + 1e-4 * nodes + (2e-5 + 5e-9 * nonzeros) * pivots)


class Work:
    """Counts from when it is made."""

    def __init__(self) -> None:
        self._start = _nanoseconds

    @property
    def seconds(self) -> float:
        return (_nanoseconds - self._start) / 1e9
