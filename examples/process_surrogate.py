"""Plan a reactor over several periods, with a neural network in place of its kinetics.

The network is embedded once for each period. Its inputs are that period's feed and temperature,
and its output enters the inventory balance like any other variable.
"""

import numpy as np
import pyomo.environ as pyo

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


def fit_surrogate(neurons=12, attempts=300):
    """Draw the hidden layer at random, fit the output layer by least squares, and keep the best."""
    rng = np.random.default_rng(0)
    low, high = np.transpose([FEED, TEMPERATURE])
    samples = rng.uniform(low, high, (500, 2))
    flows, fits = reactor(*samples.T), []
    for _ in range(attempts):
        weight = rng.normal(size=(neurons, 2)) / (high - low)
        bias = -(weight * rng.uniform(low, high, (neurons, 2))).sum(axis=1)
        features = np.c_[np.maximum(samples @ weight.T + bias, 0), np.ones(len(samples))]
        last = np.linalg.lstsq(features, flows, rcond=None)[0]
        layers = [(weight, bias, "relu"), ([last[:-1]], last[-1:], None)]
        fits.append((np.std(features @ last - flows), layers))
    return pyomo_nn.Network.from_layers(min(fits, key=lambda fit: fit[0])[1])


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
