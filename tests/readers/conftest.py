import numpy as np
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

onnxruntime.set_default_logger_severity(3)


class Models:
    """Small ONNX models, and what onnxruntime makes of them."""

    @staticmethod
    def build(nodes, inputs, constants=None, outputs=("y",), opset=19, dtype=np.float32):
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        weights = []
        for name, value in (constants or {}).items():
            array = np.asarray(value)
            array = array.astype(dtype) if array.dtype.kind == "f" else array
            weights.append(numpy_helper.from_array(array, name))
        graph = helper.make_graph(
            nodes,
            "test",
            [helper.make_tensor_value_info(name, kind, shape) for name, shape in inputs.items()],
            [helper.make_tensor_value_info(name, kind, None) for name in outputs],
            weights,
        )
        opsets = [helper.make_opsetid("", opset), helper.make_opsetid("custom", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)

    @staticmethod
    def session(model):
        options = onnxruntime.SessionOptions()
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.intra_op_num_threads = 1
        data = model if isinstance(model, bytes) else model.SerializeToString()
        return onnxruntime.InferenceSession(data, options)

    @classmethod
    def assert_agrees(cls, network, model, tolerance=1e-4):
        session, rng = cls.session(model), np.random.default_rng(0)
        for scale in (0.5, 1, 3):
            feed = {}
            for item in session.get_inputs():
                shape = [length if isinstance(length, int) else 1 for length in item.shape]
                kind = TensorProto.DataType.Value(item.type[len("tensor(") : -1].upper())
                dtype = helper.tensor_dtype_to_np_dtype(kind)
                feed[item.name] = rng.normal(0, scale, shape).astype(dtype)
            expected = np.concatenate([y.ravel() for y in session.run(None, feed)])
            actual = network(np.concatenate([x.ravel() for x in feed.values()]))
            assert actual.shape == expected.shape
            np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.fixture
def models():
    return Models
