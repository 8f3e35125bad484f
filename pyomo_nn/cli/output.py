"""Keeps standard output for the command's answer."""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout

from pyomo.common.tee import redirect_fd


@contextmanager
def only_our_output(others_to: int | None = None) -> Iterator[None]:
    """Send Python's prints to standard error, and those from C to that descriptor or nowhere.

    Pyomo logs to standard output, and solvers print stray lines even when told to be silent.
    """
    with redirect_fd(1, others_to, synchronize=False), redirect_stdout(sys.stderr):
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
