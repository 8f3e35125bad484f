"""Transposed convolution, resizing, Einstein sums, scattering and the newest Gemm and Range."""

import importlib
import itertools

import numpy as np
import onnx
import pyomo.environ as pyo
import pytest
from onnx import numpy_helper
from onnx.backend.test.case import node as node_cases
from onnx.helper import make_node
from onnx.reference import ReferenceEvaluator

import pyomo_nn

rng = np.random.default_rng(0)


def one_node(models, op, shape, *constants, opset=19, **attributes):
    named = {f"c{k}": each for k, each in enumerate(constants) if each is not None}
    sources = ["x", *(f"c{k}" if f"c{k}" in named else "" for k in range(len(constants)))]
    nodes = [make_node(op, sources, ["y"], **attributes)]
    return models.build(nodes, {"x": shape}, named, opset=opset)


def load_whole(model):
    """With the first axis as part of the sample."""
    shape = [axis.dim_value for axis in model.graph.input[0].type.tensor_type.shape.dim]
    return pyomo_nn.load(model, input_shape=[shape])


@pytest.mark.parametrize(
    "op",
    [
        "ConvTranspose",
        "DepthToSpace",
        "Einsum",
        "GatherElements",
        "Gemm",
        "Resize",
        "Scatter",
        "ScatterElements",
        "ScatterND",
        "Upsample",
    ],
)
def test_the_cases_that_onnx_ships(op):
    importlib.import_module(f"{node_cases.__name__}.{op.lower()}")
    checked = 0
    for case in node_cases._NodeTestCases:
        if [node.op_type for node in case.model.graph.node] != [op]:
            continue
        ((x, *constants), (expected,)) = case.data_sets[0]
        if not isinstance(x, np.ndarray) or x.dtype.kind != "f" or not x.size:
            continue
        model = onnx.ModelProto.FromString(case.model.SerializeToString())
        for declared, array in zip(model.graph.input[1:], constants, strict=True):
            model.graph.initializer.append(numpy_helper.from_array(array, declared.name))
        actual = load_whole(model)(x.ravel())
        tolerance = 2e-3 if x.itemsize == 2 else 1e-4
        np.testing.assert_allclose(actual, np.ravel(expected), tolerance, 1e-5, err_msg=case.name)
        checked += 1
    assert checked


def test_transposed_convolutions(models):
    for _ in range(60):
        rank, group = rng.integers(1, 4), int(rng.integers(1, 3))
        space, extent = rng.integers(3, 5, rank), rng.integers(2, 4, rank)
        strides, dilations = rng.integers(1, 3, (2, rank))
        full = strides * (space - 1) + dilations * (extent - 1) + 1
        padding = [
            {"pads": rng.integers(0, 2, 2 * rank), "output_padding": rng.integers(0, strides)},
            {"auto_pad": str(rng.choice(["VALID", "SAME_UPPER", "SAME_LOWER"]))},
            {"output_shape": full - rng.integers(0, 2, rank)},
        ][rng.integers(3)]
        weights = rng.normal(size=(2 * group, 3, *extent)), rng.normal(size=3 * group)
        geometry = {"strides": strides, "dilations": dilations, "group": group, **padding}
        model = one_node(
            models, "ConvTranspose", [1, 2 * group, *space.tolist()], *weights, **geometry
        )
        models.assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.parametrize("auto_pad", ["SAME_UPPER", "SAME_LOWER"])
def test_a_transposed_kernel_that_is_shorter_than_its_stride(models, auto_pad):
    model = one_node(models, "ConvTranspose", [1, 1, 3], [[[2.0]]], strides=[4], auto_pad=auto_pad)
    (expected,) = ReferenceEvaluator(model).run(None, {"x": np.float32([[[1, 2, 3]]])})
    assert pyomo_nn.load(model)([1, 2, 3]).tolist() == expected.ravel().tolist()


GRIDS = ["half_pixel", "half_pixel_symmetric", "pytorch_half_pixel", "align_corners", "asymmetric"]
METHODS = [
    *(
        {"nearest_mode": way}
        for way in ("round_prefer_floor", "round_prefer_ceil", "floor", "ceil")
    ),
    {"mode": "linear"},
    {"mode": "cubic"},
    {"mode": "cubic", "cubic_coeff_a": -0.5, "exclude_outside": 1},
]
TARGETS = [
    (None, [1.0, 1, 2, 3]),
    (None, [1, 1, 0.6, 0.7]),
    (None, [1, 1, 1.5, 0.25]),
    (None, None, [1, 2, 7, 1]),
    (None, None, [1, 2, 3, 16]),
]


@pytest.mark.parametrize("grid", GRIDS)
def test_resizing(models, grid):
    for method, target in itertools.product(METHODS, TARGETS):
        if grid == "half_pixel_symmetric" and "nearest_mode" in method:
            continue  # onnxruntime lets rounding decide the tie at the centre
        options = {"coordinate_transformation_mode": grid, **method}
        model = one_node(models, "Resize", [1, 2, 5, 10], *target, **options)
        models.assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.parametrize("mode", ["nearest", "linear"])
def test_resizing_in_old_opsets(models, mode):
    shape = [1, 2, 5, 4]
    for model in (
        one_node(models, "Upsample", shape, opset=7, scales=[1.0, 1.0, 2.0, 1.5], mode=mode),
        one_node(models, "Upsample", shape, [1, 1, 2.5, 3], opset=9, mode=mode),
        one_node(models, "Resize", shape, [1, 1, 0.6, 1.5], opset=10, mode=mode),
    ):
        models.assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.parametrize(
    ("equation", "shapes"),
    [
        ("ij,jk", [(2, 3), (3, 4)]),
        ("bA,aA", [(2, 3), (4, 3)]),
        ("Ba", [(2, 3)]),
        ("iij->ji", [(3, 3, 2)]),
        ("ii", [(3, 3)]),
        ("i,j->ij", [(2,), (3,)]),
        ("ij,k->i", [(2, 3), (4,)]),
        ("ij,ij->i", [(2, 1), (2, 3)]),
        ("...ij, ...jk -> ...ik", [(2, 1, 2, 3), (4, 3, 2)]),
        ("nm,bmf,fg->bng", [(3, 3), (2, 3, 4), (4, 2)]),
        (",i->i", [(), (3,)]),
    ],
)
def test_einstein_sums_with_each_operand_as_the_variable(models, equation, shapes):
    arrays = {f"a{k}": rng.normal(size=shape) for k, shape in enumerate(shapes)}
    nodes = [make_node("Einsum", list(arrays), ["y"], equation=equation)]
    expected = np.einsum(equation, *arrays.values()).ravel()
    for name, x in arrays.items():
        others = {key: array for key, array in arrays.items() if key != name}
        model = models.build(nodes, {name: x.shape}, others, dtype=float)
        np.testing.assert_allclose(load_whole(model)(x.ravel()), expected, atol=1e-12)


@pytest.mark.parametrize("reduction", ["add", "mean", "max", "min"])
def test_scattering_values_that_depend_on_the_inputs(models, reduction):
    nodes = [
        make_node("Gather", ["x", "sources"], ["sent"]),
        make_node("ScatterND", ["x", "rows", "sent"], ["y"], reduction=reduction),
        make_node("ScatterElements", ["base", "cells", "sent"], ["z"], reduction=reduction),
    ]
    constants = {"sources": [0, 1, 3, 2], "rows": [[1], [-1], [1], [1]]}
    constants |= {"base": rng.normal(size=(3, 2)), "cells": [[0, 2], [0, -1], [1, 2], [0, 0]]}
    model = models.build(nodes, {"x": [4, 2]}, constants, ["y", "z"], opset=29)
    for x in rng.normal(size=(5, 4, 2)).astype(np.float32):
        expected = np.vstack(ReferenceEvaluator(model).run(None, {"x": x}))
        np.testing.assert_allclose(load_whole(model)(x.ravel()), expected.ravel(), atol=1e-6)


def test_a_range_with_a_stash_type(models):
    nodes = [
        make_node("Range", ["start", "limit", "step"], ["ramp"], stash_type=1),
        make_node("Mul", ["x", "ramp"], ["y"]),
    ]
    ends = {"start": 1.0, "limit": 6.0, "step": 2.0}
    model = models.build(nodes, {"x": [3]}, ends, opset=27, dtype=np.float16)
    assert pyomo_nn.load(model)([1, 1, 1]).tolist() == [1, 3, 5]


@pytest.mark.parametrize(
    ("op", "sources", "attributes", "reason"),
    [
        ("Einsum", ["x", "x"], {"equation": "abc,abc->a"}, "multiplies operands that depend"),
        ("Einsum", ["x"], {"equation": "ab->a"}, r"'ab->a' does not fit operands of ranks \[3\]"),
        ("Resize", ["x", "", "x"], {}, "the scales must be a constant"),
        ("Resize", ["x", "", "scales"], {"mode": "area"}, "unknown mode 'area'"),
        ("Resize", ["x", "", "huge"], {}, "too large"),
        ("ConvTranspose", ["x", "x"], {}, "the kernel must be a constant"),
        ("ConvTranspose", ["x", "kernel"], {"pads": [2, 2]}, "leaves nothing"),
        ("ConvTranspose", ["x", "kernel"], {"strides": [10**9]}, "too large"),
        ("ScatterElements", ["x", "x", "x"], {}, "indices must be constants"),
        ("ScatterElements", ["x", "twice", "x"], {"axis": 2}, "result is undefined"),
        ("ScatterElements", ["x", "twice", "x"], {"reduction": "mul"}, "multiplies values"),
    ],
)
def test_refusals(models, op, sources, attributes, reason):
    constants = {
        "scales": [1.0, 1, 2],
        "huge": [1, 1, 1e9],
        "kernel": [[[1.0]]],
        "twice": [[[0, 0]]],
    }
    model = models.build([make_node(op, sources, ["y"], **attributes)], {"x": [1, 1, 2]}, constants)
    with pytest.raises(ValueError, match=f"^{op} node 'y': .*{reason}.*$"):
        pyomo_nn.load(model)


# Each turns "x", of shape (1, 2, 2), into the twelve entries of "a".
KINDS = {
    "transposed": [make_node("ConvTranspose", ["x", "kernel"], ["a"], strides=[3])],
    "resize": [make_node("Resize", ["x", "", "scales"], ["a"], mode="linear")],
    "einsum": [make_node("Einsum", ["x", "kernel"], ["a"], equation="bij,ikl->bjkl")],
    **{
        reduction: [
            make_node("Gather", ["x", "sources"], ["sent"], axis=2),
            make_node(
                "ScatterElements", ["base", "to", "sent"], ["a"], axis=2, reduction=reduction
            ),
        ]
        for reduction in ("add", "max")
    },
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_the_optimum_is_that_of_enumeration(models, kind, unit):
    rng = np.random.default_rng(1)
    constants = {"kernel": rng.normal(size=(2, 2, 3)), "scales": [1.0, 1, 3], "unit": 1 / unit}
    constants |= {"sources": [0, 1, 1, 0, 1], "to": rng.integers(0, 6, (1, 2, 5)), "flat": [-1]}
    constants |= {
        "base": rng.normal(size=(1, 2, 6)),
        "b": rng.normal(size=12),
        "w": rng.normal(size=12),
    }
    nodes = [
        make_node("Mul", ["raw", "unit"], ["x"]),
        *KINDS[kind],
        make_node("Reshape", ["a", "flat"], ["f"]),
        make_node("Add", ["f", "b"], ["g"]),
        make_node("Relu", ["g"], ["h"]),
        make_node("MatMul", ["h", "w"], ["y"]),
    ]
    model = models.build(nodes, {"raw": [1, 2, 2]}, constants)
    session = models.session(model)

    def predict(point):
        return session.run(None, {"raw": unit * np.float32(point).reshape(1, 2, 2)})[0].item()

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), within=pyo.Integers, bounds=(-2, 2))
    m.nn = pyomo_nn.NetworkBlock(pyomo_nn.load(model), [unit * x for x in m.x.values()])
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.objective = pyo.Objective(expr=m.nn.outputs[0])
    pyo.TransformationFactory("gdp.ideal_nonextended").apply_to(m)
    assert pyomo_nn.solve(m, threads=1).status == "optimal"
    best = min(predict(x) for x in itertools.product(range(-2, 3), repeat=4) if sum(x) == 1)
    assert pyo.value(m.objective) == pytest.approx(best, abs=1e-3)
    assert predict([x.value for x in m.x.values()]) == pytest.approx(best, abs=1e-3)
