"""Convolution and pooling, in any number of dimensions, with channels first.

The arguments have the names and meanings of ONNX's attributes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Tensor, Value, constant


class Windows:
    """Where a kernel lands on one channel of a tensor of shape (batch, channels, *space).

    `cells` has a row for each landing and a column for each kernel entry, and holds flat
    positions in the channel. `inside` is false in the padding, and `padded` is false only
    where `ceil_mode` lets a window hang over the padding too.
    """

    def __init__(self) -> None:
        self.shape: Shape = ()
        self.cells: Indices = np.zeros((1, 1), dtype=np.intp)
        self.inside: Mask = np.ones((1, 1), dtype=bool)
        self.padded: Mask = np.ones((1, 1), dtype=bool)

    def add_axis(self, places: Indices, length: int, after: int = 0) -> None:
        """`places` is the (landing, kernel entry) table of an axis with padding `after` it."""
        check_size([self.cells.size, places.size], "a layer's matrix")
        self.shape += (len(places),)
        self.cells = _outer(np.add, self.cells * length, places.clip(0, length - 1))
        self.inside = _outer(np.logical_and, self.inside, (places >= 0) & (places < length))
        self.padded = _outer(np.logical_and, self.padded, places < length + after)

    def in_every_channel(self, input_shape: Shape) -> Indices:
        """Positions in the whole tensor, with axes (batch, channel, landing, kernel entry)."""
        batch, channels, *space = input_shape
        check_size([batch, channels, self.cells.size], "a layer's matrix")
        starts = math.prod(space) * np.arange(batch * channels)
        return starts.reshape(batch, channels, 1, 1) + self.cells


def slide(
    input_shape: Shape,
    kernel_shape: Sequence[int],
    *,
    strides: Sequence[int] | None = None,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    auto_pad: str = "NOTSET",
    ceil_mode: int = 0,
) -> Windows:
    space, rank = input_shape[2:], len(kernel_shape)
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    pads = pads or [0] * 2 * rank
    if not rank or {len(space), len(strides), len(dilations), len(pads) / 2} != {rank}:
        raise ValueError(f"a {rank}-D kernel does not fit an input of shape {input_shape}")
    if min(*kernel_shape, *strides, *dilations) < 1 or min(pads) < 0:
        raise ValueError("kernel, strides and dilations must be positive, pads not negative")

    windows = Windows()
    for axis, length in enumerate(space):
        kernel, stride, dilation = kernel_shape[axis], strides[axis], dilations[axis]
        reach = dilation * (kernel - 1) + 1
        before, after = _padding(auto_pad, length, reach, stride, pads[axis::rank])
        slack = before + length + after - reach
        count = slack // stride + 1
        # ceil_mode adds a last, partial window, unless it would start in the padding.
        if ceil_mode and slack % stride and count * stride < before + length:
            count += 1
        if count < 1:
            raise ValueError(f"the kernel is larger than its input of shape {input_shape}")
        check_size([count, kernel], "a layer's matrix")
        places = stride * np.arange(count)[:, None] + dilation * np.arange(kernel) - before
        windows.add_axis(places, length, after)
    return windows


def convolve(
    x: Tensor,
    kernel: Value,
    bias: Value | None = None,
    *,
    group: int = 1,
    kernel_shape: Sequence[int] | None = None,
    **geometry: Any,
) -> Tensor:
    """Cross-correlate with a kernel of shape (filters, channels / group, *space)."""
    weights = constant(kernel, "the kernel")
    filters, depth, *extent = weights.shape
    windows = slide(x.shape, extent, **geometry)
    if depth * group != x.shape[1] or filters % group or list(kernel_shape or extent) != extent:
        raise ValueError(f"a kernel of shape {weights.shape} does not fit an input of {x.shape}")
    return correlate(x, weights, bias, group, windows)


def correlate(
    x: Tensor, weights: Floats, bias: Value | None, group: int, windows: Windows
) -> Tensor:
    """Each filter's weighted sum of each window, over the channels of the filter's group."""
    batch, (filters, depth), (landings, taps) = x.shape[0], weights.shape[:2], windows.cells.shape
    check_size([batch, filters, landings, depth, taps], "a layer's matrix")

    # The axes are (batch, group, filter, landing, channel and kernel entry).
    entries = windows.in_every_channel(x.shape).reshape(batch, group, depth, landings, taps)
    entries = entries.swapaxes(2, 3).reshape(batch, group, 1, landings, -1)
    factors = weights.reshape(group, -1, 1, depth * taps) * np.tile(windows.inside, depth)
    y = x._combine(entries, factors, (batch, filters, *windows.shape))
    return y if bias is None else y + per_channel(bias, y.ndim)


def average_pool(
    x: Tensor, *, kernel_shape: Sequence[int], count_include_pad: int = 0, **geometry: Any
) -> Tensor:
    windows = slide(x.shape, kernel_shape, **geometry)
    counts = (windows.padded if count_include_pad else windows.inside).sum(axis=1, keepdims=True)
    if not counts.all():
        raise ValueError("a window holds nothing but padding")
    entries = windows.in_every_channel(x.shape)
    return x._combine(entries, windows.inside / counts, x.shape[:2] + windows.shape)


def max_pool(
    x: Tensor, *, kernel_shape: Sequence[int], storage_order: int = 0, **geometry: Any
) -> Tensor:
    """`storage_order` concerns only the winners' indices, which are not produced."""
    windows = slide(x.shape, kernel_shape, **geometry)
    entries = np.where(windows.inside, windows.in_every_channel(x.shape), -1)
    rows = entries.reshape(-1, entries.shape[-1])
    return x._window_max(rows, x.shape[:2] + windows.shape, kind="maxpool")


def per_channel(vector: Value, ndim: int) -> Value:
    """`vector`, shaped to broadcast along axis 1 of a tensor with `ndim` axes."""
    return vector.reshape(vector.shape + (1,) * (ndim - 1 - vector.ndim))


def _padding(
    auto_pad: str, length: int, reach: int, stride: int, pads: Sequence[int]
) -> tuple[int, int]:
    """The padding before and after one axis."""
    if auto_pad in ("NOTSET", ""):
        return pads[0], pads[1]
    if auto_pad == "VALID":
        return 0, 0
    if auto_pad not in ("SAME_UPPER", "SAME_LOWER"):
        raise ValueError(f"unknown auto_pad {auto_pad!r}")
    total = max((length - 1) // stride * stride + reach - length, 0)
    less, more = total // 2, total - total // 2
    return (less, more) if auto_pad == "SAME_UPPER" else (more, less)


def _outer(combine: np.ufunc, earlier: Any, axis: Any) -> Any:
    """Extend a (landing, kernel entry) table by one more axis of space."""
    table = combine(earlier[:, None, :, None], axis[None, :, None, :])
    return table.reshape(len(earlier) * len(axis), -1)
