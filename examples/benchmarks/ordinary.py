"""GDP without networks: job shop and strip packing, transformed and solved on the defaults."""

import itertools
import time
from functools import partial

import numpy as np
import pyomo.environ as pyo
import rivals
from pyomo.gdp import Disjunction

import pyomo_nn

METHODS = "gdp.bigm", "gdp.hull", "gdp.ideal_nonextended"


def job_shop(seed, jobs, machines=5):
    random = np.random.default_rng(seed)
    duration = random.integers(1, 20, (jobs, machines)).tolist()
    horizon = sum(map(sum, duration))
    model = pyo.ConcreteModel()
    model.start = start = pyo.Var(range(jobs), range(machines), bounds=(0, horizon))
    model.makespan = pyo.Var(bounds=(0, horizon))
    model.order = pyo.ConstraintList()
    for job in range(jobs):
        route = random.permutation(machines).tolist()
        following = [start[job, machine] for machine in route[1:]] + [model.makespan]
        for machine, later in zip(route, following, strict=True):
            model.order.add(start[job, machine] + duration[job][machine] <= later)

    def one_at_a_time(_, a, b, m):
        return [[start[i, m] + duration[i][m] <= start[j, m]] for i, j in ((a, b), (b, a))]

    pairs = [(a, b, m) for a, b in itertools.combinations(range(jobs), 2) for m in range(machines)]
    model.no_overlap = Disjunction(pairs, rule=one_at_a_time)
    model.objective = pyo.Objective(expr=model.makespan)
    return model


def strip_packing(seed, count, width=10):
    lengths, heights = np.random.default_rng(seed).integers(2, 8, (2, count)).tolist()
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(count), bounds=lambda _, i: (0, sum(lengths) - lengths[i]))
    model.y = y = pyo.Var(range(count), bounds=lambda _, i: (0, width - heights[i]))
    model.length = pyo.Var(bounds=(0, sum(lengths)))
    model.inside = pyo.Constraint(range(count), rule=lambda m, i: x[i] + lengths[i] <= m.length)

    def apart(_, a, b):
        sides = itertools.product(((x, lengths), (y, heights)), ((a, b), (b, a)))
        return [[place[i] + size[i] <= place[j]] for (place, size), (i, j) in sides]

    model.no_overlap = Disjunction(list(itertools.combinations(range(count), 2)), rule=apart)
    model.objective = pyo.Objective(expr=model.length)
    return model


def measure(build, method, solver, time_limit):
    model = build()
    started = time.monotonic()
    pyo.TransformationFactory(method).apply_to(model)
    if method == "gdp.ideal_nonextended":
        result = pyomo_nn.solve(model, solver, time_limit=time_limit, gap=rivals.GAP)
        solved, objective = result.status == "optimal", result.objective
    else:
        solved, objective, _ = rivals.solve_through_pyomo(model, solver, time_limit)
    return {"seconds": time.monotonic() - started, "solved": solved, "objective": objective}


def tasks(quick, time_limit):
    kinds = (job_shop, 5 if quick else 6), (strip_packing, 6 if quick else 8)
    for (kind, size), seed in itertools.product(kinds, range(1 if quick else 3)):
        for solver, method in itertools.product(("scip", "highs"), METHODS):
            task = partial(measure, partial(kind, seed, size), method, solver, time_limit)
            yield f"ordinary|{solver}|{method}|{kind.__name__.replace('_', ' ')}/{seed}", task
