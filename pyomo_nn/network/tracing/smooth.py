"""Smooth functions of tensors, each in terms of the few curves that a layer can have."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.layers import Power, Smooth
from pyomo_nn.network.tracing.tensor import Tensor, Value, concatenate

SELU = (1.6732632423543772, 1.0507009873554805)  # its alpha and its scale


def through(name: str, x: Value, alpha: float = 1.0) -> Value:
    """The curve of this name, entry by entry."""
    curve = Curve(name, float(alpha))
    if isinstance(x, Tensor):
        return x._activate(name, Smooth(curve, x.size))
    return np.asarray(curve(x.astype(float))).astype(x.dtype)


def power(x: Value, exponent: float) -> Value:
    """For a negative exponent. A block is refused unless its bounds keep x positive."""
    if isinstance(x, Tensor):
        return x._through("power", Power(exponent, x.size)).reshape(x.shape)
    return np.asarray(x**exponent)


def celu(x: Value, alpha: float = 1.0) -> Value:
    if not alpha > 0:
        raise ValueError("CELU is supported only with a positive alpha")
    return through("elu", x / alpha) * alpha


def selu(x: Value, alpha: float = SELU[0], gamma: float = SELU[1]) -> Value:
    return through("elu", x, alpha) * gamma


def gelu(x: Value, tanh_form: bool = False) -> Value:
    return through("gelu_tanh" if tanh_form else "gelu", x)


def log_sigmoid(x: Value) -> Value:
    return -through("softplus", -x)


def two_classes(second: Value) -> Value:
    """Both probabilities, from that of the second class."""
    return concatenate([1.0 - second, second], axis=-1)


def softmax(x: Value, axis: int | tuple[int, ...] = -1) -> Value:
    """pᵢ = σ(xᵢ − log Σⱼ≠ᵢ exp xⱼ), which cannot overflow, and whose bounds stay in [0, 1]."""

    def of_rows(z: Value) -> Value:
        if z.shape[1] == 2:
            return two_classes(through("sigmoid", z[:, 1:] - z[:, :1]))
        return through("sigmoid", z - _rivals(z)) if z.shape[1] > 1 else z * 0.0 + 1.0

    return _along(x, axis, of_rows)


def log_softmax(x: Value, axis: int | tuple[int, ...] = -1) -> Value:
    return _along(x, axis, lambda z: log_sigmoid(z - _rivals(z)) if z.shape[1] > 1 else z * 0.0)


def shares_of_sigmoids(x: Value) -> Value:
    """σ(xᵢ) / Σ σ(xⱼ) along the last axis, as one-against-the-rest classifiers have it."""
    if x.shape[-1] == 2 and ratio(x[..., 0], x[..., 1]) == -1:
        return two_classes(through("sigmoid", x[..., 1:]))
    return softmax(log_sigmoid(x))


def ratio(a: Value, b: Value) -> float | None:
    """The number k for which a = k · b, if they are tensors and there is one."""
    if not (isinstance(a, Tensor) and isinstance(b, Tensor) and a.shape == b.shape):
        return None
    top, bottom = a._function, b._function
    if not bottom.weight.nnz:
        return None
    k = float(top.weight.multiply(bottom.weight).sum() / bottom.weight.power(2).sum())
    k = round(k) if abs(k - round(k)) < 1e-14 * abs(k) else k
    same = (abs(top.weight - k * bottom.weight) - 1e-12 * abs(top.weight)).max() <= 0
    return k if same and np.allclose(top.bias, k * bottom.bias, rtol=1e-12, atol=0) else None


def _along(x: Value, axis: int | tuple[int, ...], of_rows: Callable[[Value], Value]) -> Value:
    axes = np.arange(x.ndim)[np.atleast_1d(axis)].tolist()
    order = [*(k for k in range(x.ndim) if k not in axes), *axes]
    moved = x.transpose(*order)
    rows = moved.reshape(-1, math.prod(x.shape[k] for k in axes))
    return of_rows(rows).reshape(moved.shape).transpose(*np.argsort(order))


def _rivals(z: Value) -> Value:
    """log Σⱼ≠ᵢ exp zⱼ for each entry of each row. Pairing them takes under three neurons each."""
    count = z.shape[1]
    if count == 2:
        return z[:, ::-1]
    paired = np.arange(count - count % 2)
    pairs = _log_sum(z[:, paired[::2]], z[:, paired[1::2]])
    outside = _rivals(concatenate([pairs, z[:, len(paired) :]], axis=1))
    within = _log_sum(outside[:, paired // 2], z[:, paired ^ 1])
    return concatenate([within, outside[:, count // 2 :]], axis=1)


def _log_sum(a: Value, b: Value) -> Value:
    """log(exp a + exp b)."""
    return a + through("softplus", b - a)
