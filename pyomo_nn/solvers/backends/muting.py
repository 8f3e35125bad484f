"""Silence the lines that SCIP's LP solver and HiGHS print, whatever their options say."""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

Aloud = Callable[[], AbstractContextManager[None]]

STDOUT, STDERR = 1, 2
_LOCK = threading.Lock()  # A second search would take the muted file for the true one.


@contextmanager
def muted(descriptor: int | None) -> Iterator[Aloud]:
    """Send what is written to this file descriptor nowhere. It gives a context that undoes that."""
    if descriptor is None or not _LOCK.acquire(blocking=False):
        yield nullcontext
        return
    with ExitStack() as stack:
        stack.callback(_LOCK.release)
        try:
            stack.callback(os.close, true := os.dup(descriptor))
        except OSError:  # It is closed, as in a program without a console.
            yield nullcontext
            return
        stack.callback(os.close, nowhere := os.open(os.devnull, os.O_WRONLY))

        @contextmanager
        def switched(to: int, then: int) -> Iterator[None]:
            _flush(descriptor)
            os.dup2(to, descriptor)
            try:
                yield
            finally:
                _flush(descriptor)
                os.dup2(then, descriptor)

        with switched(nowhere, true):
            yield lambda: switched(true, nowhere)


def _flush(descriptor: int) -> None:
    """C holds back what goes to standard output."""
    if descriptor == STDOUT and sys.platform != "win32":
        ctypes.CDLL(None).fflush(None)
