"""Every method on many instances, as a batch that can resume."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import asdict
from functools import partial
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_nn.batch import Outcome, if_interrupted, run_batch, saved_keys
from pyomo_nn.comparison.measure import DEFAULT_METHODS, check_settings, measure
from pyomo_nn.comparison.methods import Entries, Method, read_methods
from pyomo_nn.comparison.results import Comparison, Row
from pyomo_nn.comparison.statistics import shifted_geometric_mean, wins
from pyomo_nn.comparison.table import Table, number

_SECONDS_SHIFT, _NODES_SHIFT = 1.0, 10.0
_TUNED = 'saved by an earlier release, whose times are those of treatment="solve"'


def compare_batch(
    instances: Mapping[str, BlockData | Callable[[], BlockData]],
    names: Entries | None = None,
    *,
    solver: str = "scip",
    time_limit: float | None = 60,
    results: str | os.PathLike[str] | None = None,
    jobs: int = 1,
    executor: Executor | None = None,
    treatment: str = "equal",
) -> Sweep:
    """`compare` on many instances, with a summary for each method.

    Args:
        instances: from each instance's name to its model, or to a function that builds it from
            no arguments. Other processes need these pickled, which is surest with functions.
        results: a file that gets each row as it finishes. Rows that it already holds are not run
            again; it knows an instance by its name alone.
        jobs: how many processes to run at once.
        executor: any `concurrent.futures.Executor`, in place of `jobs`.
    """
    methods = read_methods(DEFAULT_METHODS if names is None else names)
    check_settings(solver, time_limit, treatment)
    if not isinstance(instances, Mapping) or not instances:
        raise ValueError("compare_batch takes a dict from instances' names to their models")
    limit = None if time_limit is None else float(time_limit)
    tasks, keys, saved, tuned = {}, {}, saved_keys(results), set()
    for name, instance in instances.items():
        contents = _fingerprint(instance)
        for label, method in methods.items():
            run = [name, contents, label, str(method), solver, limit]
            key, earlier = json.dumps([*run, treatment]), json.dumps(run)
            if key not in saved and earlier in saved:  # from a release that had no treatments
                key = earlier
                tuned |= {key} if treatment == "equal" else set()
            keys[name, label] = key
            tasks[key] = partial(_run, instance, contents, label, method, solver, limit, treatment)

    def tables(outcomes: Mapping[str, Outcome]) -> dict[str, Comparison]:
        rows: dict[str, list[Row]] = {}
        for (name, label), key in keys.items():
            if outcome := outcomes.get(key):
                row = Row(label, reason=outcome.error) if outcome.error else Row(**outcome.result)
                if key in tuned:
                    row.reason = f"{row.reason}; {_TUNED}" if row.reason else _TUNED
                rows.setdefault(name, []).append(row)
        return {name: Comparison(each) for name, each in rows.items()}

    called = {key: f"{label} on {name}" for (name, label), key in keys.items()}
    with if_interrupted(lambda outcomes: Unfinished(tables(outcomes)) if outcomes else None):
        outcomes = run_batch(
            tasks, results=results, executor=executor, jobs=jobs, label="compare", names=called
        )
    return Sweep(tables(outcomes), limit)


def _fingerprint(instance: BlockData | Callable[[], BlockData]) -> str | None:
    """The command's instances are files, and know when their contents have changed."""
    return getattr(instance, "_fingerprint", None)


def _run(
    instance: BlockData | Callable[[], BlockData],
    contents: str | None,
    label: str,
    method: Method,
    solver: str,
    time_limit: float | None,
    treatment: str,
) -> dict[str, Any]:
    is_model = isinstance(instance, BlockData) or not callable(instance)
    model = instance if is_model else instance()
    if _fingerprint(instance) != contents:
        raise ValueError("its file has changed since the batch began; run it again")
    row = measure(model, label, method, solver, time_limit, treatment)
    if row.status == "error":
        raise ValueError(row.reason)  # Saved as an error, it runs again on resuming.
    return asdict(row)


class _Tables(Table):
    tables: dict[str, Comparison]

    def to_records(self) -> list[dict[str, Any]]:
        """A dict for each instance and method."""
        tables = self.tables.items()
        return [{"instance": name, **row} for name, table in tables for row in table.to_records()]


class Unfinished(_Tables):
    """An interrupted sweep's rows. A summary would favour the methods that came first."""

    _HEADINGS = ("instance", *Comparison._HEADINGS)
    _LAST_PART = Comparison._LAST_PART

    def __init__(self, tables: dict[str, Comparison]) -> None:
        self.tables = tables

    def _cells(self) -> list[list[str]]:
        return [[name, *cells] for name, table in self.tables.items() for cells in table._cells()]

    def _notes(self) -> list[str]:
        return [f"{name}: {note}" for name, table in self.tables.items() for note in table._notes()]


class Sweep(_Tables):
    """It prints as the `summary`. `tables` has each instance's comparison, by name."""

    _HEADINGS = ("method", "solved", "errors", "wins", "mean seconds", "mean nodes")

    def __init__(self, tables: dict[str, Comparison], time_limit: float | None) -> None:
        self.tables, self._time_limit = tables, time_limit
        self._by_method: dict[str, list[Row]] = {}
        for table in tables.values():
            for row in table._rows:
                self._by_method.setdefault(row.name, []).append(row)

    @property
    def agree(self) -> bool:
        """Whether the methods agree on every instance."""
        return all(table.agree for table in self.tables.values())

    def seconds(self) -> dict[str, list[float]]:
        """Each method's time to transform and solve each instance; `inf` if it did not."""
        return {label: list(map(_seconds, rows)) for label, rows in self._by_method.items()}

    def summary(self) -> list[dict[str, Any]]:
        """For each method: instances solved, errors, wins, and shifted geometric means.

        An unsolved instance counts as the time limit. Nodes are averaged over the instances that
        every method solved, since stopping early would else look like needing few.
        """
        seconds, limit = self.seconds(), self._time_limit or math.inf
        won = wins(seconds)
        by_all = [all(row.solved for row in table._rows) for table in self.tables.values()]
        summary = []
        for label, rows in self._by_method.items():
            times = [limit if math.isinf(time) else time for time in seconds[label]]
            nodes = [row.nodes or 0 for row, counts in zip(rows, by_all, strict=True) if counts]
            summary.append(
                {
                    "name": label,
                    "solved": sum(row.solved for row in rows),
                    "errors": sum(row.status == "error" for row in rows),
                    "wins": won[label],
                    "seconds": shifted_geometric_mean(times, _SECONDS_SHIFT),
                    "nodes": shifted_geometric_mean(nodes, _NODES_SHIFT) if nodes else None,
                }
            )
        return summary

    def _cells(self) -> list[list[str]]:
        return [
            [
                line["name"],
                f"{line['solved']} of {len(self.tables)}",
                str(line["errors"]),
                str(line["wins"]),
                number(line["seconds"], ".2f"),
                number(line["nodes"], ",.0f"),
            ]
            for line in self.summary()
        ]

    def _notes(self) -> list[str]:
        notes = [
            f"Means are geometric, shifted by {_SECONDS_SHIFT:g} s and {_NODES_SHIFT:g} nodes. "
            "Unsolved counts as the time limit."
        ]
        for label, rows in self._by_method.items():
            named = zip(self.tables, rows, strict=True)
            if failed := [(name, row.reason) for name, row in named if row.status == "error"]:
                others = f" and {len(failed) - 1} more" if failed[1:] else ""
                notes.append(f"{label} failed on {failed[0][0]}{others}: {failed[0][1]}")
        if any(_TUNED in (row.reason or "") for rows in self._by_method.values() for row in rows):
            notes.append(f"Some rows were {_TUNED}.")
        for name, table in self.tables.items():
            notes += [f"! The optima disagree on {name}: {text}." for text in table._conflicts]
        return notes


def _seconds(row: Row) -> float:
    return (row.transform_seconds or 0) + (row.solve_seconds or 0) if row.solved else math.inf
