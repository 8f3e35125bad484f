"""Hard process models of GDPlib: ours beside gdp.bigm on the same SCIP, and beside GDPopt.

python examples/benchmarks/process_models.py FOLDER [--time-limit 30] [--models hda methanol]

FOLDER is a checkout of github.com/SECQUOIA/gdplib, whose own requirements must be installed. GDPopt
needs an `ipopt` on the PATH, and so do mod_hens and kaibel while they build.
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # before NumPy starts its threads

import argparse
import contextlib
import gc
import importlib
import io
import logging
import math
import statistics
import sys
import time
import types
from pathlib import Path

import pyomo.environ as pyo
import rivals
from pyomo.core.expr import identify_variables
from pyomo.gdp import Disjunct

import pyomo_nn

OURS = "gdp.ideal_nonextended"
SOLVED = ["spectralog", "methanol", "gdp_col", "water_network", "pandemic", "hda", "mod_hens"]
ONLY_TRANSFORMED = ["kaibel", "biofuel", "grid"]
MISS = 1e-4  # by which a row may be broken, as a share of its largest variable, or of 1


def build(folder, name):
    """Without the library's own __init__, which imports every model."""
    package = sys.modules.setdefault("gdplib", types.ModuleType("gdplib"))
    package.__path__ = [str(folder / "gdplib")]
    with contextlib.redirect_stdout(io.StringIO()):
        return importlib.import_module(f"gdplib.{name}").build_model()


def by_ours(model, deadline):
    pyo.TransformationFactory(OURS).apply_to(model)
    result = pyomo_nn.solve(model, time_limit=deadline - time.monotonic(), gap=rivals.GAP)
    return result.objective, result.status == "optimal"


def by_big_m(model, deadline):
    pyo.TransformationFactory("gdp.bigm").apply_to(model)
    proven, objective, _ = rivals.solve_through_pyomo(model, "scip", deadline - time.monotonic())
    return objective, proven


def by_gdpopt(model, deadline):
    """Logic-based outer approximation, whose bound proves nothing on nonconvex rows.

    Pyomo's own interfaces to HiGHS raise an error once the choices run out, so its MIPs go to
    SCIP, through ours.
    """
    seconds = round(deadline - time.monotonic())
    results = pyo.SolverFactory("gdpopt.loa").solve(
        model,
        mip_solver="gdp.branch_and_cut",
        mip_solver_args={"timelimit": seconds},
        nlp_solver="ipopt",
        time_limit=seconds,
    )
    problem = results.problem
    objective = problem.upper_bound if problem.sense == pyo.minimize else problem.lower_bound
    return objective if math.isfinite(objective) else None, False


METHODS = {"pyomo-nn": by_ours, "`gdp.bigm`": by_big_m, "GDPopt": by_gdpopt}


def given_rows(model):
    """Each constraint with the indicator of its disjunct, if it has one."""
    for block in [model, *model.component_data_objects(Disjunct, active=True)]:
        indicator = None if block is model else block.binary_indicator_var
        for row in block.component_data_objects(pyo.Constraint, active=True):
            yield row, indicator


def is_broken(row):
    sizes = [abs(variable.value or 0) for variable in identify_variables(row.expr)]
    return row.slack() < -MISS * max(1, *sizes)


def outcome(model, method, time_limit):
    """A table's cell. Pyomo evaluates the solution on the rows as the modeller wrote them."""
    rows, started = list(given_rows(model)), time.monotonic()
    try:
        objective, is_proven = method(model, started + time_limit)
    except Exception as error:  # Each method has its own ways to refuse a model.
        print(f"{method.__name__}: {error!r:.200}", file=sys.stderr)
        return "fails"
    seconds = time.monotonic() - started
    if objective is None:
        return "none found"
    if any(is_broken(row) for row, z in rows if z is None or z.value > 0.5):
        return f"{objective:,.6g}, breaks a row"
    return f"{objective:,.6g}" + (f", proven in {seconds:.0f} s" if is_proven else "")


def seconds_to_transform(model, name):
    """The best of nine, if they are short: a run of 20 ms varies by half."""
    times = []
    while len(times) < 9 and sum(times) < 3:
        copy = model.clone()
        gc.collect()
        started = time.monotonic()
        pyo.TransformationFactory(name).apply_to(copy)
        times.append(time.monotonic() - started)
    return min(times)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a checkout of GDPlib")
    parser.add_argument("--time-limit", type=float, default=30, help="with transforming counted")
    parser.add_argument("--models", nargs="+", default=SOLVED + ONLY_TRANSFORMED)
    args = parser.parse_args()
    if not (args.folder / "gdplib").is_dir():
        parser.error(f"{args.folder} has no folder gdplib")
    logging.disable(logging.WARNING)  # The models warn of initial values outside their bounds.

    print("| model |", " | ".join(METHODS), "| transforming, s: ours | `gdp.bigm` |")
    print("| --- " * (len(METHODS) + 3) + "|")
    ratios = []
    for name in args.models:
        model, cells = build(args.folder, name), []
        ours, theirs = (seconds_to_transform(model, each) for each in (OURS, "gdp.bigm"))
        ratios.append(ours / theirs)
        for method in METHODS.values():
            is_left = name in ONLY_TRANSFORMED
            cells.append("" if is_left else outcome(model.clone(), method, args.time_limit))
        print(f"| {name} |", " | ".join(cells), f"| {ours:.3f} | {theirs:.3f} |", flush=True)
    median, worst = statistics.median(ratios), max(ratios)
    print(f"\nTransforming takes {median:.1f} times as long as gdp.bigm; at worst {worst:.1f}.")


if __name__ == "__main__":
    main()
