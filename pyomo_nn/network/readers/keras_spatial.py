"""Keras's layers that work on signals and images. Each sees its input with channels first."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers.onnx_shapes import pad
from pyomo_nn.network.readers.resizing import resize
from pyomo_nn.network.readers.sliding import average_pool, convolve, max_pool, per_channel
from pyomo_nn.network.readers.transposed import convolve_transposed
from pyomo_nn.network.tracing.tensor import Tensor, Value


def as_array(weights: Any) -> Floats:
    if isinstance(weights, keras.Variable) or keras.ops.is_tensor(weights):
        weights = keras.ops.convert_to_numpy(weights)
    return np.asarray(weights, dtype=float)


def convolution(layer: Any, x: Tensor) -> Tensor:
    return _with_bias(layer, _slide(layer, x, as_array(layer.kernel), layer.groups))


def transposed_convolution(layer: Any, x: Tensor) -> Tensor:
    if layer.data_format == "channels_first":
        space = layer.compute_output_shape(x.shape)[2:]
    else:
        space = layer.compute_output_shape((x.shape[0], *x.shape[2:], x.shape[1]))[1:-1]
    geometry = {"strides": layer.strides, "dilations": layer.dilation_rate, "output_shape": space}
    kernel = _filters_first(as_array(layer.kernel))  # here the channels come first
    return _with_bias(layer, convolve_transposed(x, kernel, auto_pad="SAME_UPPER", **geometry))


def up_sampling(layer: Any, x: Tensor) -> Value:
    modes = {"nearest": "nearest", "bilinear": "linear", "bicubic": "cubic"}
    name = getattr(layer, "interpolation", "nearest")
    if name not in modes:
        raise ValueError(f"interpolation {name!r} is not supported; {', '.join(modes)} are")
    method: dict[str, Any] = {"mode": modes[name]}
    if keras.backend.backend() != "torch":  # the other back ends have another cubic
        method |= {"cubic_coeff_a": -0.5, "exclude_outside": 1}
    return resize(x, scales=np.ravel(layer.size), axes=range(2, x.ndim), **method)


def depthwise_convolution(layer: Any, x: Tensor) -> Tensor:
    return _with_bias(layer, _depthwise(layer, x, as_array(layer.kernel)))


def separable_convolution(layer: Any, x: Tensor) -> Tensor:
    y = _depthwise(layer, x, as_array(layer.depthwise_kernel))
    return _with_bias(layer, convolve(y, _filters_first(as_array(layer.pointwise_kernel))))


def pooling(pool: Callable[..., Tensor], layer: Any, x: Tensor) -> Tensor:
    return pool(x, kernel_shape=layer.pool_size, strides=layer.strides, auto_pad=_auto_pad(layer))


def global_pooling(method: str, layer: Any, x: Tensor) -> Tensor:
    return getattr(x, method)(tuple(range(2, x.ndim)), keepdims=layer.keepdims)


def zero_padding(layer: Any, x: Tensor) -> Value:
    return pad(x, np.reshape(layer.padding, (-1, 2)).T, axes=range(2, x.ndim))


def cropping(layer: Any, x: Tensor) -> Value:
    return pad(x, -np.reshape(layer.cropping, (-1, 2)).T, axes=range(2, x.ndim))


def _depthwise(layer: Any, x: Tensor, kernel: Floats) -> Tensor:
    return _slide(layer, x, kernel.reshape(*kernel.shape[:-2], 1, -1), groups=x.shape[1])


def _slide(layer: Any, x: Tensor, kernel: Floats, groups: int) -> Tensor:
    padding: dict[str, Any] = {"auto_pad": _auto_pad(layer)}
    if layer.padding == "causal":
        padding = {"pads": [layer.dilation_rate[0] * (len(kernel) - 1), 0]}
    geometry = {"strides": layer.strides, "dilations": layer.dilation_rate, **padding}
    return convolve(x, _filters_first(kernel), group=groups, **geometry)


def _filters_first(kernel: Floats) -> Floats:
    return np.moveaxis(kernel, (-1, -2), (0, 1))


def _with_bias(layer: Any, x: Tensor) -> Tensor:
    return x + per_channel(as_array(layer.bias), x.ndim) if layer.use_bias else x


def _auto_pad(layer: Any) -> str:
    return "SAME_UPPER" if layer.padding == "same" else "VALID"


# "{}" stands for the number of axes of space.
SPATIAL: dict[str, Callable[..., Any]] = {
    "AveragePooling{}D": functools.partial(pooling, average_pool),
    "Conv{}D": convolution,
    "Conv{}DTranspose": transposed_convolution,
    "Cropping{}D": cropping,
    "DepthwiseConv{}D": depthwise_convolution,
    "GlobalAveragePooling{}D": functools.partial(global_pooling, "mean"),
    "GlobalMaxPooling{}D": functools.partial(global_pooling, "max"),
    "MaxPooling{}D": functools.partial(pooling, max_pool),
    "SeparableConv{}D": separable_convolution,
    "UpSampling{}D": up_sampling,
    "ZeroPadding{}D": zero_padding,
}
