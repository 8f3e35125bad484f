"""What sets the lower bounds in pyproject.toml. `.ci/run` runs this at those versions too."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from onnx import TensorProto, helper
from scipy import sparse

import pyomo_nn


def test_highspy_changes_the_bounds_of_many_rows():
    assert hasattr(highspy.Highs, "changeRowsBounds")


def test_scipy_adds_repeated_entries():
    matrix = sparse.csr_array(([1.0, 2.0], ([0, 0], [0, 0])), shape=(1, 1))
    assert matrix.data.tolist() == [3]


def test_a_proposition_is_explained_without_any_extra():
    m = pyo.ConcreteModel()
    m.p, m.q = pyo.BooleanVar(), pyo.BooleanVar()
    m.needs = pyo.LogicalConstraint(expr=m.p.implies(m.q))
    assert "¬p ∨ q" in pyomo_nn.explain(m).to_text()


@pytest.mark.parametrize("raw", [False, True])
def test_onnx_reads_bfloat16_weights(raw):
    kind, weights = TensorProto.BFLOAT16, [1.5, -2.0]
    # A bfloat16 is the upper half of a float32.
    halves = np.array(weights, "<f4").view("<u2")[1::2].tobytes()
    w = helper.make_tensor("w", kind, [2, 1], halves if raw else weights, raw=raw)
    x, y = (helper.make_tensor_value_info(name, kind, [1, n]) for name, n in (("x", 2), ("y", 1)))
    graph = helper.make_graph([helper.make_node("MatMul", ["x", "w"], ["y"])], "net", [x], [y], [w])
    assert pyomo_nn.load(helper.make_model(graph))(np.eye(2)).ravel().tolist() == weights
