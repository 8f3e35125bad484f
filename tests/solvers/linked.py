"""Random models in which rows link several copies of networks and forests.

python -m tests.solvers.linked FIRST_SEED LAST_SEED    solves each in every way, and counts
"""

import math
import sys
import time
from collections import Counter
from functools import cache
from unittest import mock

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from sklearn.ensemble import GradientBoostingRegressor

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.solve import solve_with
from pyomo_nn.solvers.steps import block_hulls
from pyomo_nn.solvers.steps.block_hulls import BlockHulls
from pyomo_nn.solvers.subproblems import pricing
from tests.transformations.helpers import optimum, transformed

KINDS = [
    "equal",
    "unequal",
    "shared input",
    "equality",
    "binaries",
    "integers",
    "shared integer",
    "disjuncts",
    "series",
    "infeasible block",
    "infeasible link",
]
PREDICTORS = ["network", "forest", "both"]
TWISTS = ["none", "worst copy", "open slacks"]
COPIES, SIZE = 3, 6


def network(seed, origin, width, unit):
    """It is tidy in (x − origin) / width."""
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(5, SIZE))
    bias = -(w * (rng.random(w.shape) + origin / width)).sum(axis=1)
    layers = [
        (w / width, bias, "relu"),
        (rng.normal(size=(3, 5)), 0.3 * rng.normal(size=3), "relu"),
        (unit * rng.normal(size=(1, 3)), np.zeros(1), None),
    ]
    return pyomo_nn.Network.from_layers(layers)


@cache
def forest(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((80, SIZE))
    y = np.sin(4 * x @ rng.normal(size=SIZE) / 2) + x[:, 0] * x[:, 1]
    trees = GradientBoostingRegressor(n_estimators=3, learning_rate=1, max_depth=2, random_state=0)
    return pyomo_nn.load(trees.fit(x, y))


def linked(seed, ugly=False, count=COPIES):
    """One of the `KINDS`, over one of the `PREDICTORS`. Units change no optimum."""
    rng, units = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    kind, predictors = KINDS[seed % len(KINDS)], PREDICTORS[seed % len(PREDICTORS)]
    m, copies, inputs = pyo.ConcreteModel(), range(count), range(SIZE)
    width = 10 ** (units.uniform(-5, 7, SIZE) * ugly)
    origin, unit = width * units.uniform(-50, 50, SIZE) * ugly, 10 ** (units.uniform(-6, 7) * ugly)
    box = np.column_stack([origin, origin + width]).tolist()
    m.x = pyo.Var(copies, inputs, bounds=lambda _, k, j: box[j])
    x = [[m.x[0 if kind == "shared input" and j < 2 else k, j] for j in inputs] for k in copies]
    u = [[(x[k][j] - box[j][0]) / float(width[j]) for j in inputs] for k in copies]
    m.y, m.rows = pyo.Var(copies, bounds=(-40 * unit, 40 * unit)), pyo.ConstraintList()
    y = [m.y[k] / unit for k in copies]

    def predict(block, k):
        own = seed + 1000 * k * (kind == "unequal")
        if predictors == "forest" or (predictors == "both" and k == 0):
            block.predictor = pyomo_nn.NetworkBlock(forest(own), u[k])
            block.link = pyo.Constraint(expr=y[k] == block.predictor.outputs[0])
        else:
            block.predictor = pyomo_nn.NetworkBlock(network(own, origin, width, unit), x[k])
            block.link = pyo.Constraint(expr=m.y[k] == block.predictor.outputs[0])

    if kind == "disjuncts":
        m.side = Disjunct(copies, range(2))
        m.choice = Disjunction(copies, rule=lambda _, k: list(m.side[k, :]))
        m.rows.add(sum(m.side[k, 1].binary_indicator_var for k in copies) <= count - 1)
        idle = float(rng.normal() - 1)
        for k in copies:
            m.side[k, 0].row = pyo.Constraint(expr=y[k] == idle)
            predict(m.side[k, 1], k)
    else:
        m.part = pyo.Block(copies, rule=predict)

    cost, share = 0.2 * rng.normal(size=SIZE), rng.uniform(0.25, 0.75, SIZE)
    goal = sum(y) + sum(float(cost[j]) * u[k][j] for k in copies for j in inputs)
    for j in inputs:
        total, side = sum(u[k][j] for k in copies), float(count * share[j])
        m.rows.add(total == side if kind == "equality" else (side - 0.3, total, side + 0.3))
    if kind == "binaries":
        m.on = pyo.Var(copies, domain=pyo.Binary)
        m.rows.add(sum(m.on.values()) <= count - 1)
        for k in copies:
            m.rows.add(u[k][0] <= 0.3 + m.on[k])
            goal -= 0.1 * m.on[k]
    elif kind == "integers":
        m.count = pyo.Var(copies, domain=pyo.Integers, bounds=(0, 7))
        for k in copies:
            m.rows.add(7 * u[k][0] == m.count[k])
    elif kind == "shared integer":
        m.level = pyo.Var(domain=pyo.Integers, bounds=(0, 4))
        goal -= 0.2 * m.level
        for k in copies:
            m.rows.add(u[k][0] + u[k][1] <= 0.5 * m.level)
    elif kind == "series":
        m.rows.add(u[1][0] == 0.5 + 0.1 * y[0])
    elif kind == "infeasible block":
        m.rows.add(y[1] + u[1][0] >= float(rng.uniform(1, 5)))
    elif kind == "infeasible link":
        m.rows.add(y[0] - y[1] - y[2] >= float(rng.uniform(1, 6)))
    twist = TWISTS[seed // (len(KINDS) * len(PREDICTORS)) % len(TWISTS)]
    if twist == "worst copy":
        m.worst = pyo.Var()
        goal += 3 * m.worst - sum(y)
        for k in copies:
            m.rows.add(m.worst <= y[k])
    elif twist == "open slacks":
        m.over = pyo.Var(copies, domain=pyo.NonNegativeReals)
        m.rows.add(sum(m.over.values()) >= 0.2)
        for k in copies:
            m.rows.add(u[k][2] + u[k][3] <= 0.8 + m.over[k])
            goal -= 0.5 * m.over[k]
    m.goal = pyo.Objective(expr=goal, sense=pyo.maximize)
    return m


@cache
def expected(seed):
    """By gdp.bigm and SciPy, in tidy units. None if there is no solution."""
    return optimum(transformed(linked(seed), "gdp.bigm"))


WAYS = ["as usual", "cuts alone", "blind", "few nodes", "out of time"]


def solved(seed, solver="scip", ugly=False, way="as usual", threads=1):
    """But for the first way, the blocks know no solution, which would hide a false bound.

    "blind" has a cutoff just below the optimum, for the blocks to be reduced by.
    """
    best, without = expected(seed), {"short search"}
    without |= set() if way == "as usual" else {"first solution"}
    without |= {"pieces"} if way == "cuts alone" else set()
    cutoff = best - 0.01 if way == "blind" and best is not None else -math.inf
    settings = Settings(time.monotonic() + 60, threads=threads, cutoff=cutoff, without=without)
    completed = BlockHulls._completed if way == "as usual" else lambda *_: None
    nodes = 1 if way == "few nodes" else pricing._NODES_BY_NONZEROS
    share = 1e-4 * (1 + seed % 30) if way == "out of time" else block_hulls._SHARE
    with (
        mock.patch.multiple(block_hulls, _SHARE=share, _EASY=0),
        mock.patch.object(BlockHulls, "_completed", completed),
        mock.patch.object(pricing, "_NODES_BY_NONZEROS", nodes),
    ):
        model = transformed(linked(seed, ugly), "gdp.ideal_nonextended")
        return solve_with(model, solver, settings)[0]


def is_right(result, best):
    if best is None:
        return result.status == "infeasible"
    least = min(step.bound for step in result.steps)
    is_equal = result.status == "optimal" and np.isclose(result.objective, best, 1e-5, 2e-5)
    return is_equal and least >= best - 1e-4


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        for number, way in enumerate(WAYS):
            solver = ["scip", "highs", "cplex", "gurobi"][(seed + number) % 4]
            ugly, threads = (seed // 4 + number) % 2, 1 + (seed % 5 == 0)
            result = solved(seed, solver, ugly, way, threads)
            verdict = "right" if is_right(result, expected(seed)) else "wrong"
            counts[verdict] += 1
            counts["by blocks"] += any(step.name == BlockHulls.name for step in result.steps)
            if verdict != "right" or result.seconds > 3:
                case = KINDS[seed % len(KINDS)], PREDICTORS[seed % 3], solver, way, ugly
                print(verdict, seed, *case, result, expected(seed), flush=True)
    print(counts)
