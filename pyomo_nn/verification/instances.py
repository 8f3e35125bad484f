"""Verifies a competition-style list of instances as a batch that can resume."""

from __future__ import annotations

import csv
import hashlib
import json
import os
import re
from concurrent.futures import Executor
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_nn.batch import Outcome, if_interrupted, run_batch
from pyomo_nn.verification.decide import check_options, verify
from pyomo_nn.verification.text import read_lines

_NAMES_A_FILE = re.compile(r"\.(onnx|vnnlib)\b", re.IGNORECASE)
_HEADINGS = ("net|onnx|model", "prop|vnnlib|spec", "time|second|limit")
_UNREADABLE = "unreadable"


class Instance(NamedTuple):
    network: str
    property: str
    time_limit: float | None


def verify_batch(
    instances: str | os.PathLike[str],
    *,
    results: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    solver: str = "scip",
    drop_final_activation: bool = False,
    executor: Executor | None = None,
    jobs: int = 1,
) -> list[dict[str, Any]]:
    """Verify each row `network,property,seconds` of a CSV file, whose paths are relative to it.

    Returns a dict for each row: `network`, `property` and the fields of its verdict, or `status`
    "error" and a `reason`. Each is added to the file `results` when it is known, and a later call
    does only the rest. `time_limit` replaces the rows' own. The rows run on `executor` if there
    is one, else in `jobs` processes.
    """
    check_options(time_limit, solver)
    path = Path(instances)
    listed, digest = read_instances(path), cache(_digest)
    keys, tasks = [], {}
    for instance in listed:
        files = [_locate(path.parent, name) for name in (instance.network, instance.property)]
        options: dict[str, Any] = {
            "time_limit": time_limit or instance.time_limit,
            "solver": solver,
            "drop_final_activation": drop_final_activation,
        }
        # With the files' digests in the key, a retrained network never inherits a verdict.
        digests = list(map(digest, files))
        keys.append(json.dumps([*instance[:2], *digests, *options.values()]))
        tasks[keys[-1]] = partial(_run, instance, files, digests, **options)
    rows = list(zip(keys, listed, strict=True))

    def records(outcomes: dict[str, Outcome]) -> list[dict[str, Any]]:
        return [
            outcomes[key].result
            or {**_names(instance), "status": "error", "reason": outcomes[key].error}
            for key, instance in rows
            if key in outcomes
        ]

    called = {key: f"{instance.property} on {instance.network}" for key, instance in rows}
    with if_interrupted(lambda outcomes: records(outcomes or {})):
        outcomes = run_batch(
            tasks, results=results, executor=executor, jobs=jobs, label="verify", names=called
        )
    return records(outcomes)


def _run(
    instance: Instance, files: list[Path], digests: list[str], **options: Any
) -> dict[str, Any]:
    def check_files() -> None:
        """The verdict is saved under these digests, so it must be about these contents."""
        for file, digest in zip(files, digests, strict=True):
            if _digest(file) not in (digest, _UNREADABLE):
                raise ValueError(f"{file} has changed since the batch began; run it again")

    check_files()
    verdict = verify(*files, **options)
    check_files()
    return {**_names(instance), **verdict.to_dict()}


def _names(instance: Instance) -> dict[str, str]:
    return {"network": instance.network, "property": instance.property}


def _locate(folder: Path, name: str) -> Path:
    """Competitions list `a.onnx` and ship `a.onnx.gz`."""
    path = (folder / name).absolute()
    zipped = Path(f"{path}.gz")
    return zipped if zipped.is_file() and not path.exists() else path


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while block := file.read(2**20):
                digest.update(block)
    except OSError:
        return _UNREADABLE  # Its own task reports this, and the others go on.
    return digest.hexdigest()[:16]


def read_instances(path: Path) -> list[Instance]:
    """The rows of a list, after any title and header. Blank rows and # comments are skipped."""
    lines = [
        (number, line)
        for number, line in enumerate(read_lines(path), start=1)
        if line.strip(' \t\xa0,;|"') and not line.lstrip().startswith("#")
    ]
    first = next((k for k, (_, line) in enumerate(lines) if _NAMES_A_FILE.search(line)), None)
    if first is None:
        raise ValueError(f"{path} lists no instance; write rows such as net.onnx,prop.vnnlib,60")
    delimiter = next((mark for mark in "\t;|" if mark in lines[first][1]), ",")
    columns = _columns(_cells(lines[first - 1][1], delimiter) if first else [])
    instances = []
    for number, line in lines[first:]:
        cells = dict(enumerate(_cells(line, delimiter)))
        network, property, seconds = (cells.get(column, "") for column in columns)
        where = f"{path}, line {number}"
        if not network or not property:
            raise ValueError(f"{where}: expected a network, a property and seconds, not {line!r}")
        if "\ufffd" in network + property:
            raise ValueError(f"{where}: a name is in an unknown encoding; save the list as UTF-8")
        network, property = network.replace("\\", "/"), property.replace("\\", "/")
        instances.append(Instance(network, property, _seconds(seconds, delimiter, where)))
    return instances


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _columns(header: list[str]) -> list[int]:
    """Where the network, the property and the seconds are; -1 for a column that is absent."""
    columns = [
        next((k for k, cell in enumerate(header) if re.search(heading, cell, re.IGNORECASE)), -1)
        for heading in _HEADINGS
    ]
    return columns if -1 not in columns[:2] and columns[0] != columns[1] else [0, 1, 2]


def _seconds(cell: str, delimiter: str, where: str) -> float | None:
    if not cell:
        return None
    # Semicolons come from spreadsheets in which a point, too, may mark thousands.
    if re.fullmatch(r"[1-9]\d*[.,]\d{3}", cell) and ("," in cell or delimiter == ";"):
        raise ValueError(f"{where}: the time limit {cell!r} is ambiguous; do not mark thousands")
    decimal = cell.replace(",", ".")
    try:
        if float(decimal) > 0:
            return float(decimal)
    except ValueError:
        pass
    raise ValueError(f"{where}: the time limit {cell!r} is not a number of seconds, such as 60")
