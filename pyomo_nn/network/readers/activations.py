"""The piecewise-linear steps. Each adds a layer to the graph, or folds if all is constant."""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import ArrayLike

from pyomo_nn._arrays import Indices
from pyomo_nn.network.layers import Clip, Rectifier
from pyomo_nn.network.readers.limits import check_size
from pyomo_nn.network.readers.tensor import (
    Shape,
    Tensor,
    Value,
    common_shape,
    constant,
    from_columns,
    groups_along,
    rearrange,
)

# Exporters write the largest float32 to mean "no bound".
_UNBOUNDED = 3.4e38


def rectify(x: Value, slope: Value | ArrayLike = 0.0) -> Value:
    """x where x ≥ 0, else slope · x."""
    slopes = np.broadcast_to(constant(slope, "the slope"), x.shape)
    if not isinstance(x, Tensor):
        return np.where(x >= 0, x, slopes * x).astype(x.dtype)
    if (slopes == 1).all():
        return x
    kind = "relu" if not slopes.any() else "abs" if (slopes == -1).all() else "leaky_relu"
    columns = x._builder.activate(kind, Rectifier(slopes.flatten()), x._function)
    return from_columns(x._builder, columns, x.shape)


def clip(x: Value, floor: Value | float | None, ceiling: Value | float | None) -> Value:
    """min(max(x, floor), ceiling), where either bound may be absent."""
    if isinstance(x, Tensor) and _is_bound(floor) and _is_bound(ceiling):
        low, high = (np.full(x.shape, bound, dtype=float).ravel() for bound in (floor, ceiling))
        if (low < high).all():
            columns = x._builder.activate("clip", Clip(low, high), x._function)
            return from_columns(x._builder, columns, x.shape)
    if floor is not None:
        x = maximum(x, _as_value(floor))
    return x if ceiling is None else minimum(x, _as_value(ceiling))


def maximum(*values: Value) -> Value:
    """The largest of `values`, entry by entry."""
    shape = common_shape(*(value.shape for value in values))
    tensors = [value for value in values if isinstance(value, Tensor)]
    constants = [value for value in values if not isinstance(value, Tensor)]
    if not tensors:
        return np.asarray(functools.reduce(np.maximum, constants))
    floor = np.asarray(functools.reduce(np.maximum, constants, -np.inf), dtype=float)
    absent = floor <= -_UNBOUNDED
    if len(tensors) == 1:
        shift = np.where(absent, 0.0, floor)
        return rectify(tensors[0] - shift, absent.astype(float)) + shift
    check_size([len(tensors) + 1, *shape])
    pieces = [*tensors, np.where(absent, -np.inf, floor)]
    stacked = rearrange(lambda *arrays: np.stack(np.broadcast_arrays(*arrays)), *pieces)
    return reduce_max(stacked, 0, keepdims=False)


def minimum(*values: Value) -> Value:
    """The smallest of `values`, entry by entry."""
    return -maximum(*(-value for value in values))


def reduce_max(x: Value, axis: int | Shape | None, keepdims: bool) -> Value:
    if not isinstance(x, Tensor):
        return np.asarray(x.max(axis=axis, keepdims=keepdims))
    return window_max(x, *groups_along(x.shape, axis, keepdims), kind="max")


def window_max(x: Tensor, windows: Indices, shape: Shape, kind: str) -> Tensor:
    """The maximum over each row of `windows`: positions in `x`, or -1 for padding."""
    counts = (windows >= 0) & (x._bias[windows] > -_UNBOUNDED)
    if not counts.any(axis=1).all():
        raise ValueError("a window holds nothing but padding")
    first = windows[np.arange(len(windows)), counts.argmax(axis=1)]
    windows = np.where(counts, windows, first[:, None])[:, counts.any(axis=0)]
    if (windows == first[:, None]).all():
        return x._take(first.reshape(shape))
    return from_columns(x._builder, x._builder.maximize(kind, windows, x._function), shape)


def _is_bound(bound: Value | float | None) -> bool:
    if bound is None or isinstance(bound, Tensor):
        return False
    return bool((np.abs(np.asarray(bound, dtype=float)) < _UNBOUNDED).all())


def _as_value(bound: Value | float) -> Value:
    return bound if isinstance(bound, Tensor) else np.asarray(bound)
