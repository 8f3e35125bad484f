"""What cannot be read gets one short line."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnx.helper import make_node

import pyomo_nn
from pyomo_nn.network.tracing import limits

PEAKS = Path(pyomo_nn.__file__).parent / "data" / "peaks.onnx"


def refused(source, pattern, **options):
    with pytest.raises(ValueError, match=pattern) as caught:
        pyomo_nn.load(source, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("op", "sources", "attributes", "reason"),
    [
        ("Sin", ["x"], {}, "not among the nonlinear operators"),
        ("Log", ["x"], {}, "only on constants"),
        ("ArgMax", ["x"], {}, "not supported, and is not the last step"),
        ("Pow", ["x", "x"], {}, "must be a constant"),
        ("Gemm", ["x", "x"], {"transB": 1}, "must be a constant"),
        ("Div", ["zero", "x"], {}, "must be a constant"),
        ("Div", ["x", "two"], {}, "integer division"),
        ("Div", ["x", "zero"], {}, "division by zero"),
        ("Gather", ["w", "x"], {}, "not piecewise linear"),
        ("Cast", ["x"], {"to": TensorProto.INT32}, "rounding to int32"),
        ("Dropout", ["x", "zero", "yes"], {}, "training mode"),
        ("Relu", ["x"], {"surprise": 1}, "surprise"),
        ("Relu", ["missing"], {}, "'missing' is not computed"),
        ("Relu", [], {}, ""),
        ("MatMul", ["x", "w"], {}, "cannot multiply"),
        ("Add", ["x", "w"], {}, "do not fit"),
        ("Conv", ["x", "w"], {}, "kernel"),
        ("Frobnicate", ["x"], {}, "unsupported"),
    ],
)
def test_the_error_names_the_node(models, op, sources, attributes, reason):
    nodes = [
        make_node(op, sources, ["h"], name="culprit", **attributes),
        make_node("Relu", ["h"], ["y"]),
    ]
    constants = {"w": np.ones((3, 3)), "two": 2, "zero": 0.0, "yes": True}
    model = models.build(nodes, {"x": [1, 2]}, constants)
    refused(model, f"{op} node 'culprit'.*{reason}", drop_final_activation=True)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_weights_that_are_not_finite(models, bad):
    model = models.build([make_node("Mul", ["x", "w"], ["y"])], {"x": [2]}, {"w": [1.0, bad]})
    refused(model, "NaN or infinite")


def test_an_old_opset(models):
    refused(models.build([make_node("Relu", ["x"], ["y"])], {"x": [2]}, opset=6), "opset 6")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated_files(tmp_path, pack):
    data, path = pack(PEAKS.read_bytes()), tmp_path / "cut.onnx"
    for length in (0, 1, 2, 100, len(data) // 2, len(data) - 4, len(data) - 1):
        path.write_bytes(data[:length])
        refused(path, "cut.onnx is not an ONNX file, or is truncated")


def test_damaged_files_load_or_raise_value_error(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "damaged.onnx"
    refusals = 0
    for _ in range(100):
        data = bytearray(PEAKS.read_bytes())
        data[rng.choice([*range(600), *range(-80, 0)])] = rng.integers(256)
        path.write_bytes(data)
        try:
            pyomo_nn.load(path)
        except ValueError:
            refusals += 1
    assert refusals > 20


def test_what_is_no_model(tmp_path):
    with pytest.raises(FileNotFoundError):
        pyomo_nn.load(tmp_path / "absent.onnx")
    with pytest.raises(OSError, match="not a file"):
        pyomo_nn.load(tmp_path)
    refused({"weight": 1}, "type dict")
    refused(onnx.ModelProto(), "no inputs")
    for shape in (2, (0, 2), (1.5,), "2", ()):
        refused(PEAKS, "input_shape must be", input_shape=shape)


@pytest.mark.parametrize("name", ["model.pt", "model.pkl", "model.onnx", "model.pt2", "model.txt"])
def test_a_pickle_is_never_opened(tmp_path, name):
    class LeavesAMark:
        def __reduce__(self):
            return Path.touch, (tmp_path / "mark",)

    (tmp_path / name).write_bytes(pickle.dumps(LeavesAMark()))
    refused(tmp_path / name, "not an ONNX file")
    assert not (tmp_path / "mark").exists()


def test_external_data_stays_in_the_models_folder(models, tmp_path):
    folder = tmp_path / "model"
    folder.mkdir()
    (tmp_path / "outside.bin").write_bytes(np.ones(2, dtype="<f4").tobytes())
    (folder / "link.bin").symlink_to(tmp_path / "outside.bin")
    (folder / "short.bin").write_bytes(b"1234")

    def with_data_in(location):
        model = models.build([make_node("Add", ["x", "w"], ["y"])], {"x": [2]})
        weight = model.graph.initializer.add(name="w", dims=[2], data_type=TensorProto.FLOAT)
        weight.data_location = TensorProto.EXTERNAL
        weight.external_data.add(key="location", value=location)
        (folder / "net.onnx").write_bytes(model.SerializeToString())
        return folder / "net.onnx"

    for location in ("../outside.bin", str(tmp_path / "outside.bin"), "link.bin"):
        refused(with_data_in(location), "outside the model's folder")
    refused(with_data_in("short.bin"), "truncated")
    refused(onnx.load(folder / "net.onnx", load_external_data=False), "pass the model's path")
    with pytest.raises(FileNotFoundError, match=r"absent\.bin"):
        pyomo_nn.load(with_data_in("absent.bin"))


HUGE = 10**6


@pytest.mark.parametrize(
    ("op", "shape", "constant", "attributes"),
    [
        ("Relu", [1, HUGE, HUGE], None, {}),
        ("Expand", [1, 1], [HUGE, HUGE], {}),
        ("Tile", [1, 1], [HUGE, HUGE], {}),
        ("Pad", [1, 1], [0, 0, HUGE, HUGE], {}),
        ("Add", [1, 10**5], np.ones((10**4, 1)), {}),
        ("MatMul", [1, 10**5, 1], np.ones((1, 10**4)), {}),
        ("Conv", [1, 1, 1, 1], np.ones((1, 1, 1, 1)), {"pads": [HUGE] * 4}),
        ("MaxPool", [1, 1, 1], None, {"kernel_shape": [HUGE], "pads": [HUGE] * 2}),
    ],
)
def test_tensors_past_the_limit(models, op, shape, constant, attributes):
    constants = {} if constant is None else {"c": constant}
    node = make_node(op, ["x", *constants], ["y"], **attributes)
    refused(models.build([node], {"x": shape}, constants), "too large")


def test_a_weight_that_only_claims_to_be_huge(models):
    model = models.build([make_node("Add", ["x", "w"], ["y"])], {"x": [2]})
    model.graph.initializer.add(name="w", dims=[HUGE, HUGE], data_type=TensorProto.FLOAT)
    refused(model, "'w' is too large")


def test_a_file_past_the_limit_once_decompressed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    (tmp_path / "zeros.onnx.gz").write_bytes(gzip.compress(bytes(100_000)))
    refused(tmp_path / "zeros.onnx.gz", "over the limit")


def test_a_function_that_calls_itself(models):
    call = make_node("Again", ["x"], ["y"], domain="custom")
    model = models.build([call], {"x": [2]})
    model.functions.append(helper.make_function("custom", "Again", ["x"], ["y"], [call], []))
    refused(model, "nest past the limit")
