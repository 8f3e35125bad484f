"""Random models with small networks of few inputs in them, as users write those.

python -m tests.solvers.surrogates FIRST_SEED LAST_SEED    solves each, and counts
"""

import sys
from collections import Counter
from functools import partial

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse

import pyomo_nn
from pyomo_nn.network.graph import INPUT, add_layer, new_graph
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier, Smooth
from tests.transformations.helpers import optimum, transformed

KINDS = [
    "budget",
    "chain",
    "shared",
    "tie",
    "target",
    "infeasible",
    "hidden row",
    "hidden bound",
    "indicator",
    "one-hot",
    "integer",
    "disjuncts",
    "nested",
    "composed",
    "many inputs",
    "fixed",
]


def network(rng, origin, width, unit, outputs=1, curve=None):
    """Every type of layer, and a skip connection. It is tidy in (x − origin) / width."""
    size, graph = len(origin), new_graph(len(origin))

    def affine(name, weight, bias, *sources):
        return add_layer(graph, name, Affine(sparse.csr_array(weight), bias), *sources)

    w = 2 * rng.normal(size=(7, size))
    first = affine(
        "f1", w / width, -(w * (rng.random(w.shape) + origin / width)).sum(axis=1), INPUT
    )
    first = add_layer(graph, "relu", Rectifier(rng.choice([0, 0, 0.1, -1], 7)), first)
    w = rng.normal(size=(6, 7))
    second = affine("f2", w, -0.4 * w.sum(axis=1), first)
    kinds = [
        Rectifier(np.zeros(6)),
        Clip(np.full(6, -0.5), np.full(6, 0.5)),
        Maximum(np.array([[0, 1, 2], [3, 4, 5], [1, 3, 3]])),
    ]
    layer = kinds[rng.integers(3)]
    layer = layer if curve is None else Smooth(curve, 6)
    second = add_layer(graph, "second", layer, second)
    w = rng.normal(size=(outputs, layer.size + 7)) * np.repeat([1, 0.2], [layer.size, 7])
    affine("out", unit * w, np.zeros(outputs), second, first)
    return pyomo_nn.Network(graph)


def surrogate(seed, ugly=False, curve=None):
    """A few networks under one of the `KINDS` of side constraint. Units change no optimum."""
    rng, kind, m = np.random.default_rng(seed), KINDS[seed % len(KINDS)], pyo.ConcreteModel()
    made = partial(network, curve=curve)
    units = np.random.default_rng([seed, 1])
    size = {"one-hot": 4, "many inputs": 7, "composed": 2}.get(kind, int(rng.integers(1, 4)))
    discrete = np.arange(size) < {"one-hot": 3, "integer": 1}.get(kind, 0)
    width = np.where(
        discrete, 3 if kind == "integer" else 1, 10 ** (units.uniform(-6, 9, size) * ugly)
    )
    origin, unit = (
        width * units.uniform(-100, 100, size) * ugly * ~discrete,
        10 ** (units.uniform(-7, 8) * ugly),
    )
    m.x = pyo.Var(
        range(2),
        range(size),
        bounds=lambda _, k, j: (float(origin[j]), float(origin[j] + width[j])),
        domain=lambda _, k, j: pyo.Integers if discrete[j] else pyo.Reals,
    )
    u = [[(m.x[k, j] - float(origin[j])) / float(width[j]) for j in range(size)] for k in range(2)]
    nets = [made(rng, origin, width, unit, outputs=2) for _ in range(2)]
    nets[1] = nets[0] if kind in ("tie", "chain") else nets[1]
    m.rows, cost = pyo.ConstraintList(), rng.normal(size=(2, size))
    goal = sum(float(0.3 * cost[k, j]) * u[k][j] for k in range(2) for j in range(size))
    sample = [net(origin + width * np.where(discrete, 0, 0.5)) / unit for net in nets]

    if kind in ("disjuncts", "nested"):
        m.y = pyo.Var(bounds=(-60, 60))
        m.unit = Disjunct(range(3))
        for k, side in m.unit.items():
            if k == 2 and kind == "nested":
                side.inner = Disjunct(range(2))
                side.inner[1].row = pyo.Constraint(expr=m.y == float(sample[0][0]))
                side.choice, side = Disjunction(expr=list(side.inner.values())), side.inner[0]
            side.nn = pyomo_nn.NetworkBlock(made(rng, origin, width, unit, 2), list(m.x[0, :]))
            side.row = pyo.Constraint(expr=m.y == side.nn.outputs[0] / unit + float(rng.normal()))
            side.limit = pyo.Constraint(expr=side.nn.outputs[1] <= float(unit * rng.normal()))
        m.choice = Disjunction(expr=list(m.unit.values()))
        m.goal = pyo.Objective(expr=m.y + goal)
        return m

    one_hot = [[0, 1, 2]] if kind == "one-hot" else None
    m.a = pyomo_nn.NetworkBlock(nets[0], list(m.x[0, :]), one_hot=one_hot)
    if kind == "composed":
        nets[1] = made(rng, unit * (sample[0] - 2), np.full(2, 4 * unit), unit, 2)
    inputs = {"shared": list(m.x[0, :]), "composed": m.a.outputs}.get(kind, list(m.x[1, :]))
    m.b = pyomo_nn.NetworkBlock(nets[1], inputs, one_hot=one_hot)
    y = [[output / unit for output in block.outputs.values()] for block in (m.a, m.b)]
    neuron = next(iter(m.a.relu.on))
    if kind == "chain":
        m.rows.add(u[1][0] == 0.5 + 0.3 * (y[0][1] - float(sample[0][1])))
    elif kind == "target":
        m.rows.add(y[0][1] + y[1][1] == float(sample[0][1] + sample[1][1] + rng.normal()))
    elif kind == "infeasible":
        m.rows.add(y[0][1] - y[1][0] >= float(sample[0][1] - sample[1][0] + 5 * rng.random()))
    elif kind == "hidden row":
        m.rows.add(m.a.relu.y[neuron] + u[1][0] == 0.4)
    elif kind == "hidden bound":
        for hidden in list(m.a.relu.y.values())[:3]:
            hidden.setub(hidden.lb + 0.3 * (hidden.ub - hidden.lb))
    elif kind == "indicator":
        m.rows.add(m.a.relu.on[neuron].binary_indicator_var <= u[1][0])
    elif kind == "fixed":
        m.a.outputs[1].fix(float(unit * sample[0][1]))
        m.x[1, 0].fix(float(origin[0] + 0.3 * width[0]))
    elif kind != "tie":
        m.rows.add(sum(u[0]) + sum(u[1]) <= 0.8 * size + discrete.any())
        m.rows.add(y[1][1] <= float(sample[1][1] + 0.5))
    total = y[0][0] + y[1][0] + (0 if kind == "tie" else goal)
    m.goal = pyo.Objective(expr=total, sense=int(rng.choice([-1, 1])))
    return m


def expected(seed):
    """By gdp.bigm and SciPy, in tidy units. None if there is no solution."""
    return optimum(transformed(surrogate(seed), "gdp.bigm"))


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        best = expected(seed)
        for number, solver in enumerate(["scip", "highs", "cplex", "gurobi"]):
            names = ["gdp.ideal_nonextended"] * 2 + ["gdp.sharp", "gdp.cayley", "gdp.tight_bigm"]
            name, ugly = names[(seed + number) % 5], (seed // len(KINDS) + number) % 2
            name = "gdp.sharp" if name == "gdp.cayley" and number > 1 else name  # over the licences
            model = transformed(surrogate(seed, ugly), name)
            result = pyomo_nn.solve(model, solver, time_limit=30)
            ends = [np.inf if x is None else x for x in (result.objective, best)]
            verdict = "right" if np.isclose(*ends, 1e-5, 2e-5) else "wrong"
            verdict = verdict if result.status in ("optimal", "infeasible") else "no answer"
            counts[verdict] += 1
            if verdict != "right" or result.seconds > 3:
                print(verdict, seed, KINDS[seed % len(KINDS)], name, solver, ugly, result, best)
    print(counts)
