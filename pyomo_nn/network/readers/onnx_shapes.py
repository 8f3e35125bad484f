"""The ONNX operators that move entries about, or make constants, and compute nothing.

Inputs arrive by position and attributes by name. So one signature serves both the old opsets,
where `axes` or `pads` was an attribute, and the new ones, where it is an input.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nn.network.tracing.indexing import common_shape
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import (
    Tensor,
    Value,
    concatenate,
    constant,
    rearrange,
)


@dataclass(frozen=True)
class Parts:
    """An ONNX sequence. torch writes one for `split` and `chunk`."""

    values: list[Value]


def integers(values: Any) -> list[int]:
    """A shape, or a list of axes or indices."""
    if isinstance(values, Tensor):
        raise ValueError("not piecewise linear: shapes and indices must be constants")
    return [int(value) for value in np.ravel(values)]


def flatten(x: Value, *, axis: int = 1) -> Value:
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def reshape(x: Value, shape: Any, *, allowzero: int = 0) -> Value:
    lengths = enumerate(integers(shape))
    return x.reshape([x.shape[axis] if n == 0 and not allowzero else n for axis, n in lengths])


def squeeze(x: Value, axes: Any = None) -> Value:
    chosen = () if axes is None else tuple(integers(axes))
    return rearrange(lambda array: array.squeeze(chosen or None), x)


def unsqueeze(x: Value, axes: Any) -> Value:
    return rearrange(lambda array: np.expand_dims(array, integers(axes)), x)


def split(x: Value, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Value]:
    length = x.shape[axis]
    if split is None:
        edges = math.ceil(length / num_outputs) * np.arange(num_outputs + 1)
    elif (edges := np.cumsum([0, *integers(split)]))[-1] != length:
        raise ValueError(f"parts of {integers(split)} do not add up to {length}")
    return [slice_(x, edges[i], edges[i + 1], axis) for i in range(len(edges) - 1)]


def split_to_sequence(x: Value, sizes: Any = None, *, axis: int = 0, keepdims: int = 1) -> Parts:
    lengths = [1] if sizes is None else integers(sizes)
    if sizes is None or sizes.ndim == 0:
        whole, rest = divmod(x.shape[axis], lengths[0])
        lengths = lengths * whole + ([rest] if rest else [])
    parts = split(x, lengths, axis=axis, num_outputs=len(lengths))
    return Parts([squeeze(p, axis) for p in parts] if sizes is None and not keepdims else parts)


def slice_(x: Value, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Value:
    starts, ends = integers(starts), integers(ends)
    axes = range(len(starts)) if axes is None else integers(axes)
    steps = [1] * len(starts) if steps is None else integers(steps)
    key = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        # Going backwards from before the first entry, ONNX takes that entry; Python takes none.
        key[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(key)]


def gather(x: Value, indices: Value, *, axis: int = 0) -> Value:
    chosen = np.array(integers(indices), dtype=np.intp).reshape(indices.shape)
    check_size([x.size // max(x.shape[axis], 1), chosen.size])
    return rearrange(lambda array: np.take(array, chosen, axis), x)


def gather_elements(x: Value, indices: Value, *, axis: int = 0) -> Value:
    if indices.ndim != x.ndim:
        raise ValueError(f"indices of shape {indices.shape} do not fit data of shape {x.shape}")
    key = list(np.indices(indices.shape, sparse=True))
    key[axis] = np.array(integers(indices), dtype=np.intp).reshape(indices.shape)
    return x[tuple(key)]


def depth_to_space(x: Value, *, blocksize: int, mode: str = "DCR") -> Value:
    batch, _, height, width = x.shape
    if mode == "DCR":
        x = x.reshape(batch, blocksize, blocksize, -1, height, width).transpose(0, 3, 4, 1, 5, 2)
    elif mode == "CRD":
        x = x.reshape(batch, -1, blocksize, blocksize, height, width).transpose(0, 1, 4, 2, 5, 3)
    else:
        raise ValueError(f"unknown mode {mode!r}")
    return x.reshape(batch, -1, height * blocksize, width * blocksize)


def gather_nd(x: Value, indices: Value, *, batch_dims: int = 0) -> Value:
    chosen = np.array(integers(indices), dtype=np.intp).reshape(indices.shape)
    *picks, depth = chosen.shape
    check_size([*picks, *x.shape[batch_dims + depth :]])
    batches = np.indices(picks, sparse=True)[:batch_dims]
    return x[(*batches, *np.moveaxis(chosen, -1, 0))]


def pad(
    x: Value, pads: Any, value: Any = None, axes: Any = None, *, mode: str = "constant"
) -> Value:
    if mode not in ("constant", "reflect", "edge", "wrap"):
        raise ValueError(f"unknown mode {mode!r}")
    widths = np.zeros((x.ndim, 2), dtype=np.int64)
    widths[slice(None) if axes is None else integers(axes)] = np.reshape(integers(pads), (2, -1)).T
    # Negative padding crops.
    crops = zip(x.shape, (-widths).clip(min=0), strict=True)
    x = x[tuple(slice(first, length - last) for length, (first, last) in crops)]
    widths = widths.clip(min=0)
    check_size(n + int(a) + int(b) for n, (a, b) in zip(x.shape, widths, strict=True))
    if mode != "constant":
        return rearrange(lambda array: np.pad(array, widths, mode), x)  # type: ignore[call-overload]
    filler = constant(0.0 if value is None else value, "the padding").reshape(())
    return rearrange(lambda array, fill: np.pad(array, widths, constant_values=fill), x, filler)


def expand(x: Value, shape: Any) -> Value:
    target = common_shape(x.shape, tuple(integers(shape)))
    return rearrange(lambda array: np.broadcast_to(array, target), x)


def tile(x: Value, repeats: Any) -> Value:
    check_size([x.size, *integers(repeats)])
    return rearrange(lambda array: np.tile(array, integers(repeats)), x)


def where(condition: Value, x: Value, y: Value) -> Value:
    mask = constant(condition, "the condition").astype(bool)
    common_shape(mask.shape, x.shape, y.shape)
    return rearrange(lambda first, second: np.where(mask, first, second), x, y)


def dropout(x: Value, ratio: Any = None, training_mode: Any = False, *, seed: int = 0) -> Value:
    if training_mode:
        raise ValueError("it is in training mode; export the model in evaluation mode")
    return x


def constant_(**attribute: Any) -> Value:
    ((name, value),) = attribute.items()
    return np.asarray(value, dtype=np.float32 if name.startswith("value_float") else None)


def constant_of_shape(shape: Any, *, value: Any = None) -> Value:
    check_size(integers(shape))
    return np.full(integers(shape), np.float32(0) if value is None else value.reshape(()))


def range_(start: Any, limit: Any, delta: Any, *, stash_type: int = 1) -> Value:
    first, last, step = (constant(end, "a range").item() for end in (start, limit, delta))
    count = check_size([max(math.ceil((last - first) / step), 0)])
    return (start + delta * np.arange(count)).astype(start.dtype)


SHAPE_OPERATORS: dict[str, Callable[..., Any]] = {
    "Concat": lambda *values, axis: concatenate(values, axis),
    "Constant": constant_,
    "ConstantOfShape": constant_of_shape,
    "DepthToSpace": depth_to_space,
    "Dropout": dropout,
    "Expand": expand,
    "Flatten": flatten,
    "Gather": gather,
    "GatherElements": gather_elements,
    "GatherND": gather_nd,
    "Identity": lambda x: x,
    "Pad": pad,
    "Range": range_,
    "Reshape": reshape,
    "SequenceAt": lambda parts, position: parts.values[integers(position)[0]],
    "Shape": lambda x, *, start=0, end=None: np.array(x.shape[start:end], dtype=np.int64),
    "Size": lambda x: np.array(x.size, dtype=np.int64),
    "Slice": slice_,
    "Split": split,
    "SplitToSequence": split_to_sequence,
    "Squeeze": squeeze,
    "Tile": tile,
    "Transpose": lambda x, *, perm=None: x.transpose(perm),
    "Unsqueeze": unsqueeze,
    "Where": where,
}
