"""Runs many tasks on any executor, and saves each result as it comes so that a batch can resume.

The results file has one JSON object to a line: `{"version": 1, "key": ..., "result": ...}`, or
`"error"` in place of `"result"`. A task whose last line is an error runs again on resuming.
"""

from __future__ import annotations

import json
import multiprocessing
import os
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from pyomo_nn._progress import progress

VERSION = 1

Task = Callable[[], Any]


@dataclass(frozen=True)
class Outcome:
    """What a task returned, or else one line on why it failed."""

    result: Any = None
    error: str | None = None


Outcomes = Generator[tuple[str, Outcome], None, None]


def run_batch(
    tasks: Mapping[str, Task],
    *,
    results: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    jobs: int = 1,
    label: str = "batch",
) -> dict[str, Outcome]:
    """Run each task that the file `results` does not hold yet, and return all in the given order.

    A task takes no arguments (use `functools.partial`), can be pickled, and returns JSON data.
    Its key must change with anything that changes its result. Tasks run on `executor`, which
    stays open; without one they run in this process, or in `jobs` new ones.
    """
    if jobs < 1 or (jobs > 1 and executor is not None):
        raise ValueError("give either an executor or a number of jobs, which is at least 1")
    path = None if results is None else Path(results)
    outcomes = {} if path is None else _resume(path)
    waiting = {key: task for key, task in tasks.items() if key not in outcomes}
    if executor is not None:
        finished = _on_executor(waiting, executor)
    elif jobs > 1:
        finished = _in_processes(waiting, jobs)
    else:
        finished = ((key, _outcome(task)) for key, task in waiting.items())
    with closing(finished):
        for key, outcome in progress(finished, label, len(waiting)):
            outcomes[key] = outcome
            if path is not None:
                _save(path, key, outcome)
    return {key: outcomes[key] for key in tasks}


def _outcome(task: Task) -> Outcome:
    try:
        # Through JSON, so that a fresh result looks just like a resumed one.
        return Outcome(json.loads(json.dumps(task())))
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> Outcome:
    if isinstance(error, BrokenExecutor):
        return Outcome(error="a worker died, perhaps for lack of memory")
    message = " ".join(str(error).split())
    expected = isinstance(error, ValueError | OSError | ImportError)
    return Outcome(error=message if expected and message else f"{type(error).__name__}: {message}")


def _on_executor(tasks: Mapping[str, Task], executor: Executor) -> Outcomes:
    futures: dict[Future[Any], str] = {}
    refused = {}
    try:
        for key, task in tasks.items():
            try:
                futures[executor.submit(task)] = key
            except BrokenExecutor as error:
                refused[key] = _failure(error)
        for future in as_completed(futures):
            yield futures[future], _outcome(future.result)
        yield from refused.items()
    finally:
        for future in futures:
            future.cancel()


def _in_processes(tasks: Mapping[str, Task], jobs: int) -> Outcomes:
    """Each worker is a pool of its own, since a worker that dies takes its whole pool with it."""
    # Forking a process in which a solver has started threads can deadlock.
    new_worker = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    idle: SimpleQueue[Executor] = SimpleQueue()
    for _ in range(jobs):
        idle.put(new_worker())

    def run(task: Task) -> Any:
        worker = idle.get()
        try:
            return worker.submit(task).result()
        except BrokenExecutor:
            worker.shutdown()
            worker = new_worker()
            raise
        finally:
            idle.put(worker)

    try:
        with ThreadPoolExecutor(jobs) as threads:
            yield from _on_executor({key: partial(run, tasks[key]) for key in tasks}, threads)
    finally:
        while not idle.empty():
            idle.get().shutdown()


def _save(path: Path, key: str, outcome: Outcome) -> None:
    content = {"result": outcome.result} if outcome.error is None else {"error": outcome.error}
    with path.open("ab") as file:
        file.write(json.dumps({"version": VERSION, "key": key, **content}).encode() + b"\n")
        file.flush()
        os.fsync(file.fileno())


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
