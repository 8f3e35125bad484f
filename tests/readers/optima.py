"""A model's optimum against a grid, its bounds against sampling, and its answer against itself."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_nn
from pyomo_nn.network.as_relus import as_relus, has_numeric_form

# The lower corner and the widths of a box.
TIDY, UGLY = np.array([[1.0, 1], [4, 4]]), np.array([[300, 2e5], [1e-2, 8e5]])


def data(box, count=30, seed=0):
    u = np.random.default_rng(seed).random((count, 2))
    return box[0] + box[1] * u, 3 + np.sin(5 * u[:, 0] - 2 * u[:, 1]) + np.cos(5 * u.prod(axis=1))


def block_on(net, box, within=pyo.Reals):
    m, (lower, width) = pyo.ConcreteModel(), box.tolist()
    bounds = {j: (lower[j], lower[j] + width[j]) for j in range(len(lower))}
    m.x = pyo.Var(list(bounds), bounds=bounds, within=within)
    m.nn = pyomo_nn.NetworkBlock(net, inputs=m.x)
    return m


def assert_optimum(net, predict, box, steps=41, within=pyo.Reals, solver="scip"):
    """A price on each input presses the answer against thresholds. The last output counts."""
    size, m = box.shape[1], block_on(net, box, within)
    shares = np.array(list(itertools.product(np.linspace(0, 1, steps), repeat=size)))
    grid, bounds = box[0] + box[1] * shares, m.nn._embedding.bounds
    for name, values in net._values(grid).items():
        assert ((bounds[name].lower <= values) & (values <= bounds[name].upper)).all(), name

    def last(rows):
        return np.reshape(predict(rows), (len(rows), -1))[:, -1].astype(float)

    heights = last(grid)
    spread, prices = np.ptp(heights), np.resize([0.2, -0.3], size)
    if has_numeric_form(net, bounds):
        assert abs(as_relus(net, bounds)(grid) - net(grid)).max() < 1e-7 * spread
    output = m.nn.outputs[net.output_size - 1]
    cost = sum(prices[j] * (m.x[j] - box[0, j]) / box[1, j] for j in m.x)
    m.goal = pyo.Objective(expr=output - spread * cost, sense=pyo.maximize)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    result = pyomo_nn.solve(m, solver=solver, gap=1e-5, threads=1)
    assert result.status == "optimal"
    best = (heights - spread * shares @ prices).max()
    assert result.objective >= best - 1e-4 * spread - 1e-5 * abs(best)
    at_answer = last(np.array([[x.value for x in m.x.values()]]))[0]
    assert output.value == pytest.approx(at_answer, abs=1e-4 * spread)
