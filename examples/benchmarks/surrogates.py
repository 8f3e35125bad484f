"""The time from the networks' files to a proven optimum of each surrogate model, by each method."""

import gc
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import rivals
from surrogate_models import PROBLEMS

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.solve import solve_with

NETWORKS = Path(__file__).parent / "surrogate_networks"
BASELINE, OURS, OMLT = "textbook big-M", "pyomo-nn", "OMLT big-M"
MODELS = {problem.__name__: problem for problem in PROBLEMS}
FIRST_FIVE = list(MODELS)[:5]
ABLATED = ["ackley", "design", "planning", "superstructure", "incentives"]
ABLATIONS = {
    "no reducing": {"reduce"},
    "no local search": {"local search"},
    "no branching on inputs": {"input branching"},
    "neurons' cuts only": {"small program", "block hulls"},
}


def embed_ours(block, net, inputs):
    block.nn = pyomo_nn.NetworkBlock(net, inputs)
    return list(block.nn.outputs.values())


def build(name, embed, transformation):
    """The model, and each network in it with its block, inputs and outputs."""
    load, uses = cache(lambda network: pyomo_nn.load(NETWORKS / f"{network}.onnx")), []

    def by_name(block, network, inputs):
        uses.append((load(network), block, inputs, embed(block, load(network), inputs)))
        return uses[-1][-1]

    model = MODELS[name](by_name)
    pyo.TransformationFactory(transformation).apply_to(model)
    return model, uses


def measure(name, method, solver, time_limit):
    pyomo_nn.load(NETWORKS / "uptake.onnx")  # imports are no part of any method
    gc.collect()
    started = time.monotonic()
    embed = {BASELINE: rivals.embed_textbook, OMLT: rivals.embed_omlt}.get(method)
    model, uses = build(name, embed or embed_ours, "gdp.bigm" if embed else "gdp.ideal_nonextended")
    built = time.monotonic()
    if embed:
        left = max(started + time_limit - built, 0.0)
        solved, objective, bound = rivals.solve_through_pyomo(model, solver, left)
    else:
        without = frozenset(ABLATIONS.get(method, ()))
        settings = Settings(started + time_limit, rivals.GAP, without=without)
        result, _ = solve_with(model, solver, settings)
        solved, objective, bound = result.status == "optimal", result.objective, result.bound
    return {
        "seconds": time.monotonic() - started,
        "build_seconds": built - started,
        "solved": solved,
        "objective": objective,
        "bound": bound if bound is not None and abs(bound) < 1e19 else None,
        "sense": int(model.goal.sense),
        "right": objective is None or all(is_forward_pass(*use) for use in uses),
    }


def is_forward_pass(net, block, inputs, outputs):
    if hasattr(block, "binary_indicator_var") and block.binary_indicator_var.value < 0.5:
        return True
    x, y = ([pyo.value(each) for each in side] for side in (inputs, outputs))
    return bool(np.allclose(net(x), y, rtol=1e-3, atol=1e-3))


def tasks(quick, time_limit):
    for name in FIRST_FIVE[:2] if quick else MODELS:
        runs = [(OURS, "scip"), (BASELINE, "scip"), (OMLT, "scip")]
        runs += [(OURS, "highs")] * (name in FIRST_FIVE)
        runs += [(method, solver) for solver in ("cplex", "gurobi") for method in (OURS, BASELINE)]
        runs += [(method, "scip") for method in ABLATIONS if name in ABLATED]
        for method, solver in runs:
            task = partial(measure, name, method, solver, time_limit)
            yield f"surrogate|{solver}|{method}|{name}", partial(rivals.unless_too_large, task)
