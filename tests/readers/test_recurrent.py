"""LSTM, GRU and plain recurrent layers over a fixed horizon."""

import numpy as np
import pytest
from onnx.helper import make_node
from onnx.reference import ReferenceEvaluator

import pyomo_nn
from tests.readers.optima import assert_optimum

GATES = {"RNN": 1, "GRU": 3, "LSTM": 4}


def one_layer(models, kind, **options):
    rng, ways = np.random.default_rng(0), 1 + (options.get("direction") == "bidirectional")
    size, states = 2 * GATES[kind], ["h", "c"][: 1 + (kind == "LSTM")]
    shapes = {"w": (ways, size, 2), "r": (ways, size, 2), "b": (ways, 2 * size)}
    outputs = ["y", *(f"last_{name}" for name in states)]
    node = make_node(kind, ["x", *shapes, "", *states], outputs, hidden_size=2, **options)
    inputs = {"x": [3, 1, 2]} | dict.fromkeys(states, (ways, 1, 2))
    if options.get("layout"):
        inputs = {name: [shape[1], shape[0], 2] for name, shape in inputs.items()}
    return models.build([node], inputs, {k: rng.normal(size=s) for k, s in shapes.items()}, outputs)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *((kind, {"direction": way}) for kind in GATES for way in ("reverse", "bidirectional")),
        ("GRU", {"linear_before_reset": 1}),
        ("RNN", {"activations": ["Relu"]}),
    ],
)
def test_onnx(models, kind, options):
    model = one_layer(models, kind, **options)
    models.assert_agrees(pyomo_nn.load(model), model)


def test_onnx_with_the_batch_first(models):
    model = one_layer(models, "GRU", layout=1)
    x = np.linspace(-1, 1, 8, dtype=np.float32)
    feed = {"x": x[:6].reshape(1, 3, 2), "h": x[6:].reshape(1, 1, 2)}
    expected = np.concatenate([y.ravel() for y in ReferenceEvaluator(model).run(None, feed)])
    np.testing.assert_allclose(pyomo_nn.load(model)(x), expected, atol=1e-5)


def test_an_unknown_option_is_refused(models):
    with pytest.raises(ValueError, match=r"LSTM node .*option clip"):
        pyomo_nn.load(one_layer(models, "LSTM", clip=1.0))


@pytest.mark.parametrize("kind", ["LSTM", "GRU"])
def test_the_optimum_of_a_torch_module(kind):
    torch = pytest.importorskip("torch")

    class Forecast(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.cell, self.head = (
                getattr(torch.nn, kind)(1, 2, batch_first=True),
                torch.nn.Linear(2, 1),
            )

        def forward(self, x):
            return self.head(self.cell((x - 3e5) / 1e5)[0][:, -1])

    torch.manual_seed(0)
    module = Forecast().double().requires_grad_(False)
    net = pyomo_nn.load(module, input_shape=(3, 1))
    box = np.outer([0, 6e5], np.ones(3))
    assert_optimum(net, lambda rows: module(torch.tensor(rows)[..., None]).numpy(), box, steps=13)


def test_keras():
    keras = pytest.importorskip("keras")
    keras.utils.set_random_seed(0)
    layers, x = keras.layers, keras.Input((3, 2))
    options = {"return_sequences": True, "bias_initializer": "random_normal"}
    y, *state = layers.LSTM(2, return_state=True, **options)(x)
    y = layers.GRU(2, go_backwards=True, **options)(y)
    y = layers.GRU(2, reset_after=False, recurrent_activation="hard_sigmoid", **options)(y)
    y = layers.SimpleRNN(2, "relu", use_bias=False, return_sequences=True)(y)
    model = keras.Model(x, layers.LSTM(2)(y, initial_state=state))
    rows = np.random.default_rng(0).normal(size=(5, 3, 2))
    expected = keras.ops.convert_to_numpy(model(rows))
    np.testing.assert_allclose(pyomo_nn.load(model)(rows.reshape(5, -1)), expected, atol=1e-5)
