"""A pool of processes in which a crash costs one task, and no worker outlives its parent."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import (
    BrokenExecutor,
    Future,
    ThreadPoolExecutor,
)
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

_PR_SET_PDEATHSIG = 1  # From Linux's prctl.h.

Task = Callable[[], Any]


def why_it_failed(error: Exception) -> str:
    """One line for the user."""
    if isinstance(error, BrokenExecutor):
        return "a worker died, perhaps for lack of memory"
    message = " ".join(str(error).split())
    expected = isinstance(error, ValueError | OSError | ImportError)
    return message if expected and message else f"{type(error).__name__}: {message}"


class Workers(ThreadPoolExecutor):
    """Each thread hands its tasks to a process of its own, so one that dies costs only its task."""

    def __init__(self, jobs: int) -> None:
        super().__init__(jobs)
        self._mine, self._lock, self._closed = threading.local(), threading.Lock(), False
        self._started: list[tuple[BaseProcess, Connection]] = []

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(self._run, partial(function, *args, **kwargs))

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        with self._lock:
            self._closed = True
        for process, pipe in self._started:
            if failure:
                process.kill()
            else:
                pipe.close()
        for process, _pipe in self._started:
            process.join()
        self.shutdown()

    def _run(self, task: Task) -> Any:
        message = pickle.dumps(task)
        pipe = self._mine.pipe = getattr(self._mine, "pipe", None) or self._start()
        try:
            pipe.send_bytes(message)
            result, error = pipe.recv()
        except (EOFError, OSError):
            self._mine.pipe = None
            raise BrokenExecutor from None
        if error is not None:
            raise error
        return result

    def _start(self) -> Connection:
        # Forking a process in which a solver has started threads can deadlock.
        context = multiprocessing.get_context("spawn")
        with self._lock:
            if self._closed:
                raise BrokenExecutor
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs,))
            with theirs:
                process.start()
            self._started.append((process, ours))
        return ours


def _serve(pipe: Connection) -> None:
    """A worker's life: answer each task with a result or an error, until the pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    _end_with_parent()
    while True:
        try:
            message = pipe.recv_bytes()
        except (EOFError, OSError):
            return
        try:
            pipe.send((pickle.loads(message)(), None))
        except KeyboardInterrupt as interrupt:
            pipe.send((None, interrupt))
        except Exception as error:
            pipe.send((None, ValueError(why_it_failed(error))))  # Not every error pickles.


def _end_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    # That thread cannot run while a solver holds the interpreter's lock, but the kernel can.
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
