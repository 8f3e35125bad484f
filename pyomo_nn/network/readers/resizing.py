"""Resizing by constant factors, an axis at a time. The arguments are those of ONNX's Resize."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.readers.onnx_shapes import integers
from pyomo_nn.network.tracing.indexing import Shape, positions
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Value, combine, constant

_CROP = "tf_crop_and_resize"
_ROUNDINGS: dict[str, Callable[[Floats], Floats]] = {
    "round_prefer_floor": lambda place: np.ceil(place - 0.5),
    "round_prefer_ceil": lambda place: np.floor(place + 0.5),
    "floor": np.floor,
    "ceil": np.ceil,
}


@dataclass(frozen=True)
class Interpolation:
    """How a value is made from the entries around a place."""

    mode: str = "nearest"
    nearest_mode: str = "round_prefer_floor"
    cubic_coeff_a: float = -0.75
    antialias: int = 0
    exclude_outside: int = 0

    def taps(self, places: Floats, length: int, scale: float) -> tuple[Indices, Floats]:
        """A row of entries and a row of their weights for each place."""
        if self.mode == "nearest":
            cells = self._nearest(places)[:, None]
            weights: Floats = np.ones(cells.shape)
        elif self.mode in ("linear", "cubic"):
            stretch = max(1, 1 / scale) if self.antialias else 1
            radius = math.ceil(stretch * (1 if self.mode == "linear" else 2))
            check_size([len(places), 2 * radius], "a layer's matrix")
            cells = np.floor(places)[:, None] + np.arange(1 - radius, 1 + radius)
            weights = self._filter(abs(cells - places[:, None]) / stretch)
            if self.exclude_outside:
                weights *= (cells >= 0) & (cells < length)
            totals = weights.sum(axis=1, keepdims=True)
            weights /= np.where(totals == 0, 1, totals)
        else:
            raise ValueError(f"unknown mode {self.mode!r}")
        return cells.clip(0, length - 1).astype(np.intp), weights

    def _nearest(self, places: Floats) -> Floats:
        if self.nearest_mode not in _ROUNDINGS:
            raise ValueError(f"unknown nearest_mode {self.nearest_mode!r}")
        # A scale such as 0.6 is stored in float32, and its rounding must not decide a tie.
        # In onnxruntime it may, as from 14 entries to 2 with "asymmetric" and "floor".
        halves = np.round(2 * places) / 2
        tied = abs(places - halves) <= 1e-7 * (1 + abs(places))
        return _ROUNDINGS[self.nearest_mode](np.where(tied, halves, places))

    def _filter(self, distance: Floats) -> Floats:
        """A triangle, or Keys's cubic."""
        if self.mode == "linear":
            return np.maximum(1 - distance, 0)
        a = self.cubic_coeff_a
        near = (distance - 1) * ((a + 2) * distance**2 - distance - 1)
        far = a * (distance - 1) * (distance - 2) ** 2
        return np.select([distance <= 1, distance < 2], [near, far], 0.0)


def resize(
    x: Value,
    roi: Any = None,
    scales: Any = None,
    sizes: Any = None,
    *,
    axes: Sequence[int] | None = None,
    coordinate_transformation_mode: str = "half_pixel",
    extrapolation_value: float = 0.0,
    keep_aspect_ratio_policy: str = "stretch",
    **method: Any,
) -> Value:
    if roi is not None and scales is None and sizes is None:
        return upsample(x, roi, **method)  # opset 10 has the scales in second place
    axes = range(x.ndim) if axes is None else axes
    interpolation, grid = Interpolation(**method), coordinate_transformation_mode
    lengths = tuple(x.shape[axis] for axis in axes)
    factors, counts = _targets(lengths, scales, sizes, keep_aspect_ratio_policy)
    regions = np.array([[0.0, 1.0]] * len(axes))
    if grid == _CROP and roi is not None and roi.size:
        regions = constant(roi, "the region").reshape(2, len(axes)).T
    inside = np.ones((1,) * x.ndim, dtype=bool)
    for axis, length, scale, count, region in zip(
        axes, lengths, factors, counts, regions, strict=True
    ):
        if (count, scale, *region) == (length, 1, 0, 1):
            continue
        check_size([x.size // length, count])
        places = _places(grid, length, count, scale, region)
        x = _along(x, axis, *interpolation.taps(places, length, scale))
        within = (places >= 0) & (places <= length - 1 + 1e-9)
        inside = inside & np.moveaxis(within.reshape(-1, *[1] * (x.ndim - 1)), 0, axis)
    return x * inside + np.where(inside, 0, extrapolation_value) if grid == _CROP else x


def upsample(x: Value, scales: Any, *, mode: str = "nearest") -> Value:
    """Upsample, and Resize as it was in opset 10."""
    factors = constant(scales, "the scales")
    if factors.shape != (x.ndim,):
        raise ValueError(f"it needs {x.ndim} scales, not {factors.size}")
    for axis, scale in enumerate(factors):
        method: dict[str, Any] = {"mode": mode, "nearest_mode": "ceil" if scale < 1 else "floor"}
        x = resize(
            x, None, [scale], axes=[axis], coordinate_transformation_mode="asymmetric", **method
        )
    return x


def _targets(lengths: Shape, scales: Any, sizes: Any, policy: str) -> tuple[Floats, list[int]]:
    """The scale and the new length of each axis."""
    by_size = sizes is not None and len(integers(sizes)) > 0
    if not by_size and scales is None:
        raise ValueError("it needs scales or sizes")
    given = np.array(integers(sizes)) if by_size else constant(scales, "the scales")
    if given.shape != (len(lengths),) or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"it needs {len(lengths)} positive scales or sizes, not {given.tolist()}")
    if not by_size:
        # In float32, as onnxruntime has it, 10 · 0.7 is 7.
        return given, [int(n) for n in given.astype(np.float32) * np.array(lengths, np.float32)]
    factors = given / lengths
    if policy in ("not_larger", "not_smaller"):
        factors[:] = factors.min() if policy == "not_larger" else factors.max()
    elif policy != "stretch":
        raise ValueError(f"unknown keep_aspect_ratio_policy {policy!r}")
    return factors, [int(n + 0.5) for n in factors * lengths]


def _places(grid: str, length: int, count: int, scale: float, region: Floats) -> Floats:
    """Where each new entry lies on the old axis."""
    new = np.arange(count)
    centres = (new + 0.5) / scale
    match grid:
        case "half_pixel":
            return centres - 0.5
        case "half_pixel_symmetric":
            return centres - 0.5 + (length - count / scale) / 2
        case "pytorch_half_pixel":
            return centres - 0.5 if count > 1 else np.zeros(count)
        case "tf_half_pixel_for_nn":
            return centres
        case "asymmetric":
            return new / scale
        case "align_corners":
            return np.linspace(0, length - 1, count)
        case "tf_crop_and_resize":
            first, last = region * (length - 1)
            return np.linspace(first if count > 1 else (first + last) / 2, last, count)
    raise ValueError(f"unknown coordinate_transformation_mode {grid!r}")


def _along(x: Value, axis: int, cells: Indices, weights: Floats) -> Value:
    check_size([x.size // x.shape[axis], cells.size], "a layer's matrix")
    y = combine(x, np.moveaxis(positions(x.shape), axis, -1)[..., cells], weights)
    order = list(range(x.ndim - 1))
    order.insert(axis % x.ndim, x.ndim - 1)
    return y.transpose(order)
