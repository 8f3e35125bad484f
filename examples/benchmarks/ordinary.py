"""GDP without networks: six classic kinds, transformed and solved; and many small disjunctions."""

import itertools
import time
from functools import partial

import gdp_models
import numpy as np
import pyomo.environ as pyo
import rivals
from pyomo.gdp import Disjunction

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import ROWS_AND_CUTS
from pyomo_nn.solvers.solve import solve_with

THEIRS, OURS = ["gdp.bigm", "gdp.hull"], "gdp.ideal_nonextended"
OTHERS = ["gdp.tight_bigm", "gdp.cayley"]
HAND_OVER = [f"{name} through Pyomo" for name in OTHERS]
UNAIDED = f"{OURS}, rows and cuts alone"
LINEAR = {gdp_models.job_shop: 7, gdp_models.strip_packing: 9, gdp_models.contracts: 8}
NONLINEAR = {
    gdp_models.constrained_layout: 4,
    gdp_models.process_network: 8,
    gdp_models.batch_sizing: 8,
}
BULK = ["gdp.bigm", *OTHERS, OURS]


def measure(build, method, solver, time_limit):
    model = build()
    started = time.monotonic()
    name = OURS if method == UNAIDED else method.split()[0]
    pyo.TransformationFactory(name).apply_to(model)
    if method in THEIRS or method in HAND_OVER:
        solved, objective, _ = rivals.solve_through_pyomo(model, solver, time_limit)
    else:
        without = ROWS_AND_CUTS if method == UNAIDED else frozenset()
        settings = Settings(time.monotonic() + time_limit, rivals.GAP, without=without)
        result, _ = solve_with(model, solver, settings)
        solved, objective = result.status == "optimal", result.objective
    return {"seconds": time.monotonic() - started, "solved": solved, "objective": objective}


def root_bound(build, method):
    model = pyo.TransformationFactory(method).create_using(build())
    return {"bound": pyomo_nn.relaxation_bound(model)}


def transform_many(count, method):
    """[−d ≤ f ≤ d] ∨ [f ≥ d] ∨ [f ≤ −d], each f over three variables."""
    widths = np.random.default_rng(0).uniform(1, 3, count).tolist()
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(count + 2), bounds=(-10, 10))

    def bands(_, i):
        f, d = x[i] - 2 * x[i + 1] + 0.5 * x[i + 2], widths[i]
        return [[-d <= f, f <= d], [f >= d], [f <= -d]]

    model.bands = Disjunction(range(count), rule=bands)
    started = time.monotonic()
    pyo.TransformationFactory(method).apply_to(model)
    return {"seconds": time.monotonic() - started}


def tasks(quick, time_limit):
    for method in BULK:
        yield (
            f"bulk|none|{method}|bands",
            partial(transform_many, 1000 if quick else 10_000, method),
        )
    for (kind, size), seed in itertools.product(
        (LINEAR | NONLINEAR).items(), range(1 if quick else 3)
    ):
        build, name = partial(kind, seed, size - quick), f"{kind.__name__.replace('_', ' ')}/{seed}"
        runs = [("scip", method) for method in [*THEIRS, UNAIDED, OURS, *OTHERS]]
        if kind in LINEAR:
            runs += [("highs", method) for method in [*THEIRS, UNAIDED, OURS, *HAND_OVER]]
        for solver, method in runs:
            task = partial(measure, build, method, solver, time_limit)
            yield f"ordinary|{solver}|{method}|{name}", task
        for method in ("gdp.bigm", OURS) if seed == 0 else ():
            yield f"root|scip|{method}|{name}", partial(root_bound, build, method)
