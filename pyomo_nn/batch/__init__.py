"""Runs many tasks on any executor, and saves each result as it comes so that a batch can resume.

The results file has one JSON object to a line: `{"version": 1, "key": ..., "result": ...}`, or
`"error"` in place of `"result"`. A task whose last line is an error runs again on resuming.
"""

from __future__ import annotations

import json
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from pyomo_nn._markup import one_line
from pyomo_nn._progress import Line
from pyomo_nn.batch.workers import Task, Workers, why_it_failed

VERSION = 1


@dataclass(frozen=True)
class Outcome:
    """What a task returned, or else one line on why it failed."""

    result: Any = None
    error: str | None = None


def run_batch(
    tasks: Mapping[str, Task],
    *,
    results: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    jobs: int = 1,
    label: str = "batch",
    names: Mapping[str, str] | None = None,
) -> dict[str, Outcome]:
    """Run each task that the file `results` does not hold yet, and return all in the given order.

    A task takes no arguments (use `functools.partial`), can be pickled, and returns JSON data.
    Its key must change with anything that changes its result. Tasks run on `executor`, which
    stays open; without one they run in this process, or in `jobs` new ones. `names` has what to
    call each key in messages. After Ctrl-C, `finished_before` gives the outcomes so far.
    """
    if jobs < 1 or (jobs > 1 and executor is not None):
        raise ValueError("give either an executor or a number of jobs, which is at least 1")
    path = None if results is None else Path(results)
    outcomes = {} if path is None else _resume(path)
    waiting = {key: task for key, task in tasks.items() if key not in outcomes}

    called, line = names or {key: key for key in tasks}, Line(len(tasks))
    if reused := [called[key] for key in tasks if key not in waiting]:
        counts = f"reusing {len(reused)} of {len(tasks)} results from {path}"
        print(one_line(f"{label}: {counts}: {_a_few(reused)}"), file=sys.stderr)
    others = len(outcomes) - len(reused)  # The file may hold other batches too.

    def keep(key: str, outcome: Outcome) -> None:
        if path is not None:
            _save(path, key, outcome)
        outcomes[key] = outcome

    def show(running: list[str]) -> None:
        text = _a_few([called[key] for key in running]) or label
        line.show(text, len(outcomes) - others, at_once=True)

    def finished() -> dict[str, Outcome]:
        return {key: outcomes[key] for key in tasks if key in outcomes}

    with if_interrupted(lambda _: finished()), closing(line):
        if executor is not None:
            _on_executor(waiting, executor, keep, show)
        elif jobs > 1:
            with Workers(jobs) as workers:
                _on_executor(waiting, workers, keep, show)
        else:
            for key, task in waiting.items():
                show([key])
                keep(key, _outcome(task))
    return finished()


@contextmanager
def if_interrupted(finished: Callable[[Any], Any]) -> Iterator[None]:
    """Let Ctrl-C carry out the finished work, as made from what it has carried so far."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["finished"] = finished(finished_before(interrupt))
        raise


def finished_before(interrupt: KeyboardInterrupt) -> Any:
    return vars(interrupt).get("finished")


def _a_few(names: list[str]) -> str:
    return "; ".join(names[:4]) + (f" and {len(names) - 4} more" if names[4:] else "")


def _outcome(task: Task) -> Outcome:
    try:
        # Through JSON, so that a fresh result looks just like a resumed one.
        return Outcome(json.loads(json.dumps(task())))
    except Exception as error:
        return Outcome(error=why_it_failed(error))


def _on_executor(
    tasks: Mapping[str, Task],
    executor: Executor,
    keep: Callable[[str, Outcome], None],
    show: Callable[[list[str]], None],
) -> None:
    unsaved: dict[Future[Any], str] = {}
    try:
        for key, task in tasks.items():
            try:
                unsaved[executor.submit(partial(_afresh, task, uuid.uuid4().hex))] = key
            except BrokenExecutor as error:
                keep(key, Outcome(error=why_it_failed(error)))
        while unsaved:
            show([key for future, key in unsaved.items() if future.running()])
            done, _ = wait(unsaved, timeout=0.5, return_when=FIRST_COMPLETED)
            for future in [future for future in unsaved if future in done]:
                keep(unsaved[future], _outcome(future.result))
                del unsaved[future]
    finally:
        # After an interrupt, start nothing more, and lose nothing that has finished.
        started = [future for future in unsaved if not future.cancel()]
        for future in started:
            if future.done() and future.exception() is None:
                keep(unsaved[future], _outcome(future.result))


def _afresh(task: Task, ticket: str) -> Any:
    """Dask answers a call that it has seen before from memory. The ticket makes each one new."""
    return task()


def _save(path: Path, key: str, outcome: Outcome) -> None:
    content = {"result": outcome.result} if outcome.error is None else {"error": outcome.error}
    with path.open("ab") as file:
        file.write(json.dumps({"version": VERSION, "key": key, **content}).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


def saved_keys(results: str | os.PathLike[str] | None) -> set[str]:
    """Of the tasks whose results this file holds."""
    return set() if results is None else set(_resume(Path(results)))


def _resume(path: Path) -> dict[str, Outcome]:
    """The results so far. Leaves the file ready for more, or untouched if it is not ours."""
    outcomes, start = {}, b'{"version": '
    # Opening it for writing now reports a bad path before any work is done.
    with path.open("a+b") as file:
        file.seek(0)
        for number, line in enumerate(file.readlines(), start=1):
            unfinished = not line.endswith(b"\n")
            try:
                record = json.loads(line)
            except ValueError:
                if unfinished and start.startswith(line[: len(start)]):
                    file.truncate(file.tell() - len(line))  # A crash cut this line short.
                    continue
                if not line.strip():
                    continue
                record = None
            _check(record, f"{path}, line {number}")
            if "result" in record:
                outcomes[record["key"]] = Outcome(record["result"])
            if unfinished:
                file.write(b"\n")
    return outcomes


def _check(record: Any, where: str) -> None:
    if not isinstance(record, dict) or not {"version", "key"} <= record.keys():
        raise ValueError(f"{where} is not a saved result; remove the line, or name another file")
    if record["version"] != VERSION:
        raise ValueError(
            f"{where} has format version {record['version']}, and this release reads version "
            f"{VERSION}; upgrade pyomo-nn, or name another file"
        )
