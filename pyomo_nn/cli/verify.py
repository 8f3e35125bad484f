"""Decide whether some input makes a network meet a property."""

from __future__ import annotations

import json
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter
from pathlib import Path

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.batch import finished_before
from pyomo_nn.cli.output import only_our_output
from pyomo_nn.network.readers import load
from pyomo_nn.solvers.backends import SOLVERS
from pyomo_nn.verification import Verdict, verify, verify_batch
from pyomo_nn.verification.numbers import read_numbers

JSON_VERSION = 1


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("network", nargs="?", help="an ONNX file")
    add("property", nargs="?", help="a VNN-LIB file")
    add("--time-limit", type=float, metavar="S", help="seconds for each instance (default: none)")
    add("--solver", choices=SOLVERS, default="scip", help="the MIP solver (default: scip)")
    add("--drop-final-activation", action="store_true", help="leave out a last softmax or sigmoid")
    add("--json", action="store_true", help="print one JSON object, for scripts")

    add = parser.add_argument_group("robustness, in place of a property").add_argument
    add("--input", metavar="FILE", help="the input: a .npy file, or numbers as text or CSV")
    add("--label", type=int, help="the class that should keep the highest score")
    add("--radius", type=float, help="how far each coordinate of the input may move")
    add("--clip", type=float, nargs=2, metavar=("LOW", "HIGH"), help="the range of valid inputs")
    add("--target", type=int, help="consider only this other class")

    add = parser.add_argument_group("a batch, in place of a network").add_argument
    add("--instances", metavar="CSV", help="a list with rows network,property,seconds")
    add("--results", metavar="FILE", help="save to and resume from (default: NAME.results.jsonl)")
    add("--jobs", type=int, default=1, metavar="N", help="instances to run at once (default: 1)")


def run(args: Namespace) -> int:
    options = {
        name: getattr(args, name) for name in ("time_limit", "solver", "drop_final_activation")
    }
    ball = {name: getattr(args, name) for name in ("label", "radius", "clip", "target")}
    if args.instances is not None:
        if any(value is not None for value in (args.network, args.input, *ball.values())):
            raise ValueError("--instances names the networks and properties; give no others")
        results = args.results or f"{Path(args.instances).stem}.results.jsonl"
        try:
            with only_our_output():
                records = verify_batch(args.instances, results=results, jobs=args.jobs, **options)
        except KeyboardInterrupt as interrupt:
            if finished := finished_before(interrupt):
                print(_listing(finished, results, args.json))
            raise
        print(_listing(records, results, args.json))
        return int(any(record["status"] == "error" for record in records))
    if args.results is not None or args.jobs != 1:
        raise ValueError("--results and --jobs are for a batch; add --instances CSV")
    if args.network is None or (args.property is None) == (args.input is None):
        raise ValueError(
            "give NETWORK PROPERTY, or NETWORK with --input, --label and --radius, or --instances"
        )
    x = None if args.input is None else _read_input(Path(args.input), args)
    with only_our_output():
        verdict = verify(args.network, args.property, x=x, **ball, **options)
    if args.json:
        print(json.dumps({"version": JSON_VERSION, **verdict.to_dict()}))
    else:
        _report(verdict)
    return 0


def _read_input(path: Path, args: Namespace) -> Floats:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook; save its sheet as CSV")
    if path.suffix.lower() != ".npy":
        net = load(args.network, drop_final_activation=args.drop_final_activation)
        return read_numbers(path, net.input_size)
    try:
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False), dtype=float)
    except (ValueError, EOFError, TypeError) as error:
        raise ValueError(f"{path} is not an array of numbers: {error}") from None


def _report(verdict: Verdict) -> None:
    print(verdict.status)
    remark = f"; {verdict.reason}, after {verdict.seconds:.2f} s"
    if verdict.status == "unsat":
        remark += f" (relative tolerance {verdict.tolerance:g})"
    if verdict.counterexample is None or verdict.outputs is None:
        print(remark)
        return
    # The competition's checker takes all that follows "sat" for a counterexample in this form.
    named = (("X", verdict.counterexample.tolist()), ("Y", verdict.outputs.tolist()))
    pairs = [f"({name}_{i} {v!r})" for name, values in named for i, v in enumerate(values)]
    print("(" + "\n ".join(pairs) + ")", flush=True)
    print(remark, file=sys.stderr)


def _listing(records: list[dict], results: str, as_json: bool) -> str:
    if as_json:
        return json.dumps({"version": JSON_VERSION, "results": records})
    lines = []
    for record in records:
        detail = record["reason"] if record["status"] == "error" else f"{record['seconds']:.2f} s"
        lines.append(f"{record['status']:8}{record['network']}  {record['property']}  {detail}")
    counts = Counter(record["status"] for record in records)
    summary = ", ".join(f"{count} {status}" for status, count in sorted(counts.items()))
    return "\n".join([*lines, f"{summary}; saved in {results}"])
