"""Times for proving the global optimum of tanh networks that were trained on a wavy function.

python examples/benchmarks/smooth.py [--time-limit 60] [--scip-alone]
"""

import argparse
import time
import warnings

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from sklearn.neural_network import MLPRegressor

import pyomo_nn
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import PLAIN
from pyomo_nn.solvers.solve import solve_with

TIDY = np.array([[-2.0, -2.0], [2.0, 2.0]]), 1.0
RAW = np.array([[1e5, 1e-4], [9e5, 5e-4]]), 1e6  # pascals and mole fractions, to watts


def trained(hidden, inputs=2):
    """The layers of a fit to sines on [-2, 2] for each input."""
    x = np.random.default_rng(0).uniform(-2, 2, (600, inputs))
    y = (np.sin(3 * x) * np.cos(2 * np.roll(x, 1, axis=1))).sum(axis=1) + 0.1 * x[:, 0]
    fit = MLPRegressor(hidden_layer_sizes=hidden, activation="tanh", solver="lbfgs", random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that it has not converged
        fit.set_params(max_iter=500).fit(x, y)
    kinds = ["tanh"] * len(hidden) + [None]
    return list(zip((w.T for w in fit.coefs_), fit.intercepts_, kinds, strict=True))


def model(layers, copies=1, units=TIDY, case=""):
    (lower, upper), watts = units
    size = layers[0][0].shape[1]
    lower, upper = np.resize(lower, size), np.resize(upper, size)
    before = (np.diag(4 / (upper - lower)), -2 - 4 * lower / (upper - lower), None)
    net = pyomo_nn.Network.from_layers([before, *layers, ([[watts]], [5 * watts], None)])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(copies), range(size), bounds=lambda _, k, j: (lower[j], upper[j]))
    if case == "disjuncts":
        m.y, m.mode = pyo.Var(bounds=(0, 10)), Disjunct([-1, 1])
        for sign, mode in m.mode.items():
            mode.nn = pyomo_nn.NetworkBlock(net, m.x[0, :])
            mode.gain = pyo.Constraint(expr=m.y == 5 + sign * (mode.nn.outputs[0] - 5))
        m.choice = Disjunction(expr=list(m.mode.values()))
        m.objective = pyo.Objective(expr=m.y, sense=pyo.maximize)
        return m
    m.nn = pyomo_nn.NetworkBlock(net, [list(m.x[k, :]) for k in range(copies)])
    total = sum(m.nn.outputs.values())
    if case == "budget":
        m.budget = pyo.Constraint(expr=sum(m.x.values()) == 0.3 * copies)
    if case == "circle":
        m.circle = pyo.Constraint(expr=sum(x**2 for x in m.x.values()) <= 0.2)
    if case == "squares":
        total = -((total - 5.5) ** 2) - 0.1 * sum((x - 1) ** 2 for x in m.x.values()) - 1
    m.objective = pyo.Objective(expr=total, sense=pyo.maximize)
    return m


def cases():
    layers = trained((16, 16))
    yield "2-6-6-1", model(trained((6, 6)))
    yield "2-16-16-1", model(layers)
    yield "  in raw units", model(layers, units=RAW)
    yield "  with a budget", model(layers, case="budget")
    yield "  3 copies, one budget", model(layers, copies=3, case="budget")
    yield "  inside a circle", model(layers, case="circle")
    yield "  a quadratic objective", model(layers, case="squares")
    yield "  in 2 disjuncts", model(layers, case="disjuncts")
    yield "  ReLUs in layer 2", model([layers[0], (*layers[1][:2], "relu"), layers[2]])
    yield "2-32-32-32-1", model(trained((32, 32, 32)))
    yield "4-16-16-1", model(trained((16, 16), inputs=4))
    yield "6-16-1", model(trained((16,), inputs=6))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--scip-alone", action="store_true", help="give SCIP the rows as they are")
    args = parser.parse_args()
    print(f"{'network':26}{'status':12}{'objective':>16}{'bound':>16}{'seconds':>9}{'CPU':>7}")
    for name, m in cases():
        started, cpu = time.monotonic(), time.process_time()
        pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
        if args.scip_alone:
            result = solve_with(
                m, "scip", Settings(time.monotonic() + args.time_limit, without=PLAIN)
            )[0]
        else:
            result = pyomo_nn.solve(m, time_limit=args.time_limit)
        value = np.nan if result.objective is None else result.objective
        print(
            f"{name:26}{result.status:12}{value:16.8g}{result.bound:16.8g}"
            f"{time.monotonic() - started:9.2f}{time.process_time() - cpu:7.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
