import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from pyomo_nn.verification import splitting
from pyomo_nn.verification.search import GradientSearch

HEADER = """(declare-const X_0 Real) (declare-const X_1 Real)
(declare-const Y_0 Real) (declare-const Y_1 Real)
"""
SQUARE = "(assert (<= -1 X_0 1)) (assert (<= -1 X_1 1))\n"


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr(GradientSearch, "explore", lambda *_: None)


@pytest.fixture
def no_splitting(monkeypatch):
    monkeypatch.setattr(splitting, "MAX_INPUTS", 0)


@pytest.fixture
def write_property(tmp_path):
    """Saves assertions about two inputs and two outputs; they start on line 4."""

    def write(assertions, box=SQUARE, name="property.vnnlib"):
        path = tmp_path / name
        path.write_text(HEADER + box + assertions, encoding="utf-8")
        return path

    return write


@pytest.fixture
def write_network(tmp_path):
    """Saves y = relu(scale · x) for two inputs, with an optional last operator."""

    def write(scale=1.0, last="Identity"):
        steps = [("Mul", ["x", "scale"], ["f"]), ("Relu", ["f"], ["h"]), (last, ["h"], ["y"])]
        x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 2]) for name in "xy")
        weights = [numpy_helper.from_array(np.array(scale, np.float32), "scale")]
        graph = helper.make_graph([helper.make_node(*s) for s in steps], "net", [x], [y], weights)
        onnx.save(helper.make_model(graph), tmp_path / "net.onnx")
        return tmp_path / "net.onnx"

    return write
