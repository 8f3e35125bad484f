"""Each operator against onnxruntime."""

import itertools

import numpy as np
import pytest
from onnx import TensorProto, numpy_helper
from onnx.helper import make_node

import pyomo_nn

rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape)


class Variable(tuple):
    """The shape of an operand that is an input of the network."""


def var(*shape):
    return Variable(shape)


def case(op, *operands, opset=19, outputs=1, **attributes):
    return pytest.param(op, operands, opset, outputs, attributes, id=op)


def single_node(models, op, operands, opset, outputs, attributes):
    """The operator, and then the output's shape, so that a wrong shape shows too."""
    named = {f"in{i}": operand for i, operand in enumerate(operands)}
    inputs = {name: x for name, x in named.items() if isinstance(x, Variable)}
    constants = {name: x for name, x in named.items() if name not in inputs and x is not None}
    results = [f"out{i}" for i in range(outputs)]
    sources = ["" if x is None else name for name, x in named.items()]
    nodes = [
        make_node(op, sources, results, **attributes),
        make_node("Shape", ["out0"], ["lengths"]),
        make_node("Cast", ["lengths"], ["shape"], to=TensorProto.FLOAT),
    ]
    return models.build(nodes, inputs, constants, [*results, "shape"], opset)


IMAGE = var(1, 4, 7, 6)
BLOCK = var(2, 3, 4)
STATISTICS = (normal(4), normal(4), normal(4), rng.uniform(0.1, 1, 4))

CASES = [
    case("Gemm", var(1, 3), normal(3, 4)),
    case("Gemm", var(3, 2), normal(4, 3), normal(4), transA=1, transB=1, alpha=0.5, beta=-2.0),
    case("Gemm", normal(2, 3), var(3, 4), normal(2, 1), opset=8),
    case("Gemm", var(2, 3), normal(3, 4), var(2, 4), beta=0.25),
    case("MatMul", BLOCK, normal(4, 5)),
    case("MatMul", BLOCK, normal(5, 1, 4, 2)),
    case("MatMul", BLOCK, normal(4)),
    case("MatMul", var(4), normal(2, 4, 3)),
    case("MatMul", var(4), normal(4)),
    case("MatMul", normal(5, 3), BLOCK),
    case("MatMul", normal(3), BLOCK),
    case("MatMul", normal(2, 5, 3), var(3)),
    *(case(op, var(3, 1), normal(2, 1, 4)) for op in ("Add", "Sub", "Mul", "Div", "Max", "Min")),
    *(case(op, normal(4), BLOCK) for op in ("Add", "Sub", "Mul")),
    *(case(op, BLOCK, var(3, 1)) for op in ("Add", "Sub", "Max", "Min")),
    *(case(op, BLOCK, normal(4), var(3, 4)) for op in ("Sum", "Mean", "Max", "Min")),
    *(case(op, BLOCK) for op in ("Neg", "Abs", "Relu", "LeakyRelu", "HardSigmoid", "Identity")),
    case("Max", BLOCK, [0.5, -np.inf, 0.0, -1.0]),
    case("Max", BLOCK),
    case("LeakyRelu", BLOCK, alpha=1.5),
    case("PRelu", BLOCK, normal(3, 1)),
    case("Shrink", BLOCK, bias=0.7, lambd=0.7),
    case("Clip", BLOCK, -0.5, 1.0),
    case("Clip", BLOCK, 0.5),
    case("Clip", BLOCK, None, 0.5),
    case("Clip", BLOCK, 1.0, -1.0),
    case("Clip", BLOCK),
    case("Clip", BLOCK, min=0.0, max=0.6, opset=9),
    case("Clip", BLOCK, max=0.6, opset=9),
    case("Conv", IMAGE, normal(3, 4, 3, 2)),
    case("Conv", IMAGE, normal(6, 2, 3, 3), normal(6), group=2, pads=[1, 0, 2, 1], strides=[2, 1]),
    case("Conv", IMAGE, normal(4, 1, 2, 3), group=4, dilations=[3, 2], pads=[2, 2, 2, 2]),
    *(
        case("Conv", IMAGE, normal(2, 4, 2, 3), auto_pad=mode, strides=[1, 2])
        for mode in ("SAME_UPPER", "SAME_LOWER", "VALID")
    ),
    case("Conv", var(2, 2, 9), normal(3, 2, 4), normal(3), strides=[2], pads=[3, 1]),
    case("Conv", var(1, 2, 4, 3, 4), normal(2, 2, 2, 2, 3)),
    *(
        case(op, IMAGE, kernel_shape=[3, 2], **options)
        for op in ("MaxPool", "AveragePool")
        for options in (
            {},
            {"strides": [2, 2], "pads": [1, 0, 2, 1]},
            {"strides": [3, 3], "ceil_mode": 1},
            {"dilations": [2, 3]},
            {"auto_pad": "SAME_UPPER", "strides": [2, 1]},
            {"auto_pad": "SAME_LOWER"},
        )
    ),
    case("AveragePool", IMAGE, kernel_shape=[3, 3], pads=[1, 1, 1, 1], count_include_pad=1),
    case("MaxPool", IMAGE, kernel_shape=[1, 1], strides=[2, 2]),
    case("GlobalAveragePool", IMAGE),
    case("GlobalMaxPool", IMAGE),
    case("BatchNormalization", IMAGE, *STATISTICS, epsilon=0.1),
    case("BatchNormalization", var(1, 4), *STATISTICS, opset=8),
    *(
        reduction
        for op in ("ReduceMax", "ReduceMin", "ReduceMean", "ReduceSum")
        for reduction in (
            case(op, BLOCK),
            case(op, BLOCK, [-1, 0], keepdims=0),
            case(op, BLOCK, noop_with_empty_axes=1),
            case(op, BLOCK, axes=[1], opset=11),
        )
    ),
    *(case("Flatten", BLOCK, axis=axis) for axis in (0, 2, 3, -1)),
    case("Reshape", BLOCK, [0, -1, 2]),
    case("Transpose", BLOCK),
    case("Transpose", BLOCK, perm=[1, 2, 0]),
    case("Squeeze", var(1, 3, 1)),
    case("Squeeze", var(1, 3, 1), [-1]),
    case("Squeeze", var(1, 3, 1), axes=[0], opset=9),
    case("Unsqueeze", BLOCK, [-1, 1]),
    case("Unsqueeze", BLOCK, axes=[0], opset=9),
    case("Concat", BLOCK, normal(2, 1, 4), var(2, 2, 4), axis=-2),
    case("Split", BLOCK, [1, 3], axis=2, outputs=2),
    case("Split", var(7), num_outputs=3, outputs=3),
    case("Split", BLOCK, axis=-1, outputs=2, opset=11),
    case("Split", BLOCK, axis=1, split=[2, 1], outputs=2, opset=11),
    case("Slice", BLOCK, [1, -3], [2, 100]),
    case("Slice", BLOCK, [-1, 0], [-(2**63), 3], [2, 1], [-2, 2]),
    case("Slice", BLOCK, [-10], [-20], [2], [-1]),
    case("Slice", BLOCK, starts=[1], ends=[3], axes=[2], opset=9),
    case("Gather", BLOCK, [[0, -1], [2, 2]], axis=1),
    case("Gather", BLOCK, 1),
    case("GatherND", BLOCK, [[[1, -1]], [[0, 1]]]),
    case("GatherND", BLOCK, [[2], [0]], batch_dims=1),
    case("Pad", BLOCK, [0, 1, 2, 1, 0, -1], 1.5),
    case("Pad", BLOCK, [1, 2], None, [-1]),
    *(case("Pad", BLOCK, [0, 1, 2, 0, 2, 1], mode=mode) for mode in ("reflect", "edge", "wrap")),
    case("Pad", BLOCK, pads=[0, 0, 1, 0, 1, 0], value=2.0, opset=9),
    case("Expand", var(3, 1), [2, 1, 4]),
    case("Tile", BLOCK, [1, 2, 2]),
    case("Where", [True, False, True, True], BLOCK, normal(3, 1)),
    case("Dropout", BLOCK, 0.5),
    case("Dropout", BLOCK, ratio=0.5, opset=9),
    case("Cast", BLOCK, to=TensorProto.FLOAT),
]


@pytest.mark.parametrize(("op", "operands", "opset", "outputs", "attributes"), CASES)
def test_operator(models, op, operands, opset, outputs, attributes):
    model = single_node(models, op, operands, opset, outputs, attributes)
    shapes = [operand for operand in operands if isinstance(operand, Variable)]
    models.assert_agrees(pyomo_nn.load(model, input_shape=shapes), model)


@pytest.mark.parametrize("op", ["MaxPool", "AveragePool"])
def test_pooling_at_the_edges(models, op):
    """Padding and ceil_mode decide the last window together, so try them in every combination."""
    for length, stride, before, after, ceil_mode, include in itertools.product(
        (5, 6), (2, 3), (0, 1), (0, 2), (0, 1), (0, 1) if op == "AveragePool" else (None,)
    ):
        attributes = {
            "kernel_shape": [3],
            "strides": [stride],
            "pads": [before, after],
            "ceil_mode": ceil_mode,
            "count_include_pad": include,
        }
        model = single_node(models, op, [var(1, 2, length)], 22, 1, attributes)
        models.assert_agrees(pyomo_nn.load(model), model)


def test_constant_and_shape_subgraphs_fold(models):
    two = numpy_helper.from_array(np.array([2.0], dtype=np.float32))
    nodes = [
        make_node("Shape", ["x"], ["shape"]),
        make_node("Constant", [], ["one"], value_int=1),
        make_node("Gather", ["shape", "one"], ["rows"]),
        make_node("Div", ["minus_seven", "rows"], ["quotient"]),  # -7 / 3 is -2, not -3
        make_node("Neg", ["quotient"], ["width"]),
        make_node("Concat", ["minus_one", "width"], ["target"], axis=0),
        make_node("Reshape", ["x", "target"], ["pairs"]),
        make_node("ConstantOfShape", ["width"], ["twos"], value=two),
        make_node("Sqrt", ["twos"], ["roots"]),
        make_node("Range", ["start", "limit", "step"], ["ramp"]),
        make_node("Pow", ["roots", "ramp"], ["factors"]),
        make_node("Mul", ["pairs", "factors"], ["y"]),
    ]
    constants = {"minus_seven": [-7], "minus_one": [-1], "start": 1.0, "limit": 4.0, "step": 2.0}
    model = models.build(nodes, {"x": ["batch", 3, 4]}, constants)
    network = pyomo_nn.load(model)
    models.assert_agrees(network, model)
    assert list(network.graph) == ["input", "affine1"]


def test_padding_with_minus_infinity_before_a_max_pool(models):
    nodes = [
        make_node("Pad", ["x", "pads", "fill"], ["padded"]),
        make_node("MaxPool", ["padded"], ["y"], kernel_shape=[2], strides=[2]),
    ]
    model = models.build(nodes, {"x": [1, 1, 5]}, {"pads": [0, 0, 0, 0, 0, 1], "fill": -np.inf})
    models.assert_agrees(pyomo_nn.load(model), model)


def test_a_registered_operator(models, monkeypatch):
    from pyomo_nn.network.readers.onnx_operators import OPERATORS

    model = models.build(
        [make_node("Spread", ["x", "w"], ["y"], domain="custom", limit=1.5)],
        {"x": [1, 3]},
        {"w": np.diag([1.0, 2.0, -1.0])},
    )
    with pytest.raises(ValueError, match=r"Spread node 'y'.*register_operator"):
        pyomo_nn.load(model)

    def spread(x, w, *, limit):
        y = abs(x @ w)
        return (y.max(axis=1) - y.min(axis=1)).clip(max=limit)

    monkeypatch.setitem(OPERATORS, "custom.Spread", None)  # so that it is removed afterwards
    pyomo_nn.register_operator("Spread", spread, domain="custom")
    network = pyomo_nn.load(model)
    assert network([1, -1, 1.25]) == pytest.approx([1.0])
    assert network([1, -5, 1.25]) == pytest.approx([1.5])
