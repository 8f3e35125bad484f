import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_nn


def random_layers(sizes, seed):
    random = np.random.default_rng(seed)
    layers = [
        (random.normal(size=(b, a)) / np.sqrt(a), random.normal(size=b) / 4, "relu")
        for a, b in itertools.pairwise(sizes)
    ]
    return [*layers[:-1], (*layers[-1][:2], None)]


def network_model(sizes, seed=0, name="gdp.ideal_nonextended", sense=pyo.maximize, bounds="auto"):
    """sense of (output + 3) over [-1, 1], so that a lost constant shows."""
    net = pyomo_nn.Network.from_layers(random_layers(sizes, seed))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(sizes[0]), bounds=(-1, 1))
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x, bounds=bounds)
    model.objective = pyo.Objective(expr=model.nn.outputs[0] + 3, sense=sense)
    if name:
        pyo.TransformationFactory(name).apply_to(model)
    return model


def enumerated_optimum(sizes, seed=0, sense=pyo.maximize):
    """The same optimum by an LP for every activation pattern of one hidden layer."""
    (w, b, _), (v, c, _) = random_layers(sizes, seed)
    values = []
    for pattern in map(np.array, itertools.product([0, 1], repeat=len(b))):
        side, out = 1 - 2 * pattern, v[0] * pattern
        lp = linprog(int(sense) * out @ w, side[:, None] * w, -side * b, bounds=(-1, 1))
        if lp.status == 0:
            values.append(int(sense) * lp.fun + out @ b + c[0] + 3)
    return max(values) if sense == pyo.maximize else min(values)


@pytest.fixture
def model_of():
    return network_model


@pytest.fixture
def optimum_of():
    return enumerated_optimum


@pytest.fixture(params=["scip", "highs", "cplex", "gurobi"])
def solver(request):
    return request.param
