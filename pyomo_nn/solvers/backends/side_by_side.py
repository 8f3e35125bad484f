"""Run several small searches at once. They take turns in Python, and overlap only inside SCIP."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from pyomo_nn.solvers.backends.muting import STDERR, muted

T = TypeVar("T")
_worker = threading.local()


def side_by_side(jobs: Sequence[Callable[[], T]], threads: int) -> list[T]:
    if min(threads, len(jobs)) <= 1:
        return [job() for job in jobs]
    turn = threading.Lock()

    def in_turn(job: Callable[[], T]) -> T:
        with turn:
            _worker.turn = turn
            return job()

    with muted(STDERR), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(in_turn, jobs))


def optimize(model: Any) -> None:
    """Run SCIP, and meanwhile let any other job have its turn."""
    if (turn := getattr(_worker, "turn", None)) is None:
        model.optimize()
        return
    model.setParam("misc/catchctrlc", False)  # That is for the main thread.
    turn.release()
    try:
        model.optimizeNogil()
    finally:
        turn.acquire()
