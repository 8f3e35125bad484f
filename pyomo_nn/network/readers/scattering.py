"""Scattering to constant places, which is how a graph network passes messages along its edges."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Indices
from pyomo_nn.network.readers.onnx_shapes import gather_elements, gather_nd
from pyomo_nn.network.tracing.indexing import positions
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import UNBOUNDED, Tensor, Value, concatenate

_UFUNCS: dict[str, np.ufunc] = {
    "add": np.add,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
}


def scatter_elements(
    data: Value, indices: Value, updates: Value, *, axis: int = 0, reduction: str = "none"
) -> Value:
    targets = gather_elements(positions(data.shape), indices, axis=axis)
    # torch allows more updates than indices, and exports them all.
    return _scatter(data, targets, updates[tuple(map(slice, indices.shape))], reduction)


def scatter_nd(data: Value, indices: Value, updates: Value, *, reduction: str = "none") -> Value:
    every = positions(data.shape)
    if indices.shape[-1] == 0:
        check_size([*indices.shape[:-1], data.size])
        targets: Value = np.broadcast_to(every, indices.shape[:-1] + data.shape)
    else:
        targets = gather_nd(every, indices)
    return _scatter(data, targets, updates, reduction)


def _scatter(data: Value, targets: Value, updates: Value, reduction: str) -> Value:
    """`targets` has the flat position in `data` of each of the `updates`."""
    if targets.shape != updates.shape:
        raise ValueError(
            f"the indices ask for updates of shape {targets.shape}, not {updates.shape}"
        )
    places, old, new = np.asarray(targets).ravel(), data.reshape(-1), updates.reshape(-1)
    if reduction == "none":
        result = _replace(old, places, new)
    elif reduction == "mean":
        total, counts = _reduce(old, places, new, "add"), 1 + np.bincount(places, None, old.size)
        is_integer = not isinstance(total, Tensor) and total.dtype.kind in "iu"
        result = np.asarray(total) // counts if is_integer else total / counts
    elif reduction in _UFUNCS:
        result = _reduce(old, places, new, reduction)
    else:
        raise ValueError(f"unknown reduction {reduction!r}")
    return result.reshape(data.shape)


def _replace(old: Value, places: Indices, new: Value) -> Value:
    sources = np.arange(old.size)
    sources[places] = old.size + np.arange(new.size)
    kept = sources[places] - old.size
    lost = np.flatnonzero(kept != np.arange(new.size))
    if not _same(new[lost], new[kept[lost]]):
        raise ValueError(
            "different updates go to one entry with no reduction, so the result is undefined; "
            "torch exports scatter_reduce's mean like this, so load the module itself"
        )
    return concatenate([old, new], axis=0)[sources]


def _same(a: Value, b: Value) -> bool:
    if not isinstance(a, Tensor) or not isinstance(b, Tensor):
        return np.array_equal(np.asarray(a), np.asarray(b))
    return np.array_equal(a._bias, b._bias) and not (a._weight != b._weight).nnz


def _reduce(old: Value, places: Indices, new: Value, reduction: str) -> Value:
    """Each old entry, combined with all the new ones that go to its place."""
    both = concatenate([old, new], axis=0)
    if not isinstance(both, Tensor):
        result = both[: old.size]
        _UFUNCS[reduction].at(result, places, both[old.size :])
        return result
    owners = np.concatenate([np.arange(old.size), places])
    if reduction == "add":
        terms = (np.ones(both.size), (owners, np.arange(both.size)))
        return both._map(sparse.csr_array(terms, shape=(old.size, both.size)), (old.size,))
    if reduction == "max":
        return _largest(both, owners)
    if reduction == "min":
        return -_largest(-both, owners)
    if not isinstance(new, Tensor):
        return old * _reduce(np.ones(old.size), places, new, "mul")
    if isinstance(old, Tensor) or len(set(places.tolist())) < len(places):
        raise ValueError("not piecewise linear: it multiplies values that depend on the inputs")
    return _replace(old, places, new * old[places])


def _largest(values: Tensor, owners: Indices) -> Value:
    """For each owner 0, 1, …, the largest of its values. Value k belongs to owner k."""
    counts = np.bincount(owners)
    check_size([len(counts), counts.max()], "a layer's matrix")
    order = np.argsort(owners, kind="stable")
    windows = np.full((len(counts), counts.max()), -1)
    windows[owners[order], np.arange(len(order)) - (counts.cumsum() - counts)[owners[order]]] = (
        order
    )
    # An infinite value wins outright. torch clears entries with one.
    infinite = np.flatnonzero(values._bias >= UNBOUNDED)
    sources = np.arange(len(counts))
    sources[owners[infinite]], counts[owners[infinite]] = infinite, 1
    contested = np.flatnonzero(counts > 1)
    if not len(contested):
        return values[sources]
    sources[contested] = values.size + np.arange(len(contested))
    winners = values._window_max(windows[contested], contested.shape, kind="max")
    return concatenate([values, winners], axis=0)[sources]
