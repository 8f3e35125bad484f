"""A dual is what the optimum gains when the user's own row gives way, by solving again."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from sklearn.tree import DecisionTreeRegressor

import pyomo_nn
from tests.transformations.helpers import NAMES, transformed

STEP = 1e-2


def plant(kind, capacity=12, loss=1, top=9, unit=1.0):
    m = pyo.ConcreteModel()
    m.feed, m.product = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
    m.heat = pyo.Var(bounds=(0, top))
    m.capacity = pyo.Constraint(expr=m.feed <= capacity * unit)
    feed = m.feed / unit
    made = 1.2 * feed - (0.01 * feed**2 if kind == "nonlinear" else 0)
    m.route = Disjunction(expr=[[m.product == 0.2 * feed], [m.product - made <= -loss]])
    gain = 0.5 * m.heat
    if kind == "network":  # Its output is at the bound that the block has derived.
        m.relu = pyomo_nn.relu(2 * m.heat - 3)
        gain += m.relu.outputs[0]
    elif kind == "trees":
        tree = DecisionTreeRegressor().fit([[1], [5]], [0, 1])
        m.trees = pyomo_nn.NetworkBlock(pyomo_nn.load(tree), [m.heat])
        gain += m.trees.outputs[0]
    m.profit = pyo.Objective(expr=4 * m.product - 0.1 * feed + gain, sense=pyo.maximize)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "network", "trees"])
@pytest.mark.parametrize("name", NAMES)
def test_the_users_rows_and_bounds_take_the_price(kind, name):
    unit = 10.0 ** np.random.default_rng([len(kind), len(name)]).integers(-5, 6)

    def slope(key, at):
        models = (transformed(plant(kind, **{key: at + s * STEP}), name) for s in (-1, 1))
        below, above = (pyomo_nn.solve(model, gap=1e-9).objective for model in models)
        return pytest.approx((above - below) / (2 * STEP), rel=2e-3)

    m = transformed(plant(kind, unit=unit), name)
    pyo.SolverFactory("gdp.branch_and_cut").solve(m)
    off, on = (next(iter(side.constraint.values())) for side in m.route.disjuncts)
    assert m.dual[m.capacity] * unit == slope("capacity", 12)
    assert -m.dual[on] == slope("loss", 1) and m.dual[off] == 0
    assert m.rc[m.heat] == slope("top", 9)


def test_with_relaxed_indicators_the_written_rows_take_it():
    m = transformed(plant("linear"), "gdp.tight_bigm")
    m.floor = pyo.Constraint(expr=m.route.disjuncts[1].binary_indicator_var <= 0.5)
    for side in m.route.disjuncts:
        side.binary_indicator_var.domain = pyo.UnitInterval
    pyo.SolverFactory("gdp.branch_and_cut").solve(m)
    best, m.floor = m.profit(), m.floor.body <= 0.5 + STEP
    assert m.dual[m.floor] == pytest.approx((pyomo_nn.solve(m).objective - best) / STEP)
