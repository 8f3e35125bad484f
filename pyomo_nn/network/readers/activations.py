"""Piecewise-linear functions whose arguments may be any mix of tensors and constants."""

from __future__ import annotations

import functools

import numpy as np

from pyomo_nn.network.tracing.indexing import common_shape
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Tensor, Value, constant, rearrange


def rectify(x: Value, slope: Value | float = 0.0) -> Value:
    """x where x ≥ 0, else slope · x."""
    slopes = np.broadcast_to(constant(slope, "the slope"), x.shape)
    if isinstance(x, Tensor):
        return x._rectify(slopes)
    return np.where(x >= 0, x, slopes * x).astype(x.dtype)


def clip(x: Value, floor: Value | float | None, ceiling: Value | float | None) -> Value:
    """min(max(x, floor), ceiling), where either bound may be absent."""
    if isinstance(x, Tensor) and not isinstance(floor, Tensor) and not isinstance(ceiling, Tensor):
        return x.clip(floor, ceiling)
    x = x if floor is None else maximum(x, floor)
    return x if ceiling is None else minimum(x, ceiling)


def maximum(*values: Value | float) -> Value:
    """The largest of `values`, entry by entry."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    constants = [np.asarray(value) for value in values if not isinstance(value, Tensor)]
    shape = common_shape(*(tensor.shape for tensor in tensors), *map(np.shape, constants))
    if not tensors:
        return np.asarray(functools.reduce(np.maximum, constants))
    floor = np.asarray(functools.reduce(np.maximum, constants, np.array(-np.inf)))
    if len(tensors) == 1:
        return tensors[0]._at_least(floor)
    check_size([len(tensors) + 1, *shape])
    stacked = rearrange(lambda *arrays: np.stack(np.broadcast_arrays(*arrays)), *tensors, floor)
    return stacked.max(0)


def minimum(*values: Value | float) -> Value:
    """The smallest of `values`, entry by entry."""
    arrays = [np.asarray(value) for value in values if not isinstance(value, Tensor)]
    if len(arrays) == len(values):
        common_shape(*map(np.shape, arrays))
        return np.asarray(functools.reduce(np.minimum, arrays))
    return -maximum(*(value * -1.0 for value in values))
