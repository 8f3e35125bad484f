"""The time from a network's file to its proven optimum, by each method."""

import gc
import time
from functools import partial

import pyomo.environ as pyo
import pyscipopt
import rivals
from instances import instances

from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import PLAIN
from pyomo_nn.solvers.solve import solve_with

BASELINE, OURS = "textbook big-M", "pyomo-nn"


def scip_without_cuts():
    """The options that turn off SCIP's own separators."""
    model = pyscipopt.Model()
    before = model.getParams()
    model.setSeparating(pyscipopt.SCIP_PARAMSETTING.OFF)
    return {name: value for name, value in model.getParams().items() if value != before[name]}


def rival(build, instance, solver, deadline, options=dict):
    model, inputs = build(instance)
    time_left = max(deadline - time.monotonic(), 0.0)
    finished, objective, bound = rivals.solve_through_pyomo(model, solver, time_left, options())
    return {"solved": finished, "objective": objective, "bound": bound}, inputs


def transformed(instance, name="gdp.ideal_nonextended", bounds="auto", **options):
    model = instance.model(bounds)
    pyo.TransformationFactory(name).apply_to(model, **options)
    return model, model.x


def ours(instance, solver, deadline, bounds="auto", without=(), options=dict):
    model, inputs = transformed(instance, bounds=bounds)
    settings = Settings(deadline, rivals.GAP, options=options(), without=frozenset(without))
    result, solver_seconds = solve_with(model, solver, settings)
    record = {
        "solved": result.status == "optimal",
        "objective": result.objective,
        "bound": result.bound,
    }
    python = result.seconds - solver_seconds
    return record | {"solve_seconds": result.seconds, "python_seconds": python}, inputs


PAPER = {
    "big-M, no solver cuts": partial(rival, rivals.textbook, options=scip_without_cuts),
    "extended": partial(rival, partial(transformed, name="gdp.cayley", bounds="interval")),
    "big-M + ideal cuts": partial(
        ours,
        bounds="interval",
        without=PLAIN - {"cuts"},
        options=lambda: (
            scip_without_cuts() | {"separating/maxroundsroot": 5, "separating/maxrounds": 1}
        ),
    ),
}
OMLT = {
    "OMLT big-M": partial(rival, partial(rivals.omlt, formulation="ReluBigMFormulation")),
    "OMLT partition": partial(rival, partial(rivals.omlt, formulation="ReluPartitionFormulation")),
}
ABLATIONS = {
    "interval bounds only": partial(ours, bounds="interval"),
    "no ideal cuts": partial(ours, without=["cuts"]),
    "no heuristic": partial(ours, without=["first solution"]),
    "no solver settings": partial(ours, without=["tuning"]),
}
HAND_OVER = {
    f'cuts="{cuts}"': partial(rival, partial(transformed, cuts=cuts)) for cuts in ("none", "root")
}
METHODS = (
    {BASELINE: partial(rival, rivals.textbook), OURS: ours} | PAPER | OMLT | ABLATIONS | HAND_OVER
)


def measure(name, method, solver, time_limit):
    instance = next(each for each in instances() if each.name == name)
    instance.load()  # imports are no part of any method
    gc.collect()
    started = time.monotonic()
    record, inputs = METHODS[method](instance, solver, started + time_limit)
    record["seconds"] = time.monotonic() - started

    slack = 2 * rivals.GAP * max(abs(instance.optimum), 1)
    objective, bound = record["objective"], record["bound"]
    right = bound is None or bound >= instance.optimum - slack
    if objective is not None:
        right &= abs(instance.forward(inputs) - objective) <= slack
    if record["solved"]:
        right &= abs(objective - instance.optimum) <= slack
    finite = bound is not None and abs(bound) < 1e19
    return record | {"right": bool(right), "bound": bound if finite else None}


def tasks(quick, time_limit):
    """The baseline and our default on every instance; the other methods on every third."""
    every = instances()
    chosen, sample = (every[10:23:6], every[10:23:12]) if quick else (every, every[1::3])
    for instance in chosen:
        runs = [(method, solver) for solver in ("scip", "highs") for method in (BASELINE, OURS)]
        runs += [(method, solver) for solver in ("cplex", "gurobi") for method in (OURS, BASELINE)]
        if instance in sample:
            runs += [(method, "scip") for method in PAPER]
            runs += [(method, solver) for solver in ("scip", "highs") for method in ABLATIONS]
            runs += [(method, "highs") for method in HAND_OVER]
            if instance.dense:
                runs += [(method, solver) for solver in ("scip", "highs") for method in OMLT]
        for method, solver in runs:
            task = partial(measure, instance.name, method, solver, time_limit)
            yield (
                f"network|{solver}|{method}|{instance.name}",
                partial(rivals.unless_too_large, task),
            )
