"""The time and memory to build and transform a network, each in a process of its own."""

import itertools
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

import pyomo_nn


def random_layers(sizes):
    """ReLU layers in which every neuron is unstable over [-1, 1]."""
    random = np.random.default_rng(0)
    return [
        (
            random.normal(size=(outputs, inputs)) / np.sqrt(inputs),
            random.normal(size=outputs) / 10,
            "relu",
        )
        for inputs, outputs in itertools.pairwise(sizes)
    ]


def by_hand(model, layers):
    ((weights, biases, _),) = layers
    model.y = pyo.Var(
        range(len(biases)), bounds=lambda _, i: (0, abs(weights[i]).sum() + biases[i])
    )

    def neuron(model, i):
        f = pyo.quicksum(w * model.x[j] for j, w in enumerate(weights[i].tolist())) + float(
            biases[i]
        )
        return [[model.y[i] == f], [model.y[i] == 0, f <= 0]]

    model.neuron = Disjunction(range(len(biases)), rule=neuron)


def by_block(model, layers):
    net = pyomo_nn.Network.from_layers(layers)
    model.nn = pyomo_nn.NetworkBlock(net, inputs=model.x)


def build(sizes, name):
    layers, before = random_layers(sizes), peak_megabytes()
    started = time.monotonic()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(sizes[0]), bounds=(-1, 1))
    (by_hand if name in ("gdp.bigm", "gdp.hull") else by_block)(model, layers)
    pyo.TransformationFactory(name).apply_to(model)
    seconds, peak = time.monotonic() - started, peak_megabytes()
    weights = sum(weight.size for weight, _, _ in layers)
    return {"seconds": seconds, "peak_mb": peak, "added_mb": peak - before, "weights": weights}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def measure(sizes, name, repeats):
    """The run with the median time."""
    runs = []
    for _ in range(repeats):
        # A child of the small fork server, so that it does not inherit this process's peak.
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            runs.append(process.submit(build, sizes, name).result())
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def tasks(quick):
    width = 8 if quick else 128
    names = "gdp.bigm", "gdp.ideal_nonextended", "gdp.hull", "gdp.cayley"
    runs = [((784, width), name) for name in names]
    runs += [((784, 10 * width), name) for name in ("gdp.ideal_nonextended", "gdp.cayley")]
    runs += [] if quick else [((784, 500, 500, 500, 220), "gdp.ideal_nonextended")]
    for sizes, name in runs:
        repeats = (
            1 if quick or name == "gdp.hull" or (name == "gdp.cayley" and sizes[1] > width) else 3
        )
        yield f"build|{name}|{'-'.join(map(str, sizes))}", partial(measure, sizes, name, repeats)
