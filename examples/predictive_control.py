"""Predictive control of two tanks in series, with a network in place of their dynamics.

The model is built and transformed once. In each step only Params change, and `solve` formulates
again what they touch: the first of the five copies of the network.
"""

import warnings

import numpy as np
import pyomo.environ as pyo
from sklearn.neural_network import MLPRegressor

import pyomo_nn

HORIZON, TANKS = 5, range(2)
FULL, COST_OF_PUMPING = 4, 0.02


def plant(levels, pump):
    """The levels a step later. The pump fills the upper tank, which drains into the lower one."""
    upper, lower = 0.5 * np.sqrt(levels)
    return np.clip(levels + np.array([pump - upper, upper - lower]), 0, FULL)


def fit_network(neurons=8):
    samples = np.random.default_rng(0).uniform(0, [FULL, FULL, 1], (500, 3))
    later = [plant(sample[:2], sample[2]) for sample in samples]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It need not converge to the last digit.
        model = MLPRegressor(hidden_layer_sizes=neurons, solver="lbfgs", random_state=0).fit(
            samples, later
        )
    return pyomo_nn.load(model)


def add_network(block, net, inputs):
    block.nn = pyomo_nn.NetworkBlock(net, inputs)
    return block.nn.outputs


def build_model(net=None, embed=add_network, levels=(1, 1)):
    net, m = net or fit_network(), pyo.ConcreteModel()
    m.now = pyo.Param(TANKS, initialize=dict(enumerate(levels)), mutable=True)
    m.wanted = pyo.Param(initialize=2, mutable=True)
    m.steps = pyo.RangeSet(0, HORIZON - 1)
    m.pump = pyo.Var(m.steps, bounds=(0, 1))
    m.level = pyo.Var(m.steps, TANKS, bounds=(0, FULL))  # after each step
    m.miss = pyo.Var(m.steps, within=pyo.NonNegativeReals)

    @m.Block(m.steps)
    def step(block, t):
        before = [m.level[t - 1, i] if t else m.now[i] for i in TANKS]
        after = embed(block, net, [*before, m.pump[t]])
        block.dynamics = pyo.Constraint(TANKS, rule=lambda _, i: m.level[t, i] == after[i])
        block.above = pyo.Constraint(expr=m.level[t, 1] - m.wanted <= m.miss[t])
        block.below = pyo.Constraint(expr=m.wanted - m.level[t, 1] <= m.miss[t])

    m.cost = pyo.Objective(expr=sum(m.miss[t] + COST_OF_PUMPING * m.pump[t] for t in m.steps))
    return m


def wanted_at(step):
    return (2, 1, 2.5)[step // 10 % 3]


if __name__ == "__main__":
    m, levels = build_model(), np.ones(2)
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    print("step  wanted  level  pump")
    for step in range(20):
        m.now.store_values(dict(enumerate(levels.tolist())))
        m.wanted.value = wanted_at(step)
        pyomo_nn.solve(m)
        print(f"{step:4}  {m.wanted.value:6.2f}  {levels[1]:5.2f}  {m.pump[0].value:4.2f}")
        levels = plant(levels, m.pump[0].value)
