"""Plan a reactor over several periods, with a neural network in place of its kinetics.

The network is embedded once for each period. Its inputs are that period's feed and temperature,
and its output enters the inventory balance like any other variable. It needs scikit-learn.

To try other transformations on it: pyomo-nn compare process_surrogate.py --time-limit 20
"""

import numpy as np
import pyomo.environ as pyo
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_nn

FEED, TEMPERATURE = (2.0, 10.0), (320.0, 380.0)  # t/h, K
DEMAND = [2.0, 2.5, 4.5, 3.0]  # t/h
HEAT_PRICE = [0.02, 0.09, 0.12, 0.04]  # for each K above the lowest temperature
FEED_PRICE, STORAGE_PRICE, MAX_RAMP = 1.0, 0.15, 25.0


def reactor(feed, temperature):
    """The flow of B from a stirred tank with A → B → C. Too much heat turns B into waste."""
    residence = 8 / feed
    first = 2.0 * np.exp(6000 * (1 / 350 - 1 / temperature)) * residence
    second = 0.1 * np.exp(9000 * (1 / 350 - 1 / temperature)) * residence
    return feed * first / ((1 + first) * (1 + second))


def fit_surrogate():
    """Train two hidden layers with scikit-learn, on simulated runs in the plant's own units."""
    low, high = np.transpose([FEED, TEMPERATURE])
    runs = np.random.default_rng(0).uniform(low, high, (1000, 2))
    perceptron = MLPRegressor(
        hidden_layer_sizes=(16, 16), solver="lbfgs", max_iter=3000, tol=1e-3, random_state=0
    )
    return pyomo_nn.load(make_pipeline(StandardScaler(), perceptron).fit(runs, reactor(*runs.T)))


def build_model(surrogate):
    m = pyo.ConcreteModel()
    m.periods = pyo.RangeSet(0, len(DEMAND) - 1)
    m.feed = pyo.Var(m.periods, bounds=FEED)
    m.temperature = pyo.Var(m.periods, bounds=TEMPERATURE)
    m.stock = pyo.Var(m.periods, bounds=(0, 2))

    @m.Block(m.periods)
    def plant(b, t):
        b.reactor = pyomo_nn.NetworkBlock(surrogate, inputs=[m.feed[t], m.temperature[t]])
        opening = m.stock[t - 1] if t else 0
        b.balance = pyo.Constraint(expr=m.stock[t] == opening + b.reactor.outputs[0] - DEMAND[t])
        if t:
            change = m.temperature[t] - m.temperature[t - 1]
            b.ramp = pyo.Constraint(expr=(-MAX_RAMP, change, MAX_RAMP))

    m.cost = pyo.Objective(
        expr=sum(
            FEED_PRICE * m.feed[t]
            + HEAT_PRICE[t] * (m.temperature[t] - TEMPERATURE[0])
            + STORAGE_PRICE * m.stock[t]
            for t in m.periods
        )
    )
    return m


if __name__ == "__main__":
    m = build_model(fit_surrogate())
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    result = pyomo_nn.solve(m, time_limit=60)

    print(f"{result.status}: cost {result.objective:.2f}")
    print("period   feed  temperature  stock  predicted  simulated")
    for t in m.periods:
        feed, temperature = m.feed[t].value, m.temperature[t].value
        print(
            f"{t:6} {feed:6.2f} {temperature:12.1f} {m.stock[t].value:6.2f} "
            f"{m.plant[t].reactor.outputs[0].value:10.2f} {reactor(feed, temperature):10.2f}"
        )
    print(f"largest residual: {max(m.plant[t].reactor.residual() for t in m.periods):.1e}")
