"""SurrogateLIB on SCIP: pyomo-nn beside PySCIPOpt-ML, and with each of its steps left out.

python examples/benchmarks/surrogatelib.py FOLDER [--time-limit 30] [--output FILE]

The folder has the instances, as `surrogatelib_models.py` describes. All of them are minimised.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy starts its threads

import argparse
import sys
import time
from functools import cache, partial
from pathlib import Path

import pyomo.environ as pyo
import rivals
import surrogatelib_models as library
import tables
from surrogates import OURS, embed_ours, is_forward_pass

import pyomo_nn
from pyomo_nn.batch import run_batch
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.solve import solve_with

PEER = "PySCIPOpt-ML"
ABLATIONS = {
    "no solutions first": {"first solution"},
    "no block hulls": {"block hulls"},
    "no pieces": {"pieces"},
    "no cells on many inputs": {"many inputs"},
}


def measure(folder, name, without, time_limit):
    load, uses = cache(lambda file: pyomo_nn.load(folder / file)), []

    def embed(block, file, inputs):
        uses.append((load(file), block, inputs, embed_ours(block, load(file), inputs)))
        return uses[-1][-1]

    data = library.read(folder, name)
    load(data["predictions"][0]["file"])  # imports are no part of building
    load.cache_clear()
    started = time.monotonic()
    model = library.add_predictors(library.without_predictors(data), data, embed)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
    built = time.monotonic()
    settings = Settings(built + time_limit, rivals.GAP, without=frozenset(without))
    result, _ = solve_with(model, "scip", settings)
    return {
        "seconds": result.seconds,
        "build_seconds": built - started,
        "solved": result.status == "optimal",
        "objective": result.objective,
        "bound": result.bound if abs(result.bound) < 1e19 else None,
        "right": result.objective is None or all(is_forward_pass(*use) for use in uses),
    }


def is_wrong(runs):
    """Whether one of our solutions is no forward pass, or a bound of ours cuts off any solution."""
    best = min((run["objective"] for run in runs if run["objective"] is not None), default=1e19)
    ours = [run for run in runs if "right" in run]
    bound = max((run["bound"] for run in ours if run["bound"] is not None), default=best)
    return not all(run["right"] for run in ours) or bound > best + 1e-5 * (1 + abs(best))


def report(runs, names):
    def value(run):
        return "–" if run["objective"] is None else f"{run['objective']:.6g}"

    beside, ablated = [], []
    for name in names:
        ours, peer = runs[f"{OURS}|{name}"], runs[f"{PEER}|{name}"]
        building = f"{ours['build_seconds']:.1f}"
        beside.append(
            [name, building, tables.cell(ours), value(ours), tables.cell(peer), value(peer)]
        )
        ablated.append([name, *(tables.cell(runs[f"{way}|{name}"]) for way in (OURS, *ABLATIONS))])
    header = ["instance", "building", OURS, "its value", PEER, "its value"]
    return [
        tables.table("SurrogateLIB", header, beside),
        tables.table("One step removed", ["instance", OURS, *ABLATIONS], ablated),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time-limit", type=float, default=30, help="seconds for a run")
    parser.add_argument("--output", type=Path, help="a file of results, from which to resume")
    arguments = parser.parse_args()
    folder, limit, tasks = arguments.folder, arguments.time_limit, {}
    names = sorted(file.name.removesuffix(".json.gz") for file in folder.glob("*.json.gz"))
    if not names:
        return f"{folder} has no file NAME.json.gz."
    for name in names:
        tasks[f"{PEER}|{name}"] = partial(library.peer, folder, name, limit)
        for way, without in ({OURS: ()} | ABLATIONS).items():
            tasks[f"{way}|{name}"] = partial(measure, folder, name, without, limit)
    outcomes = run_batch(tasks, results=arguments.output, label="SurrogateLIB")
    if failures := [f"{key}: {each.error}" for key, each in outcomes.items() if each.error]:
        return "\n".join(failures)
    runs = {key: outcome.result for key, outcome in outcomes.items()}
    print(*report(runs, names), sep="\n\n")
    ways = PEER, OURS, *ABLATIONS
    wrong = [name for name in names if is_wrong([runs[f"{way}|{name}"] for way in ways])]
    return f"Wrong answers: {', '.join(wrong)}" if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
