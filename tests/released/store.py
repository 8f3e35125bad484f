"""Store what a release stores, for later releases to open. Run it with that release installed:

python tests/released/store.py FOLDER CHECKOUT
"""

import gzip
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
        Path(f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(thing), mtime=0))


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
    store_results()
    store_snippets(checkout)
