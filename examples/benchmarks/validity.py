"""What a validity domain costs: a model is maximised over its data's box, hull and clusters.

python examples/benchmarks/validity.py [--seeds 3]
"""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import argparse
import statistics
import time
import warnings

import numpy as np
import pyomo.environ as pyo
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pyomo_nn

TIME_LIMIT, CLUSTERS = 30, (0, 1, 4)
# Columns, rows, and the layers of a network or the number of boosted trees.
CASES = [(3, 2000, (32, 32)), (5, 2000, (32, 32)), (10, 1600, (16, 16)), (10, 1600, 50)]
CASES += [(10, 10_000, (16, 16))]


def fitted(columns, rows, size, seed):
    """Correlated columns in various units, and a model of a smooth function of them."""
    random = np.random.default_rng(seed)
    tidy = random.normal(size=(rows, columns)) @ random.normal(size=(columns, columns))
    a, b = random.normal(size=(2, columns)) / columns
    data = tidy * 10 ** random.uniform(-1, 2, columns)
    if isinstance(size, int):
        last = GradientBoostingRegressor(n_estimators=size, random_state=0)
    else:
        last = MLPRegressor(hidden_layer_sizes=size, max_iter=60, random_state=0)
    target = np.sin(tidy @ a) + np.tanh(tidy @ b) + 0.1 * random.normal(size=rows)
    return data, pyomo_nn.load(make_pipeline(StandardScaler(), last).fit(data, target))


def seconds(data, net, clusters):
    """To build the domain, and to solve. No clusters stands for the box alone."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(data.shape[1]), bounds=lambda _, j: (data[:, j].min(), data[:, j].max()))
    m.nn = pyomo_nn.NetworkBlock(net, m.x)
    m.goal = pyo.Objective(expr=m.nn.outputs[0], sense=pyo.maximize)
    started = time.perf_counter()
    if clusters:
        m.seen = pyomo_nn.validity_domain(data, m.x, clusters=clusters)
    built = time.perf_counter() - started
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    return built, pyomo_nn.solve(m, gap=1e-4, time_limit=TIME_LIMIT).seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore")
    print("| data | model | building, s | box, s | hull, s | four clusters, s |\n|" + " --- |" * 6)
    for columns, rows, size in CASES:
        models = [fitted(columns, rows, size, seed) for seed in seeds]
        runs = np.array([[seconds(*each, k) for each in models] for k in CLUSTERS])
        name = f"{size} trees" if isinstance(size, int) else "-".join(map(str, size))
        cells = [runs[..., 0].max(), *map(statistics.median, runs[..., 1])]
        print(
            f"| {rows:,} × {columns} | {name} |", *(f"{each:.2f} |" for each in cells), flush=True
        )
