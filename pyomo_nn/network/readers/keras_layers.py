"""The tables from Keras layer, activation and operation to function."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers.activations import maximum, minimum, rectify
from pyomo_nn.network.readers.einsum import einsum
from pyomo_nn.network.readers.final import Final, times
from pyomo_nn.network.readers.keras_recurrent import recurrent_layer
from pyomo_nn.network.readers.keras_spatial import SPATIAL, as_array
from pyomo_nn.network.tracing import smooth
from pyomo_nn.network.tracing.tensor import Tensor, Value, concatenate

Reader = Callable[..., Any]

_CURVES = ("elu", "silu", "softplus", "tanh")
_ACTIVATIONS: dict[str, Callable[[Tensor], Value]] = {
    "linear": lambda x: x,
    "relu": rectify,
    "relu6": lambda x: x.clip(0, 6),
    "leaky_relu": lambda x: rectify(x, 0.2),
    "hard_tanh": lambda x: x.clip(-1, 1),
    "hard_sigmoid": lambda x: (x / 6 + 0.5).clip(0, 1),
    "soft_shrink": lambda x: x - x.clip(-0.5, 0.5),
    **{name: functools.partial(smooth.through, name) for name in _CURVES},
    **{name: getattr(smooth, name) for name in ("celu", "gelu", "log_sigmoid", "selu")},
}
_FINAL_KINDS = {name: name for name in ("softmax", "log_softmax", "sigmoid")}
_FINAL_KINDS["exponential"] = "exp"


def activate(layer: Any, x: Tensor, which: str = "activation") -> Value | Final:
    """Apply a layer's activation: one of Keras's functions, or a layer such as LeakyReLU."""
    activation = getattr(layer, which)
    name = getattr(activation, "__name__", type(activation).__name__)
    if getattr(activation, "__module__", "").startswith("keras."):
        if isinstance(activation, keras.Layer) and name in LAYERS:
            return LAYERS[name](activation, x)
        if name in _ACTIVATIONS:
            return _ACTIVATIONS[name](x)
        if name in _FINAL_KINDS:
            return Final(x, f"the {name} of layer {layer.name!r}", _FINAL_KINDS[name])
    raise ValueError(f"activation {name} is not supported")


def relu(layer: Any, x: Tensor) -> Value:
    if layer.threshold:
        raise ValueError("a threshold makes it discontinuous")
    if not layer.negative_slope:
        return x.clip(0, layer.max_value)
    return rectify(x, float(layer.negative_slope)).clip(None, layer.max_value)


def dense(layer: Any, x: Tensor) -> Value | Final:
    y = x @ _kernel(layer)
    return activate(layer, y + as_array(layer.bias) if layer.use_bias else y)


def einsum_dense(layer: Any, x: Tensor) -> Value | Final:
    y: Any = einsum(x, _kernel(layer), equation=layer.equation)
    return activate(layer, y if layer.bias is None else y + as_array(layer.bias))


def _kernel(layer: Any) -> Floats:
    if getattr(layer, "quantization_mode", None):
        raise ValueError("quantized layers are not supported")
    return as_array(layer.kernel)


def batch_normalization(layer: Any, x: Tensor) -> Tensor:
    shape = [1] * x.ndim
    shape[layer.axis] = -1
    mean, variance, scale, shift = (
        as_array(weights).reshape(shape)
        for weights in (
            layer.moving_mean,
            layer.moving_variance,
            layer.gamma if layer.scale else 1.0,
            layer.beta if layer.center else 0.0,
        )
    )
    return (x - mean) * (scale / np.sqrt(variance + layer.epsilon)) + shift


def normalization(layer: Any, x: Tensor) -> Tensor:
    mean = as_array(layer.mean)
    deviation = np.maximum(np.sqrt(as_array(layer.variance)), keras.config.epsilon())
    return x * deviation + mean if layer.invert else (x - mean) / deviation


def flatten(layer: Any, x: Tensor) -> Tensor:
    moved = _channels_to_back(x) if layer.data_format == "channels_first" and x.ndim > 2 else x
    return moved.reshape(x.shape[0], -1)


def _channels_to_back(x: Tensor) -> Tensor:
    return x.transpose(0, *range(2, x.ndim), 1)


def _spatial(read: Reader) -> Reader:
    def apply(layer: Any, x: Tensor) -> Value | Final:
        if getattr(layer, "data_format", "channels_last") == "channels_first":
            y = read(layer, x)
        else:
            y = _channels_to_back(read(layer, x.transpose(0, -1, *range(1, x.ndim - 1))))
        return activate(layer, y) if hasattr(layer, "activation") else y

    return apply


def _merge(combine: Callable[..., Value]) -> Reader:
    def apply(layer: Any, *values: Value) -> Value:
        # Keras lines up tensors of unequal rank by adding axes just after the batch axis.
        rank = max(value.ndim for value in values)
        return combine(
            *(x.reshape(x.shape[:1] + (1,) * (rank - x.ndim) + x.shape[1:]) for x in values)
        )

    return apply


def _total(*values: Value) -> Value:
    return functools.reduce(operator.add, values)


def _plain(function: Callable[..., Any]) -> Reader:
    """For a step that has no settings."""
    return lambda step, *values: function(*values)


def _reduction(method: str) -> Reader:
    def apply(step: Any, x: Tensor) -> Tensor:
        if getattr(step, "initial", None) is not None:
            raise ValueError("the option initial is not supported")
        return getattr(x, method)(step.axis, keepdims=step.keepdims)

    return apply


def _softmax(step: Any, x: Tensor, kind: str = "softmax") -> Final:
    axes = tuple(range(x.ndim)) if step.axis is None else step.axis
    return Final(x, f"the {kind} {step.name!r}", kind, lambda: getattr(smooth, kind)(x, axes))


def _multiply(layer: Any, *values: Any) -> Value:
    if len({getattr(value, "logits", value).ndim for value in values}) > 1:
        raise ValueError("its factors must have the same number of axes")
    return functools.reduce(times, values)


def _final(kind: str) -> Reader:
    return lambda step, x: Final(x, f"the {kind} {step.name!r}", kind)


_INERT = ["ActivityRegularization", "AlphaDropout", "Dropout", "GaussianDropout", "GaussianNoise"]
_INERT += ["Identity", "SpatialDropout1D", "SpatialDropout2D", "SpatialDropout3D"]
# These do the same to probabilities as to their logits.
RESHAPING = {*_INERT, "Flatten", "Permute", "Reshape"}

LAYERS: dict[str, Reader] = {
    **{name.format(rank): _spatial(read) for name, read in SPATIAL.items() for rank in (1, 2, 3)},
    **dict.fromkeys(_INERT, _plain(lambda x: x)),
    **dict.fromkeys(["GRU", "LSTM", "SimpleRNN"], functools.partial(recurrent_layer, activate)),
    "Activation": activate,
    "Add": _merge(_total),
    "Average": _merge(lambda *values: _total(*values) / len(values)),
    "BatchNormalization": batch_normalization,
    "Concatenate": lambda layer, *values: concatenate(values, layer.axis),
    "Dense": dense,
    "ELU": lambda layer, x: smooth.through("elu", x, layer.alpha),
    "EinsumDense": einsum_dense,
    "Flatten": flatten,
    "LeakyReLU": lambda layer, x: rectify(x, layer.negative_slope),
    "Maximum": _merge(maximum),
    "Minimum": _merge(minimum),
    "Multiply": _multiply,
    "Normalization": normalization,
    "PReLU": lambda layer, x: rectify(x, as_array(layer.alpha)),
    "Permute": lambda layer, x: x.transpose(0, *layer.dims),
    "ReLU": relu,
    "Rescaling": lambda layer, x: x * as_array(layer.scale) + as_array(layer.offset),
    "Reshape": lambda layer, x: x.reshape(x.shape[0], *layer.target_shape),
    "Softmax": _softmax,
    "Subtract": _merge(operator.sub),
}

# What `x + y`, `x[:, :2]` and `keras.ops` put in a functional model.
OPERATIONS: dict[str, Reader] = {
    **{name.title(): _plain(_ACTIVATIONS[name]) for name in ("selu", "silu", "softplus", "tanh")},
    "Celu": lambda step, x: smooth.celu(x, step.alpha),
    "Elu": lambda step, x: smooth.through("elu", x, step.alpha),
    "Exp": _final("exp"),
    "Gelu": lambda step, x: smooth.gelu(x, step.approximate),
    "LogSoftmax": functools.partial(_softmax, kind="log_softmax"),
    "Sigmoid": _final("sigmoid"),
    "Softmax": _softmax,
    "Abs": _plain(abs),
    "Absolute": _plain(abs),
    "Add": _plain(operator.add),
    "Clip": lambda step, x: x.clip(step.x_min, step.x_max),
    "Concatenate": lambda step, values: concatenate(values, step.axis),
    "Divide": _plain(operator.truediv),
    "Einsum": lambda step, *values: einsum(*values, equation=step.subscripts),
    "GetItem": _plain(operator.getitem),
    "Matmul": _plain(operator.matmul),
    "Max": _reduction("max"),
    "Maximum": _plain(maximum),
    "Mean": _reduction("mean"),
    "Min": _reduction("min"),
    "Minimum": _plain(minimum),
    "Multiply": _plain(times),
    "Negative": _plain(operator.neg),
    "Relu": _plain(rectify),
    "Reshape": lambda step, x: x.reshape(step.newshape),
    "Subtract": _plain(operator.sub),
    "Sum": _reduction("sum"),
    "TrueDivide": _plain(operator.truediv),
}
