"""What a step of a pipeline reads, with what trees must know of how it was computed.

Thresholds often lie right on training values, where the last digit of a scaler decides the side.
So trees skip the scalers, and get the cuts that the scalers' own arithmetic implies.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.tracing.tensor import Tensor, Value, concatenate

# For cuts on the given features: the same cuts, on what those were before they were scaled.
Unscale = Callable[[Indices, Floats], Floats]
Transform = Callable[[Floats], Floats]  # of a matrix; it never falls, and keeps the columns apart

_FAR = 1e150  # beyond any data, and safe to scale
_SIGN = np.int64(-(2**63))


class Features(Tensor):
    """A vector that scalers made of `unscaled`. A `sparse` one leaves its zeros out.

    Selecting entries keeps that knowledge, and arithmetic gives a plain tensor.
    """

    def __init__(
        self,
        value: Value,
        sparse: bool = False,
        unscaled: Value | None = None,
        unscale: Unscale = lambda features, cuts: cuts,
    ) -> None:
        assert isinstance(value, Tensor)
        super().__init__(value._builder, value._weight, value._bias, value.shape)
        self.sparse, self.unscale = sparse, unscale
        self.unscaled = value if unscaled is None else unscaled

    def __getitem__(self, key: Any) -> Tensor:
        value, kept = super().__getitem__(key), np.arange(self.size)[key]
        if value.ndim != 1:
            return value
        return Features(
            value, self.sparse, self.unscaled[key], lambda j, cuts: self.unscale(kept[j], cuts)
        )


def as_features(x: Value) -> Features:
    return x if isinstance(x, Features) else Features(x)


def is_sparse(x: Value) -> bool:
    return isinstance(x, Features) and x.sparse


def scaled(
    x: Value,
    scale: Floats | float,
    shift: Floats | float,
    transform: Transform,
    limits: Sequence[float] = (),
) -> Features:
    """x · scale + shift, clipped to any `limits`, which the framework computes by `transform`."""
    before, y = as_features(x), x * scale + shift
    scales, shifts = (np.broadcast_to(np.asarray(each, float), x.shape) for each in (scale, shift))

    def unscale(j: Indices, cuts: Floats) -> Floats:
        guess = (cuts - shifts[j]) / scales[j]
        error = 4 * np.spacing((abs(cuts) + abs(shifts[j])) / scales[j])
        return before.unscale(j, _last_at_most(transform, x.size, j, cuts, guess, error))

    return Features(
        y.clip(limits[0], limits[1]) if limits else y, before.sparse, before.unscaled, unscale
    )


def weighted(x: Value, weight: float | None) -> Value:
    if weight is None:
        return x
    if weight > 0:
        return scaled(x, weight, 0.0, lambda rows: rows * weight)
    return Features(x * weight, is_sparse(x))


def joined(values: Sequence[Value], sparse: bool | None = None) -> Features:
    """The vectors end to end. Unless told, the result is sparse if any of them is."""
    parts = list(map(as_features, values))
    starts = np.cumsum([0, *(part.size for part in parts)])

    def unscale(j: Indices, cuts: Floats) -> Floats:
        result, owners = cuts.copy(), starts.searchsorted(j, side="right") - 1
        for k in np.unique(owners):
            own = owners == k
            result[own] = parts[k].unscale(j[own] - starts[k], cuts[own])
        return result

    return Features(
        concatenate(parts, axis=0),
        any(part.sparse for part in parts) if sparse is None else sparse,
        concatenate([part.unscaled for part in parts], axis=0),
        unscale,
    )


def _last_at_most(
    transform: Transform, width: int, columns: Indices, cuts: Floats, guess: Floats, error: Floats
) -> Floats:
    """The largest float in each column that is transformed to at most its cut, by bisection.

    It is ±∞ where all floats are, or none.
    """
    if not len(cuts):
        return cuts
    order = np.lexsort([cuts, columns])
    is_new = np.ones(len(cuts), dtype=bool)
    is_new[1:] = (columns[order][1:] != columns[order][:-1]) | (cuts[order][1:] != cuts[order][:-1])
    once = order[is_new]
    columns, cuts, guess, error = columns[once], cuts[once], guess[once], error[once]

    def is_at_most(x: Floats, which: Any = slice(None)) -> NDArray[np.bool_]:
        own = columns[which]
        rows = np.arange(len(own)) - own.searchsorted(own)
        matrix = np.zeros((rows.max() + 1, width))
        matrix[rows, own] = x
        return transform(matrix)[rows, own] <= cuts[which]

    near = np.nan_to_num([guess - error, guess + error]).clip(-_FAR, _FAR)
    low = _ranks(np.where(is_at_most(near[0]), near[0], -_FAR).view(np.int64))
    high = _ranks(np.where(is_at_most(near[1]), _FAR, near[1]).view(np.int64))
    while len(wide := np.flatnonzero(low + 1 < high)):
        middle = (low[wide] >> 1) + (high[wide] >> 1) + (low[wide] & high[wide] & 1)
        holds = is_at_most(_ranks(middle).view(float), wide)
        low[wide[holds]], high[wide[~holds]] = middle[holds], middle[~holds]
    last, first = _ranks(low).view(float), _ranks(high).view(float)
    result = np.empty(len(order))
    found = np.select([first == _FAR, last == -_FAR], [np.inf, -np.inf], last)
    result[order] = found[is_new.cumsum() - 1]
    return result


def _ranks(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """From the bits of floats to integers in the floats' order, and back."""
    return np.where(bits < 0, _SIGN - bits, bits)
