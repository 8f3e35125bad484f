"""Run the whole benchmark, and write its tables and plot. Needs the extra "benchmarks".

python examples/benchmarks/run.py [--quick] [--gdp]

Results are saved as they come. Running it again with the same folder resumes.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy starts its threads

import argparse
import logging
import sys
from importlib.metadata import version
from pathlib import Path

import building
import networks
import ordinary
import surrogates
import tables

from pyomo_nn._extras import require
from pyomo_nn.batch import run_batch


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a few small instances")
    parser.add_argument("--time-limit", type=float, help="seconds for a run (30, or 10 if quick)")
    parser.add_argument("--output", type=Path, default=Path("benchmark-results"), help="a folder")
    parser.add_argument("--gdp", action="store_true", help="only the models without networks")
    arguments = parser.parse_args()
    try:
        require("omlt", "benchmarks")
        require("matplotlib", "benchmarks")
        require("cplex", "benchmarks")
        require("gurobipy", "benchmarks")
    except ImportError as missing:
        return str(missing)

    logging.getLogger("pyomo.core").setLevel(logging.ERROR)  # OMLT warns for every pixel
    quick, limit = arguments.quick, arguments.time_limit or (10 if arguments.quick else 30)
    tasks = {} if arguments.gdp else dict(building.tasks(quick))
    for group in [ordinary] if arguments.gdp else [surrogates, ordinary, networks]:
        tasks.update(group.tasks(quick, limit))
    folder = arguments.output / f"{'quick' if quick else 'full'}-{limit:g}s"
    folder.mkdir(parents=True, exist_ok=True)
    outcomes = run_batch(tasks, results=folder / "runs.jsonl", label="benchmark")
    failures = [f"{key}: {outcome.error}" for key, outcome in outcomes.items() if outcome.error]
    if failures:
        return "\n".join(failures)

    results = tables.Results({key: outcome.result for key, outcome in outcomes.items()}, limit)
    packages = (
        "pyomo-nn",
        "pyomo",
        "pyscipopt",
        "highspy",
        "cplex",
        "gurobipy",
        "numpy",
        "scipy",
        "omlt",
    )
    versions = ", ".join(f"{package} {version(package)}" for package in packages)
    body = (
        "\n\n".join(tables.ordinary_tables(results)) if arguments.gdp else tables.markdown(results)
    )
    text = f"Python {sys.version.split()[0]}, {versions}.\n\n{body}"
    (folder / "tables.md").write_text(text, encoding="utf-8")
    tables.plot(results, folder / "solved.png")
    print(f"{text}\nWritten to {folder}.")
    wrong = tables.wrong_answers(results)
    return f"Wrong answers: {', '.join(wrong)}" if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
