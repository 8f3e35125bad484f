"""Store what a release stores, for later releases to open. Run it with that release installed:

python tests/released/store.py FOLDER CHECKOUT
"""

import gzip
import json
import os
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import onnx
import pyomo.environ as pyo
from onnx import helper, numpy_helper
from pyomo.gdp import Disjunct, Disjunction

import pyomo_nn

NAMES = ["gdp.tight_bigm", "gdp.sharp", "gdp.ideal_nonextended", "gdp.cayley"]
PROPERTY = """(declare-const X_0 Real) (declare-const X_1 Real) (declare-const Y_0 Real)
(assert (and (>= X_0 0) (<= X_0 1) (>= X_1 0) (<= X_1 1))) (assert (>= Y_0 {}))
"""


def network():
    return pyomo_nn.Network.from_layers(
        [
            ([[1, -1, 0.5, 0], [2, 1, 0, -1], [-1, 1, 1, 0]], [0.25, -0.5, -0.25], "relu"),
            ([[1, -1, 1], [-1, 0.5, 2]], [0.5, -1], "hard_tanh"),
            ([[2, -1], [1, 1]], [0, 0.5], None),
        ]
    )


def model():
    """One of each thing that a transformation leaves on a model."""
    m = pyo.ConcreteModel()
    m.x, m.pick = pyo.Var(range(2), bounds=(-1, 1)), pyo.Var(range(2), domain=pyo.Binary)
    m.nn = pyomo_nn.NetworkBlock(network(), inputs=[m.x, m.pick], one_hot=[m.pick])
    m.tariff = pyomo_nn.maximum(0, m.x[0] + m.x[1], 2 * m.x[1] - 0.5)
    m.limit, m.spare = pyo.Param(mutable=True, initialize=-0.5), pyo.Var()
    m.define = pyo.Constraint(expr=m.spare == m.x[0] - m.x[1])
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row = pyo.Constraint(expr=m.spare <= m.limit)
    m.high.row = pyo.Constraint(expr=m.spare >= 1)
    m.high.inner = Disjunction(expr=[[m.x[0] <= 0.25], [m.x[0] >= 0.9]])
    m.side = Disjunction(expr=[m.low, m.high])
    m.either = Disjunction(expr=[[m.x[1] >= 0.5], [m.x[0] >= 0]], xor=False)
    m.goal = pyo.Objective(
        expr=m.nn.outputs[0] - 0.3 * m.tariff.outputs[0] + 0.1 * m.x[1], sense=-1
    )
    return m


def fitted():
    """Models of the frameworks, each with the rows that it was fitted on."""
    import pandas as pd
    from lightgbm import LGBMRegressor
    from sklearn.compose import make_column_transformer
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.neural_network import MLPRegressor
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(-4, 5, (200, 2)) / 4, columns=["feed", "heat"])
    gain = np.sin(3 * table.feed) + table.heat**2 + 2 * (table.feed == 0)
    kinds = table.assign(kind=rng.choice(["a", "b", "c"], 200))
    columns = make_column_transformer((OneHotEncoder(), ["kind"]), remainder=StandardScaler())
    light = {"n_estimators": 3, "num_leaves": 5, "learning_rate": 0.5, "verbose": -1}
    models = {
        "trees": make_pipeline(columns, GradientBoostingRegressor(n_estimators=4, random_state=0)),
        "zero_as_missing": LGBMRegressor(**light, zero_as_missing=True),
        "linear_trees": LGBMRegressor(**light, linear_tree=True),
        "smooth": MLPRegressor(
            hidden_layer_sizes=(5,), activation="tanh", solver="lbfgs", random_state=0
        ),
        "relu": MLPRegressor(hidden_layer_sizes=(5,), solver="lbfgs", random_state=0),
    }
    rows = dict.fromkeys(models, table) | {"trees": kinds}
    return {name: (each.fit(rows[name], gain), rows[name]) for name, each in models.items()}


def model_around(net, periods):
    """The network once, or a table with a row for each of several periods."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(periods), ["feed", "heat"], bounds=(-1, 1))
    rows = [{"feed": m.x[t, "feed"], "heat": m.x[t, "heat"]} for t in range(periods)]
    if net.categories:
        m.kind = pyo.Var(net.categories["kind"], within=pyo.Binary)
        rows = [row | {"kind": m.kind} for row in rows]
    m.nn = pyomo_nn.NetworkBlock(net, inputs=rows if periods > 1 else rows[0])
    m.goal = pyo.Objective(expr=sum(m.nn.outputs.values()), sense=pyo.maximize)
    return m


def store_fitted():
    """With the frameworks' own predictions, and the optima that the release found."""
    known = {}
    for name, (estimator, rows) in fitted().items():
        net = pyomo_nn.load(estimator)
        things, optima = {"network": net, "table": model_around(net, 2)}, {}
        things["model"] = model_around(net, 1)
        for method in ("gdp.ideal_nonextended", "gdp.cayley"):
            things[method] = pyo.TransformationFactory(method).create_using(things["table"])
            optima[method] = pyomo_nn.solve(things[method].clone()).objective
        store(name, things)
        known[name] = {
            "rows": rows[:40].to_dict("list"),
            "predicted": estimator.predict(rows[:40]).tolist(),
            "optima": optima,
        }
    Path("fitted.json").write_text(json.dumps(known))


def store(name, thing):
    Path(f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(thing), mtime=0))


def store_pickles():
    things = {"network": network(), "model": model()}
    for name in NAMES:
        things[name] = pyo.TransformationFactory(name).create_using(model())
    done = things["gdp.sharp"].clone()
    things["answers"] = [
        pyomo_nn.solve(done),
        pyomo_nn.report(done),
        pyomo_nn.verify(network(), x=[0, 0, 1, 0], label=0, radius=0.5),
        pyomo_nn.compare(model(), ["gdp.cayley"]),
    ]
    for name, thing in things.items():
        store(name, thing)


def store_results():
    nodes = [
        helper.make_node("Gemm", ["x", "w", "b"], ["f"]),
        helper.make_node("Relu", ["f"], ["y"]),
    ]
    x, y = (
        helper.make_tensor_value_info(name, 1, [1, size]) for name, size in [("x", 2), ("y", 1)]
    )
    numbers = [
        numpy_helper.from_array(np.float32(values), name)
        for name, values in [("w", [[1], [1]]), ("b", [-1.5])]
    ]
    graph = helper.make_graph(nodes, "relu", [x], [y], numbers)
    opsets = [helper.make_opsetid("", 17)]
    onnx.save(helper.make_model(graph, opset_imports=opsets, ir_version=8), "relu.onnx")
    Path("sat.vnnlib").write_text(PROPERTY.format(0.25))
    Path("unsat.vnnlib").write_text(PROPERTY.format(0.75))
    Path("instances.csv").write_text("relu.onnx,sat.vnnlib,60\nrelu.onnx,unsat.vnnlib,60\n")
    pyomo_nn.verify_batch("instances.csv", results="verify.jsonl")
    pyomo_nn.compare_batch(
        {"stored": model()}, ["gdp.tight_bigm", "gdp.sharp"], results="compare.jsonl"
    )


def store_snippets(checkout):
    Path("snippets").mkdir(exist_ok=True)
    for page in [checkout / "README.md", *checkout.glob("docs/*.md")]:
        if code := re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
            Path("snippets", f"{page.stem}.txt").write_text("\n".join(code), "utf-8")


if __name__ == "__main__":
    folder, checkout = (Path(argument).resolve() for argument in sys.argv[1:])
    os.chdir(folder)
    store_pickles()
    store_fitted()
    store_results()
    store_snippets(checkout)
