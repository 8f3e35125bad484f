"""Whole ONNX models: files, inputs and outputs, and the graph that comes out."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx.helper import make_node

import pyomo_nn
from pyomo_nn.network.layers import Affine

PACKAGE = Path(pyomo_nn.__file__).parent
SHARED = Path(__file__).parents[3] / "shared" / "data"
FILES = sorted((PACKAGE / "data").glob("*.onnx")) + sorted(SHARED.glob("vnncomp2021/**/*.onnx*"))


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def perceptron(models, shape=(1, 3), last="Identity", **options):
    nodes = [
        make_node("MatMul", ["x", "w1"], ["a"]),
        make_node("Relu", ["a"], ["h"]),
        make_node("MatMul", ["h", "w2"], ["logits"]),
        make_node(last, ["logits"], ["y"], name="last"),
    ]
    return models.build(nodes, {"x": shape}, {"w1": normal(3, 4), "w2": normal(4, 2)}, **options)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.name)
def test_real_network(models, path):
    network = pyomo_nn.load(path)
    data = path.read_bytes()
    models.assert_agrees(network, gzip.decompress(data) if path.suffix == ".gz" else data, 5e-4)
    for name, node in network.graph.nodes.items():
        assert name.isidentifier()
        if isinstance(node["layer"], Affine):
            weight = node["layer"].weight
            assert weight.dtype == np.float64 and weight.data.all() and weight.has_canonical_format
            assert not any(source.startswith("affine") for source in node["sources"])


def test_importing_the_package_imports_no_framework():
    check = (
        "import sys, pyomo_nn;"
        "sys.exit(sorted({'onnx', 'torch', 'keras', 'sklearn'} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", check], check=True, cwd=PACKAGE.parent)


def test_a_linear_convolution_fuses_with_the_dense_layer():
    network = pyomo_nn.load(str(PACKAGE / "data" / "conv_std.onnx"))
    assert list(network.graph) == ["input", "affine1", "relu1", "affine2", "relu2", "affine3"]
    assert pyomo_nn.load(network) is network


def test_a_skip_connection_is_one_layer_with_two_sources(models):
    nodes = [
        make_node("MatMul", ["x", "w"], ["a"]),
        make_node("Relu", ["a"], ["h"]),
        make_node("Abs", ["a"], ["unused"]),
        make_node("Sub", ["h", "x"], ["y"]),
    ]
    model = models.build(nodes, {"x": [1, 3]}, {"w": normal(3, 3)})
    network = pyomo_nn.load(model)
    models.assert_agrees(network, model)
    assert list(network.graph) == ["input", "affine1", "relu1", "affine2"]
    assert network.graph.nodes["affine2"]["sources"] == ("input", "relu1")


def test_a_max_pool_reads_the_activation_before_it(models):
    nodes = [
        make_node("Relu", ["x"], ["h"]),
        make_node("Transpose", ["h"], ["t"], perm=[0, 3, 1, 2]),
        make_node("MaxPool", ["t"], ["y"], kernel_shape=[2, 2], pads=[1, 1, 0, 0]),
    ]
    model = models.build(nodes, {"x": [1, 3, 4, 2]})
    network = pyomo_nn.load(model)
    models.assert_agrees(network, model)
    assert list(network.graph) == ["input", "relu1", "maxpool1"]


@pytest.mark.parametrize("shape", [(1, 3), ("batch", 3), (None, 3), (3,), (8, 3)])
def test_the_network_takes_one_sample(models, shape):
    models.assert_agrees(pyomo_nn.load(perceptron(models, shape)), perceptron(models))


def test_a_fixed_batch_size_inside_a_reshape(models):
    def model(batch):
        nodes = [make_node("Reshape", ["x", "to"], ["a"]), make_node("MatMul", ["a", "w"], ["y"])]
        return models.build(nodes, {"x": [batch, 2, 2]}, {"to": [batch, -1], "w": normal(4, 3)})

    models.assert_agrees(pyomo_nn.load(model(2)), model(1))
    models.assert_agrees(pyomo_nn.load(model(2), input_shape=(2, 2)), model(1))
    models.assert_agrees(pyomo_nn.load(model(2), input_shape=(2, 2, 2)), model(2))


def test_a_first_axis_whose_rows_mix_is_no_batch(models):
    nodes = [
        make_node("ReduceMean", ["x", "axes"], ["mean"]),
        make_node("Sub", ["x", "mean"], ["y"]),
    ]
    model = models.build(nodes, {"x": [4, 3]}, {"axes": [0]})
    models.assert_agrees(pyomo_nn.load(model), model)


def test_other_symbolic_lengths_need_input_shape(models):
    model = perceptron(models, ("batch", "steps", 3))
    with pytest.raises(ValueError, match=r"'x' has no fixed shape.*input_shape"):
        pyomo_nn.load(model)
    with pytest.raises(ValueError, match="does not fit"):
        pyomo_nn.load(model, input_shape=(5, 4))
    models.assert_agrees(pyomo_nn.load(model, input_shape=(5, 3)), perceptron(models, (1, 5, 3)))


def test_weights_listed_among_the_inputs(models):
    model = perceptron(models)
    model.graph.input.insert(0, helper.make_tensor_value_info("w1", TensorProto.FLOAT, [3, 4]))
    models.assert_agrees(pyomo_nn.load(model), perceptron(models))


def test_several_inputs_and_outputs(models):
    nodes = [make_node("Max", ["a", "b"], ["top"]), make_node("Neg", ["b"], ["minus"])]
    model = models.build(nodes, {"b": ["n", 1], "a": ["n", 3]}, outputs=["minus", "top"])
    assert pyomo_nn.load(model)([2, 1, 3, 5]).tolist() == [-2, 2, 3, 5]


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float16, 2e-2), (np.float64, 1e-12)])
def test_precisions(models, dtype, tolerance):
    model = perceptron(models, dtype=dtype)
    network = pyomo_nn.load(model)
    x = np.array([[0.5, -1.25, 2.0]], dtype=dtype)
    expected = models.session(model).run(None, {"x": x})[0][0]
    assert network(x.ravel()) == pytest.approx(expected, abs=tolerance)


def test_gzip_and_external_data(models, tmp_path):
    model = perceptron(models)
    (tmp_path / "net.onnx.gz").write_bytes(gzip.compress(model.SerializeToString()))
    models.assert_agrees(pyomo_nn.load(tmp_path / "net.onnx.gz"), model)
    onnx.save(
        perceptron(models), tmp_path / "net.onnx", save_as_external_data=True, size_threshold=0
    )
    assert len(list(tmp_path.iterdir())) == 3
    models.assert_agrees(pyomo_nn.load(tmp_path / "net.onnx"), model)


def test_sparse_weights(models):
    model = models.build([make_node("MatMul", ["x", "w"], ["y"])], {"x": [1, 2]})
    values = helper.make_tensor("w", TensorProto.FLOAT, [2], [3.0, 4.0])
    indices = helper.make_tensor("", TensorProto.INT64, [2, 2], [0, 1, 1, 0])
    model.graph.sparse_initializer.append(helper.make_sparse_tensor(values, indices, [2, 2]))
    assert pyomo_nn.load(model)([1, 10]).tolist() == [40, 3]


def test_functions_and_constant_branches(models):
    def branch(op):
        output = helper.make_tensor_value_info(op, TensorProto.FLOAT, None)
        return helper.make_graph([make_node(op, ["h"], [op])], op, [], [output])

    leaky = make_node("LeakyRelu", ["u"], ["v"])
    leaky.attribute.add(name="alpha", ref_attr_name="slope", type=onnx.AttributeProto.FLOAT)
    nodes = [
        make_node("Leak", ["x"], ["h"], domain="custom", slope=0.3),
        make_node("If", ["flag"], ["y"], then_branch=branch("Abs"), else_branch=branch("Neg")),
    ]
    model = models.build(nodes, {"x": [1, 3]}, {"flag": False})
    model.functions.append(
        helper.make_function("custom", "Leak", ["u"], ["v"], [leaky], model.opset_import, ["slope"])
    )
    models.assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.parametrize("last", ["Softmax", "LogSoftmax", "Sigmoid", "ArgMax"])
def test_a_final_activation_is_dropped_on_request(models, last):
    model = perceptron(models, last=last)
    how = f"{last} node 'last'.*drop_final_activation=True.*--drop-final-activation"
    if last == "ArgMax":
        with pytest.raises(ValueError, match=how):
            pyomo_nn.load(model)
    else:
        models.assert_agrees(pyomo_nn.load(model), model)
    models.assert_agrees(pyomo_nn.load(model, drop_final_activation=True), perceptron(models))
