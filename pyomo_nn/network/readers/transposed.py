"""Transposed convolution, with the attributes of ONNX's ConvTranspose."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_nn.network.readers.sliding import Windows, correlate
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Tensor, Value, constant


def convolve_transposed(
    x: Tensor,
    kernel: Value,
    bias: Value | None = None,
    *,
    group: int = 1,
    kernel_shape: Sequence[int] | None = None,
    strides: Sequence[int] | None = None,
    dilations: Sequence[int] | None = None,
    pads: Sequence[int] | None = None,
    auto_pad: str = "NOTSET",
    output_padding: Sequence[int] | None = None,
    output_shape: Sequence[int] | None = None,
) -> Tensor:
    """Entry i adds kernel entry k to output stride · i + dilation · k - padding, on each axis.

    The kernel has the shape (channels, filters / group, *space).
    """
    weights = constant(kernel, "the kernel")
    channels, filters, *extent = weights.shape
    rank = len(extent)
    strides, dilations = strides or [1] * rank, dilations or [1] * rank
    pads, extra = pads or [0] * 2 * rank, output_padding or [0] * rank
    wanted = list(output_shape or [])[-rank:]  # some exporters list the batch and channels too
    ranks = {
        x.ndim - 2,
        len(strides),
        len(dilations),
        len(pads) / 2,
        len(extra),
        len(wanted or extra),
    }
    if not rank or ranks != {rank} or list(kernel_shape or extent) != extent:
        raise ValueError(f"a {rank}-D kernel does not fit its attributes and an input of {x.shape}")
    if min(group, *strides, *dilations) < 1 or min(*pads, *extra) < 0:
        raise ValueError("group, strides and dilations must be positive, pads not negative")
    if channels != x.shape[1] or channels % group:
        raise ValueError(f"a kernel of shape {weights.shape} does not fit an input of {x.shape}")
    if auto_pad not in ("NOTSET", "", "VALID", "SAME_UPPER", "SAME_LOWER"):
        raise ValueError(f"unknown auto_pad {auto_pad!r}")

    windows = Windows()
    for axis, length in enumerate(x.shape[2:]):
        stride, offsets = strides[axis], dilations[axis] * np.arange(extent[axis])
        full = stride * (length - 1) + int(offsets[-1]) + 1 + extra[axis]
        if wanted or auto_pad.startswith("SAME"):
            count = wanted[axis] if wanted else stride * length
            # An output_shape that is too long adds entries at the end, as in onnxruntime.
            cropped = max(full - count, 0) if wanted else full - count
            before = cropped // 2 if auto_pad == "SAME_UPPER" else cropped - cropped // 2
        else:
            before, after = (0, 0) if auto_pad == "VALID" else pads[axis::rank]
            count = full - before - after
        if count < 1:
            raise ValueError(f"the padding leaves nothing of an input of shape {x.shape}")
        check_size([count, len(offsets)], "a layer's matrix")
        places, between = np.divmod(np.arange(count)[:, None] + before - offsets, stride)
        windows.add_axis(np.where(between, -1, places), length)
    by_filter = weights.reshape(group, -1, filters, *extent).swapaxes(1, 2)
    return correlate(x, by_filter.reshape(group * filters, -1, *extent), bias, group, windows)
