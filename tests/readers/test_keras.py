import keras
import numpy as np
import pytest
from keras import layers, ops

import pyomo_nn
from pyomo_nn.network.naming import outputs_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def randomized(model):
    """Fresh biases and statistics are 0 or 1, which would hide mistakes."""
    rng = np.random.default_rng(0)
    for weight in model.weights:
        values = rng.normal(0, 0.5, weight.shape)
        weight.assign(abs(values) + 0.1 if "variance" in weight.name else values)
    return model


def sequential(shape, *steps):
    return randomized(keras.Sequential([keras.Input(shape), *steps]))


def assert_agrees(network, model):
    rng = np.random.default_rng(1)
    samples = [rng.normal(0, 3, (10, *x.shape[1:])).astype("float32") for x in model.inputs]
    outputs = model.predict(samples if len(samples) > 1 else samples[0], verbose=0)
    expected = np.hstack([y.reshape(10, -1) for y in keras.tree.flatten(outputs)])
    actual = network(np.hstack([x.reshape(10, -1) for x in samples]))
    np.testing.assert_allclose(actual, expected, rtol=1e-4, atol=1e-4)


IMAGE, SIGNAL = (6, 5, 2), (7, 4)
CASES = [
    *(
        (
            SIGNAL,
            layers.Conv1DTranspose,
            {"filters": 2, "kernel_size": size, "strides": stride, "padding": padding},
        )
        for size, stride in [(3, 2), (4, 2), (2, 3), (4, 1), (1, 3)]
        for padding in ("valid", "same")
    ),
    (
        IMAGE,
        layers.Conv2DTranspose,
        {"filters": 3, "kernel_size": (3, 2), "dilation_rate": 2, "activation": "relu"},
    ),
    (
        IMAGE,
        layers.Conv2DTranspose,
        {"filters": 1, "kernel_size": 3, "strides": 2, "output_padding": 1, "padding": "same"},
    ),
    (
        IMAGE,
        layers.Conv2DTranspose,
        {"filters": 1, "kernel_size": 2, "strides": (3, 2), "data_format": "channels_first"},
    ),
    ((2, 3, 2, 2), layers.Conv3DTranspose, {"filters": 2, "kernel_size": 2, "strides": 2}),
    (SIGNAL, layers.UpSampling1D, {"size": 3}),
    *(
        (IMAGE, layers.UpSampling2D, {"size": (2, 3), "interpolation": name})
        for name in ("nearest", "bilinear", "bicubic")
    ),
    ((2, 3, 2, 2), layers.UpSampling3D, {"size": (1, 2, 3)}),
    (
        SIGNAL,
        layers.EinsumDense,
        {"equation": "abc,cde->abde", "output_shape": (7, 2, 3), "bias_axes": "d"},
    ),
    (
        SIGNAL,
        layers.EinsumDense,
        {"equation": "...x,xy->...y", "output_shape": 3, "activation": "relu"},
    ),
    *(
        (SIGNAL, layers.Dense, {"units": 3, "activation": name})
        for name in ("relu", "relu6", "leaky_relu", "hard_tanh", "hard_sigmoid", "soft_shrink")
    ),
    (SIGNAL, layers.Dense, {"units": 3, "use_bias": False, "activation": layers.LeakyReLU(0.1)}),
    (SIGNAL, layers.ReLU, {}),
    (SIGNAL, layers.ReLU, {"max_value": 2.0}),
    (SIGNAL, layers.ReLU, {"max_value": 2.0, "negative_slope": 0.3}),
    (IMAGE, layers.PReLU, {"shared_axes": [1, 2]}),
    (IMAGE, layers.BatchNormalization, {"axis": 1}),
    (IMAGE, layers.BatchNormalization, {"center": False, "scale": False}),
    (IMAGE, layers.Normalization, {"mean": [1, 2], "variance": [3, 4]}),
    (IMAGE, layers.Normalization, {"mean": [1, 2], "variance": [3, 4], "invert": True}),
    (IMAGE, layers.Rescaling, {"scale": 0.1, "offset": -1}),
    (IMAGE, layers.Conv2D, {"filters": 4, "kernel_size": 2, "padding": "same", "groups": 2}),
    (IMAGE, layers.Conv2D, {"filters": 3, "kernel_size": 3, "padding": "same", "strides": 2}),
    (IMAGE, layers.Conv2D, {"filters": 3, "kernel_size": 2, "data_format": "channels_first"}),
    (
        SIGNAL,
        layers.Conv1D,
        {"filters": 2, "kernel_size": 3, "padding": "causal", "dilation_rate": 2},
    ),
    (IMAGE, layers.DepthwiseConv2D, {"kernel_size": 2, "depth_multiplier": 3}),
    (IMAGE, layers.SeparableConv2D, {"filters": 3, "kernel_size": 2, "depth_multiplier": 2}),
    (IMAGE, layers.MaxPooling2D, {"padding": "same"}),
    (IMAGE, layers.AveragePooling2D, {"pool_size": 3, "strides": 1, "padding": "same"}),
    (SIGNAL, layers.AveragePooling1D, {"pool_size": 2}),
    (SIGNAL, layers.GlobalMaxPooling1D, {}),
    (IMAGE, layers.GlobalAveragePooling2D, {"keepdims": True}),
    (IMAGE, layers.ZeroPadding2D, {"padding": ((1, 0), (2, 3))}),
    (SIGNAL, layers.Cropping1D, {"cropping": (1, 2)}),
    (IMAGE, layers.Flatten, {"data_format": "channels_first"}),
    (IMAGE, layers.Permute, {"dims": (2, 3, 1)}),
    (IMAGE, layers.Reshape, {"target_shape": (-1, 3)}),
    (IMAGE, layers.Dropout, {"rate": 0.5}),
]


@pytest.mark.parametrize(("shape", "kind", "options"), CASES)
def test_layer(shape, kind, options):
    model = sequential(shape, kind(**options))
    assert_agrees(pyomo_nn.load(model), model)


def test_a_functional_model_with_shared_and_nested_parts():
    a, b = keras.Input((4,)), keras.Input((4,))
    shared = keras.Sequential([layers.Dense(4), layers.Activation("relu")])
    inner = keras.Model(a, layers.Add()([a, shared(a)]))
    h = layers.Maximum()([inner(b), shared(a)])
    g = layers.Subtract()([layers.Minimum()([h, a]), layers.Average()([a, b])])
    joined = layers.Concatenate()([ops.abs(2 * g - a)[:, 1:], ops.max(-h / 3, 1, keepdims=True)])
    model = randomized(keras.Model([a, b], [layers.Dense(2)(joined), ops.clip(g, -1, 1)]))
    assert_agrees(pyomo_nn.load(model), model)


def test_named_inputs_and_outputs():
    inputs = {"z": keras.Input((2,), name="z"), "a": keras.Input((1,), name="a")}
    model = keras.Model(inputs, {"y": inputs["z"] - inputs["a"], "b": 2 * inputs["a"]})
    assert pyomo_nn.load(model)([1, 10, 20]).tolist() == [2, 9, 19]  # sorted by name
    assert pyomo_nn.load(model).input_names == ["a", "z"]


def test_a_final_softmax():
    model = sequential((3,), layers.Dense(4, "relu"), layers.Dense(3, "softmax", name="top"))
    assert_agrees(pyomo_nn.load(model), model)
    network = pyomo_nn.load(model, drop_final_activation=True)
    model.layers[-1].activation = keras.activations.linear
    assert_agrees(network, model)


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (layers.Dense(2, "softsign", name="odd"), "activation softsign is not supported"),
        (layers.ReLU(threshold=1.0, name="odd"), "discontinuous"),
        (layers.UnitNormalization(name="odd"), "not supported"),
    ],
)
def test_the_error_names_the_layer(layer, reason):
    with pytest.raises(ValueError, match=f"'odd'.*{reason}"):
        pyomo_nn.load(sequential((2,), layer, layers.Dense(1)), drop_final_activation=True)


def test_a_model_that_is_not_built():
    with pytest.raises(ValueError, match="not built"):
        pyomo_nn.load(keras.Sequential([layers.Dense(2)]))


@pytest.mark.skipif(keras.backend.backend() != "torch", reason="torch follows the custom call")
def test_a_custom_layer():
    class Dense(layers.Dense):
        def call(self, x):
            return ops.relu(super().call(x)) - x

    model = sequential((3,), Dense(3))
    assert_agrees(pyomo_nn.load(model), model)


@pytest.mark.filterwarnings("ignore")
def test_the_onnx_that_keras_exports(tmp_path):
    model = sequential(
        IMAGE,
        layers.Conv2D(3, 2, padding="same", activation="relu"),
        layers.BatchNormalization(),
        layers.MaxPooling2D(padding="same"),
        layers.Flatten(),
        layers.Dense(3, "leaky_relu"),
    )
    model(np.zeros((1, *IMAGE)))
    model.export(str(tmp_path / "net.onnx"), format="onnx", verbose=False)
    assert_agrees(pyomo_nn.load(tmp_path / "net.onnx"), model)


def test_outputs_are_named_by_their_keys_or_their_layers():
    x = keras.Input((3,))
    wide, narrow = layers.Dense(2, name="wide")(x), layers.Dense(1, name="narrow")(x)
    by_layer = pyomo_nn.load(keras.Model(x, [wide, narrow]))
    assert outputs_of(by_layer) == {"wide": range(2), "narrow": range(2, 3)}
    by_key = pyomo_nn.load(keras.Model(x, {"z": wide, "a": narrow}))
    assert outputs_of(by_key) == {"a": range(1), "z": range(1, 3)}
