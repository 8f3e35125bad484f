"""For each kind of layer, the MIP with its inputs fixed agrees with onnxruntime."""

import numpy as np
import pyomo.environ as pyo
import pytest
from onnx.helper import make_node

import pyomo_nn

SHAPE = (1, 1, 3, 3)
# Each turns "a", of shape (1, 2, 2, 2), into "h".
LAYERS = {
    "relu": [make_node("Relu", ["a"], ["h"])],
    "leaky": [make_node("LeakyRelu", ["a"], ["h"], alpha=0.2)],
    "prelu": [make_node("PRelu", ["a", "slopes"], ["h"])],
    "abs": [make_node("Abs", ["a"], ["h"])],
    "clip": [make_node("Clip", ["a", "low", "high"], ["h"])],
    "ceiling": [make_node("Clip", ["a", "", "high"], ["h"])],
    "maxout": [make_node("ReduceMax", ["a", "channels"], ["h"])],
    "min": [make_node("ReduceMin", ["a"], ["h"])],
    "average_pool": [make_node("AveragePool", ["a"], ["h"], kernel_shape=[2, 1])],
    "max_pool": [
        make_node("Relu", ["a"], ["r"]),
        make_node("MaxPool", ["r"], ["h"], kernel_shape=[2, 2], pads=[1, 0, 0, 0]),
    ],
    "branches": [
        make_node("Relu", ["a"], ["r"]),
        make_node("Abs", ["a"], ["s"]),
        make_node("Sub", ["r", "a"], ["skip"]),
        make_node("Max", ["skip", "s", "high"], ["h"]),
    ],
}


@pytest.mark.parametrize("kind", LAYERS)
def test_fixed_inputs_leave_one_value_for_the_output(models, kind):
    rng = np.random.default_rng(0)
    constants = {
        "kernel": rng.normal(size=(2, 1, 2, 2)),
        "slopes": np.reshape([-0.5, 2.0], (2, 1, 1)),
        "low": -0.3,
        "high": 0.4,
        "channels": [1],
    }
    nodes = [
        make_node("Conv", ["x", "kernel"], ["a"]),
        *LAYERS[kind],
        make_node("ReduceSum", ["h"], ["y"]),
    ]
    model = models.build(nodes, {"x": SHAPE}, constants)
    point = rng.uniform(-1, 1, SHAPE).astype(np.float32)
    expected = models.session(model).run(None, {"x": point})[0].item()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(point.size), bounds=(-1, 1))
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), inputs=m.x)
    m.objective = pyo.Objective(expr=m.nn.outputs[0])
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    # Fixing the inputs only now keeps the bounds from settling every disjunction.
    m.fixed = pyo.Constraint(range(point.size), rule=lambda m, i: m.x[i] == point.item(i))
    for sense in (pyo.minimize, pyo.maximize):
        m.objective.sense = sense
        assert pyomo_nn.solve(m, threads=1).status == "optimal"
        assert pyo.value(m.objective) == pytest.approx(expected, abs=1e-4)
