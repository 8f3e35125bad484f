"""The scripts, data files and networks that a command takes as its models."""

from __future__ import annotations

import math
import re
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo_nn.cli.data_files import SUFFIXES, WithData
from pyomo_nn.comparison.files import NetworkFile, PythonFile
from pyomo_nn.network.bounds import METHODS


def add_arguments(parser: ArgumentParser) -> None:
    # Otherwise argparse may take the -1e3 of `--bounds -1e3 1e3` for an option.
    parser._negative_number_matcher = re.compile(r"-\.?\d")
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="MODEL.py[:NAME] [DATA.dat ...], or NET.onnx")

    add = parser.add_argument_group("for a network").add_argument
    pair: dict[str, Any] = {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")}
    add("--bounds", action="append", help="of all inputs; or repeat it for each input", **pair)
    add("--output", type=int, default=0, metavar="I", help="the output to optimise (default: 0)")
    add("--minimize", action="store_true", help="minimise it, rather than maximise")
    add("--neuron-bounds", choices=METHODS, default="auto", help="as for NetworkBlock")


def read(args: Namespace) -> dict[str, Callable[[], Any]]:
    """By name. Data files belong to the script before them."""
    groups: list[list[str]] = []
    for given in args.files:
        if not given.lower().endswith(SUFFIXES):
            groups.append([given])
        elif groups:
            groups[-1].append(given)
        else:
            raise ValueError(f"{given} holds data; put its model first, as in MODEL.py {given}")
    instances: dict[str, Callable[[], Any]] = {}
    for given, *data in groups:
        instance, name = _instance(given, args), " ".join([given, *data])
        if not data:
            instances[name] = instance
        elif isinstance(instance, PythonFile):
            instances[name] = WithData(instance, tuple(map(_existing, data)))
        else:
            raise ValueError(f"{given} is a network, and takes no data file such as {data[0]}")
    return instances


def _existing(given: str) -> Path:
    if not Path(given).is_file():
        raise ValueError(f"there is no file {Path(given)}")
    return Path(given).resolve()


def _instance(given: str, args: Namespace) -> PythonFile | NetworkFile:
    script = re.fullmatch(r"(.+\.py)(?::(\w+))?", given, re.IGNORECASE)
    path = _existing(script[1] if script else given)
    if script:
        return PythonFile(path, script[2])
    if not given.lower().endswith((".onnx", ".onnx.gz")):
        raise ValueError(f"{given} is not a script (.py), its data (.dat) or a network (.onnx)")
    if args.bounds is None:
        raise ValueError(f"{given} needs its inputs' range: add --bounds LOW HIGH")
    if not all(-math.inf < low <= high < math.inf for low, high in args.bounds):
        raise ValueError("--bounds takes two finite numbers, the lower one first")
    box = tuple((low, high) for low, high in args.bounds)
    return NetworkFile(path, box, args.output, args.minimize, args.neuron_bounds)
