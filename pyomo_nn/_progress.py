"""Lines of progress that show on a terminal and are quiet elsewhere."""

from __future__ import annotations

import logging
import math
import multiprocessing
import sys
import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING, TypeVar

from pyomo_nn._markup import one_line

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

Item = TypeVar("Item")

DELAY = 2.0  # seconds before a line shows, so that quick work draws nothing
_PAUSE = 0.1  # seconds between the updates of a line


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterable[Item]:
    """Iterate over `items`, with a bar once that has taken two seconds."""
    line = Line(len(items) if total is None and isinstance(items, Sized) else total)

    def counted() -> Iterator[Item]:
        with closing(line):
            for done, item in enumerate(items):
                line.show(label, done)
                yield item

    return counted() if line.is_shown else items


class Line:
    """A text, a count and a clock on standard error, until it is closed.

    Open lines share one display, as rich can keep only one alive.
    """

    _display: Progress | None = None
    _open = ExitStack()
    _lock = threading.RLock()

    def __init__(self, total: int | None = None) -> None:
        # Workers share their parent's terminal, and would draw over its lines.
        on_terminal = Line._display is not None or (sys.stderr is not None and sys.stderr.isatty())
        self.is_shown = on_terminal and multiprocessing.parent_process() is None
        self._total, self._started = total, time.monotonic()
        self._due = self._started + DELAY
        self._task: TaskID | None = None

    def show(self, text: str, done: int | None = None, at_once: bool = False) -> None:
        if not self.is_shown or (time.monotonic() < self._due and not at_once):
            return
        self._due = time.monotonic() + _PAUSE
        count = "" if done is None else f"{done}/{self._total}" if self._total else str(done)
        with Line._lock:
            display = Line._display = Line._display or Line._open.enter_context(_live_display())
            if self._task is None:
                self._task = display.add_task("", total=self._total, count="")
                display.tasks[-1].start_time = self._started
            display.update(self._task, description=one_line(text), completed=done, count=count)
            display.refresh()  # Its own thread cannot, while a solver holds the interpreter's lock.

    def close(self) -> None:
        with Line._lock:
            if self._task is not None and Line._display is not None:
                Line._display.remove_task(self._task)
                if not Line._display.tasks:
                    Line._open.close()
                    Line._display = None
            self._task = None


@contextmanager
def _live_display() -> Iterator[Progress]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
    from rich.table import Column

    text = Column(ratio=1, no_wrap=True, overflow="ellipsis")
    display = Progress(
        TimeElapsedColumn(),
        BarColumn(bar_width=10),
        TextColumn("{task.fields[count]}", justify="right"),
        TextColumn("{task.description}", markup=False, table_column=text),
        console=Console(file=sys.stderr, force_jupyter=False, markup=False, highlight=False),
        get_time=time.monotonic,
        refresh_per_second=2,
        expand=True,
        transient=True,
        # Prints go above the display, but what is bound for a file must still get there.
        redirect_stdout=sys.stdout is not None and sys.stdout.isatty(),
    )
    with display, ExitStack() as restoring:
        # Pyomo's log handler holds the stream that it was made with, and would write over a line.
        for handler in (*logging.root.handlers, *logging.getLogger("pyomo").handlers):
            stream = vars(handler).get("stream")
            if stream in (sys.__stdout__, sys.__stderr__) and stream and stream.isatty():
                restoring.callback(setattr, handler, "stream", stream)
                vars(handler)["stream"] = sys.stderr
        yield display


class SolveProgress:
    """One line with the stage, best value, bound and gap of a solve, once that has taken a while.

    It is given values of the maximised objective, and shows `sign` times those.
    """

    def __init__(self, sign: float = 1.0, quiet: bool = True) -> None:
        self._sign, self._best, self._bound = sign, -math.inf, math.inf
        self._line = Line()
        self.is_shown = not quiet and self._line.is_shown

    def show(self, stage: str, best: float, bound: float) -> None:
        if not self.is_shown:
            return
        best = self._best = max(self._best, best)
        bound = self._bound = max(min(self._bound, bound), best)
        gap = (bound - best) / max(abs(best), 1e-10)
        figures = {"best": self._sign * best, "bound": self._sign * bound}
        words = [f"{name} {x:.6g}" for name, x in figures.items() if math.isfinite(x)]
        words += [f"gap {gap:.2%}"] if math.isfinite(gap) else []
        self._line.show(", ".join([stage, *words]))

    def close(self) -> None:
        self._line.close()
