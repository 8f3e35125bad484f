"""Inputs whose bounds the model implies, and networks that need none."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction, GDP_Error

import pyomo_nn
from pyomo_nn import Network, NetworkBlock
from pyomo_nn.expressions.linear import bounds_of
from tests.transformations.helpers import optimum, transformed


def spending(unit=1.0):
    m = pyo.ConcreteModel()
    m.budget = pyo.Param(initialize=2 * unit, mutable=True)
    m.spend = pyo.Var(range(2), within=pyo.NonNegativeReals)
    m.limit = pyo.Constraint(expr=m.spend[0] + m.spend[1] <= m.budget)
    return m


@pytest.mark.parametrize("unit", [1, 3e5, 2e-4])
def test_implied_bounds_are_enough_and_are_followed(unit):
    m = spending(unit)
    net = Network.from_layers([(np.eye(2) / unit, [-1, -3], "relu"), ([[1, 5]], [0], None)])
    m.nn = NetworkBlock(net, m.spend)
    m.gain = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert optimum(transformed(m, "gdp.bigm")) == pytest.approx(1)
    pyo.TransformationFactory("gdp.sharp").apply_to(m)
    m.budget = 6 * unit
    assert pyomo_nn.solve(m).objective == pytest.approx(15) and m.spend[0].ub is None
    m.limit.deactivate()
    with pytest.raises(GDP_Error, match=r"spend\[0\] has no upper bound"):
        pyomo_nn.solve(m)


def test_two_networks_do_not_keep_each_others_bounds_alive():
    m = spending()
    m.a = pyomo_nn.relu(m.spend[0] - 1)
    m.b = pyomo_nn.relu(m.spend[0] - 0.5)
    m.gain = pyo.Objective(expr=m.a.outputs[0] + m.b.outputs[0], sense=pyo.maximize)
    pyo.TransformationFactory("gdp.sharp").apply_to(m)
    m.budget = 5
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(8.5)


def test_a_disjunction_may_give_the_bounds():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.mode = Disjunction(expr=[[m.x == -1], [m.x == 2]])
    m.nn = pyomo_nn.relu(m.x)
    m.gain = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    pyo.TransformationFactory("gdp.sharp").apply_to(m)
    assert pyomo_nn.refresh(m) == {} and optimum(m) == pytest.approx(2)
    m.mode.set_value([[m.x == 7]])
    assert pyomo_nn.solve(m, "highs").objective == pytest.approx(7)


def test_a_linear_model_needs_none():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3))
    m.nn = NetworkBlock(Network.from_layers([([[1, 2, 0]], [3], None)]), m.x)
    m.gain = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    assert pyomo_nn.solve(m).status == "unbounded"
    m.limit = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 1e7)
    assert pyomo_nn.solve(m).objective == pytest.approx(1e7 + 3) and m.nn.residual() < 1e-6


@pytest.mark.parametrize("curve", ["tanh", "sigmoid", "softplus", "elu", "silu", "gelu"])
def test_a_smooth_network_needs_none(curve):
    net = Network.from_layers([([[1], [-2]], [0.5, 0], curve), ([[1, -0.3]], [0], None)])
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.nn = NetworkBlock(net, [m.x])
    far = net(np.array([[-1e6], [-3], [0], [3], [1e6]]))
    lower, upper = bounds_of(m.nn.outputs[0])
    assert lower <= far.min() and far.max() <= upper
    m.window = pyo.Constraint(expr=(-2, m.x, 3))
    m.gain = pyo.Objective(expr=m.nn.outputs[0] - m.x / 5, sense=pyo.maximize)
    grid = np.linspace(-2, 3, 2001)
    best = (net(grid[:, None])[:, 0] - grid / 5).max()
    result = pyomo_nn.solve(m, gap=1e-4, target=best - 1e-4)
    assert result.objective == pytest.approx(best, abs=1e-3) and result.bound >= best - 1e-3


def test_a_relu_needs_bounds_only_on_what_it_reads():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.nn = NetworkBlock(Network.from_layers([([[1]], [0], "tanh"), ([[2]], [-1], "relu")]), [m.x])
    assert m.nn.outputs[0].bounds == pytest.approx((0, 1))
    with pytest.raises(ValueError, match="x has no lower bound, and the model implies none"):
        pyomo_nn.relu(m.x)
