"""Fifty steps of predictive control: one model that is edited, a new one each time, and OMLT.

python examples/benchmarks/control.py [--steps 50] [--neurons 24] [--solver scip]
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import importlib.util
import logging
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import rivals

import pyomo_nn
from pyomo_nn.solvers.solve import settings_of, solve_with

sys.path.append(str(Path(__file__).parents[1]))
import predictive_control as control

TIME_LIMIT = 30


def ours(net, levels):
    model = control.build_model(net, levels=levels)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(model)
    return model


def edited(model, net, levels):
    model = model or ours(net, levels)
    model.now.store_values(dict(enumerate(levels)))
    pyomo_nn.refresh(model)
    return model


def omlt(model, net, levels):
    """Its rows cover every state, so only the Params change."""

    def embed(block, net, inputs):
        block.x = pyo.Var(range(3), bounds=lambda _, i: (0, control.FULL if i < 2 else 1))
        block.ties = pyo.Constraint(range(3), rule=lambda _, i: block.x[i] == inputs[i])
        return rivals.embed_omlt(block, net, list(block.x.values()))

    model = model or control.build_model(net, embed)
    model.now.store_values(dict(enumerate(levels)))
    return model


def by_solve(model, solver):
    result, inside = solve_with(model, solver, settings_of(TIME_LIMIT, rivals.GAP, 1, False, None))
    return {"reading": result.steps[0].seconds, "in the solver": inside}


def by_pyomo(model, solver):
    rivals.solve_through_pyomo(model, solver, TIME_LIMIT)
    return {}


METHODS = {
    "edited, `solve`": (edited, by_solve),
    "built anew, `solve`": (lambda _, net, levels: ours(net, levels), by_solve),
    "edited, `refresh` and Pyomo's interface": (edited, by_pyomo),
    "OMLT, edited": (omlt, by_pyomo),
}


def run(formulate, solve, net, solver, steps):
    """Seconds in all, by what they were spent on, and the sum of the optima."""
    model, levels, spent = None, np.ones(2), Counter()
    for step in range(steps):
        started = time.perf_counter()
        model = formulate(model, net, levels.tolist())
        model.wanted.value = control.wanted_at(step)
        spent["formulating"] += time.perf_counter() - started
        spent.update(solve(model, solver))
        spent["all"] += time.perf_counter() - started
        spent["optima"] += pyo.value(model.cost)
        levels = control.plant(levels, model.pump[0].value)
    return spent


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--neurons", type=int, default=24)
    parser.add_argument("--solver", default="scip")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    net = control.fit_network(given.neurons)
    columns = ["formulating", "reading", "in the solver", "all", "optima"]
    print(" | ".join(["| method", *columns]), "|\n|" + " --- |" * 6)
    for name, (formulate, solve) in METHODS.items():
        if formulate is not omlt or importlib.util.find_spec("omlt"):
            spent = run(formulate, solve, net, given.solver, given.steps)
            cells = [f"{spent[each]:.2f}" if each in spent else "" for each in columns]
            print("|", " | ".join([name, *cells]), "|", flush=True)
