"""The table from ONNX operator to function, and the operators that compute."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from pyomo_nn.network.readers.activations import clip, maximum, minimum, rectify
from pyomo_nn.network.readers.einsum import einsum
from pyomo_nn.network.readers.onnx_linear import LINEAR_MODELS
from pyomo_nn.network.readers.onnx_recurrent import RECURRENT
from pyomo_nn.network.readers.onnx_shapes import SHAPE_OPERATORS, gather, integers
from pyomo_nn.network.readers.resizing import resize, upsample
from pyomo_nn.network.readers.scattering import scatter_elements, scatter_nd
from pyomo_nn.network.readers.sliding import average_pool, convolve, max_pool, per_channel
from pyomo_nn.network.readers.transposed import convolve_transposed
from pyomo_nn.network.tracing.indexing import Shape, common_shape, product_shape
from pyomo_nn.network.tracing.smooth import celu, gelu, selu, through
from pyomo_nn.network.tracing.tensor import Tensor, Value, constant

Operator = Callable[..., Any]


def register_operator(op_type: str, function: Operator, *, domain: str = "") -> None:
    """Teach `load` an ONNX operator, or replace one that it knows.

    `function` gets the node's inputs by position and its attributes by name, and returns the
    output, or a list of them. Constant inputs are NumPy arrays. The others have `shape`,
    `+ - * / @`, indexing, `reshape`, `transpose`, `sum` and `mean`, and the piecewise-linear
    `abs(x)`, `x.clip(min, max)`, `x.max(axis)` and `x.min(axis)`.

    >>> def dead_zone(x, *, width=0.5):
    ...     return x - x.clip(-width, width)
    >>> register_operator("DeadZone", dead_zone, domain="com.example")
    """
    OPERATORS[qualified(op_type, domain)] = function


def qualified(op_type: str, domain: str) -> str:
    """An operator's key in the table."""
    return op_type if domain in ("", "ai.onnx") else f"{domain}.{op_type}"


def matmul(a: Value, b: Value) -> Value:
    product_shape(a.shape, b.shape)
    return a @ b


def gemm(
    a: Value,
    b: Value,
    c: Value | None = None,
    *,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Value:
    if a.ndim < 1 or b.ndim != 2:
        raise ValueError(f"it takes vectors and a matrix, not shapes {a.shape} and {b.shape}")
    if transA and a.ndim > 1:
        a = a.transpose(*range(a.ndim - 2), -1, -2)
    product = matmul(a, b.transpose() if transB else b) * alpha
    return product if c is None or not beta else _add(product, c * np.float64(beta))


def divide(a: Value, b: Value) -> Value:
    if isinstance(b, Tensor) or b.dtype.kind not in "iu":
        return a / b
    if isinstance(a, Tensor):
        raise ValueError("integer division is not supported")
    return (a - np.fmod(a, b)) // b  # integers round towards zero


def batch_normalization(
    x: Value,
    scale: Value,
    bias: Value,
    mean: Value,
    variance: Value,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0.9,
    spatial: int = 1,
    training_mode: int = 0,
) -> Value:
    if training_mode:
        raise ValueError("it is in training mode; export the model in evaluation mode")
    factor = constant(scale, "the scale") / np.sqrt(constant(variance, "the variance") + epsilon)
    return (x - per_channel(mean, x.ndim)) * per_channel(factor, x.ndim) + per_channel(bias, x.ndim)


def cast(x: Value, *, to: int, saturate: int = 1, round_mode: str = "up") -> Value:
    from onnx.helper import tensor_dtype_to_np_dtype

    return _convert(x, tensor_dtype_to_np_dtype(to))


def cast_like(x: Value, like: Value, *, saturate: int = 1, round_mode: str = "up") -> Value:
    return _convert(x, np.dtype(float) if isinstance(like, Tensor) else like.dtype)


def _convert(x: Value, dtype: np.dtype[Any]) -> Value:
    if not isinstance(x, Tensor):
        return x.astype(dtype)
    if dtype.name not in ("float16", "bfloat16", "float32", "float64"):
        raise ValueError(f"rounding to {dtype.name} is not supported")
    return x


def shrink(x: Value, *, bias: float = 0.0, lambd: float = 0.5) -> Value:
    if bias != lambd:
        raise ValueError("it is not continuous unless bias equals lambd")
    return x - clip(x, -lambd, lambd)


def scaler(x: Value, *, offset: Any = 0.0, scale: Any = 1.0) -> Value:
    return (x - np.asarray(offset)) * np.asarray(scale)


def imputer(
    x: Value, *, imputed_value_floats: Any = None, replaced_value_float: float = 0.0
) -> Value:
    if not np.isnan(replaced_value_float):
        raise ValueError("it may only fill in NaN")
    return x  # no input of an optimization model is missing


def extract_features(x: Value, indices: Value) -> Value:
    return gather(x.reshape(1, -1) if x.ndim == 1 else x, indices.reshape(-1), axis=-1)


def _entrywise(combine: Callable[[Any, Any], Any]) -> Operator:
    def apply(*values: Value) -> Value:
        common_shape(*(value.shape for value in values))
        return functools.reduce(combine, values)

    return apply


def _reduction(method: str) -> Operator:
    def apply(
        x: Value, axes: Any = None, *, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Value:
        chosen = () if axes is None else tuple(integers(axes))
        if not chosen and noop_with_empty_axes:
            return x
        result = getattr(x, method)(chosen or None, keepdims=bool(keepdims))
        return result if isinstance(x, Tensor) else result.astype(x.dtype)

    return apply


def _space(x: Value) -> Shape:
    return tuple(range(2, x.ndim))


_add = _entrywise(operator.add)

# These turn up in computing shapes and weights from constants.
FOLDED: dict[str, Operator] = {
    "And": np.logical_and,
    "Ceil": np.ceil,
    "Equal": np.equal,
    "Erf": special.erf,
    "Exp": np.exp,
    "Floor": np.floor,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Log": np.log,
    "Mod": lambda a, b, *, fmod=0: np.fmod(a, b) if fmod else np.mod(a, b),
    "NonZero": lambda x: np.array(np.nonzero(x), dtype=np.int64),
    "Not": np.logical_not,
    "Or": np.logical_or,
    "Pow": lambda a, b: np.power(a, b).astype(a.dtype),
    "Reciprocal": np.reciprocal,
    "ReduceL2": lambda x, *axes, **options: np.sqrt(_reduction("sum")(x * x, *axes, **options)),
    "ReduceProd": _reduction("prod"),
    "Round": np.round,
    "Sigmoid": special.expit,
    "Sign": np.sign,
    "Sqrt": np.sqrt,
}


OPERATORS: dict[str, Operator] = {
    **SHAPE_OPERATORS,
    # Affine
    "Add": _add,
    "AveragePool": average_pool,
    "BatchNormalization": batch_normalization,
    "Cast": cast,
    "CastLike": cast_like,
    "Conv": convolve,
    "ConvTranspose": convolve_transposed,
    "Div": _entrywise(divide),
    "Einsum": einsum,
    "Gemm": gemm,
    "GlobalAveragePool": lambda x: x.mean(_space(x), keepdims=True),
    "MatMul": matmul,
    "Mean": lambda *values: _add(*values) / len(values),
    "Mul": _entrywise(operator.mul),
    "Neg": operator.neg,
    "ReduceMean": _reduction("mean"),
    "ReduceSum": _reduction("sum"),
    "Resize": resize,
    "Scatter": scatter_elements,
    "ScatterElements": scatter_elements,
    "ScatterND": scatter_nd,
    "Sub": _entrywise(operator.sub),
    "Sum": _add,
    "Upsample": upsample,
    # Piecewise linear
    "Abs": abs,
    "Clip": lambda x, min=None, max=None: clip(x, min, max),
    "GlobalMaxPool": lambda x: x.max(_space(x), keepdims=True),
    "HardSigmoid": lambda x, *, alpha=0.2, beta=0.5: clip(x * alpha + beta, 0.0, 1.0),
    "LeakyRelu": lambda x, *, alpha=0.01: rectify(x, alpha),
    "Max": maximum,
    "MaxPool": max_pool,
    "Min": minimum,
    "PRelu": rectify,
    "ReduceMax": _reduction("max"),
    "ReduceMin": _reduction("min"),
    "Relu": lambda x: rectify(x),
    "Shrink": shrink,
    # Smooth
    "Celu": celu,
    "Elu": lambda x, *, alpha=1.0: through("elu", x, alpha),
    "Gelu": lambda x, *, approximate="none": gelu(x, approximate == "tanh"),
    "Selu": selu,
    "Softplus": lambda x: through("softplus", x),
    "Swish": lambda x, *, alpha=1.0: through("silu", x * alpha) / alpha,
    "Tanh": lambda x: through("tanh", x),
    "com.microsoft.Gelu": lambda x: gelu(x),
    **RECURRENT,
    # What skl2onnx writes
    **LINEAR_MODELS,
    "ai.onnx.ml.ArrayFeatureExtractor": extract_features,
    "ai.onnx.ml.Imputer": imputer,
    "ai.onnx.ml.Scaler": scaler,
}
