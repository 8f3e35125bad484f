"""A time limit for Python code that has none, such as Pyomo's transformations.

An alarm signal would reach only the main thread, and only on Unix; a child process would need
the model pickled. So a second thread asks the interpreter to raise an exception in the first.
"""

from __future__ import annotations

import ctypes
import math
import sys
import threading
from collections.abc import Callable
from typing import TypeVar

Value = TypeVar("Value")

# An exception in the middle of these could leave a lock held, or the output redirected.
_DELICATE = (
    "importlib",
    "_frozen_importlib",
    "logging",
    "threading",
    "rich.",
    "pyomo_nn._progress",
    "pyomo.common.gc_manager",
    "pyomo.common.tee",
    "pyomo.common.tempfiles",
)


class _Expired(BaseException):
    """Not an Exception, so that the interrupted code does not take it for an error of its own."""


def run_within(seconds: float, work: Callable[[], Value]) -> Value:
    """Return `work()`, or raise TimeoutError. A call into compiled code has to return first."""
    if math.isinf(seconds):
        return work()
    worker, finished = threading.get_ident(), threading.Event()

    def watch() -> None:
        finished.wait(min(seconds, threading.TIMEOUT_MAX))
        while not finished.is_set():
            if ripe := _can_interrupt(worker):
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(worker), ctypes.py_object(_Expired)
                )
            finished.wait(0.2 if ripe else 0.002)  # Again later, in case it was swallowed.

    watcher = threading.Thread(target=watch, daemon=True)
    try:
        try:
            watcher.start()
            return _interruptible(work)
        finally:
            finished.set()
            watcher.join()
    except _Expired:
        finished.set()
        raise TimeoutError from None


def _interruptible(work: Callable[[], Value]) -> Value:
    return work()


def _can_interrupt(thread: int) -> bool:
    """Whether that thread is inside the work, and not in a delicate part of it."""
    frame = sys._current_frames().get(thread)
    while frame is not None and not frame.f_globals.get("__name__", "").startswith(_DELICATE):
        if frame.f_code is _interruptible.__code__:
            return True
        frame = frame.f_back
    return False
