"""Shapes, flat positions, and the sparse matrices that are made from positions."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.tracing.limits import check_size

Shape = tuple[int, ...]


def positions(shape: Shape) -> Indices:
    """Each entry's place in C order."""
    return np.arange(check_size(shape)).reshape(shape)


def common_shape(*shapes: Shape) -> Shape:
    """The shape that `shapes` broadcast to."""
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not fit") from None
    check_size(shape)
    return shape


def product_shape(left: Shape, right: Shape) -> Shape:
    """The shape of a matrix product, by NumPy's rules."""
    if not left or not right or left[-1] != right[-min(2, len(right))]:
        raise ValueError(f"cannot multiply shape {left} by shape {right}")
    columns = right[-1:] if len(right) > 1 else ()
    shape = common_shape(left[:-2], right[:-2]) + left[-2:-1] + columns
    check_size(shape)
    return shape


def groups_along(shape: Shape, axis: int | Shape | None, keepdims: bool) -> tuple[Indices, Shape]:
    """The positions that a reduction gathers, a row for each result, and the result's shape."""
    axes = tuple(range(len(shape))) if axis is None else tuple(np.atleast_1d(axis).tolist())
    result = np.empty(shape, dtype=bool).any(axis=axes, keepdims=keepdims)
    moved = np.moveaxis(positions(shape), axes, range(-len(axes), 0))
    return moved.reshape(np.size(result), -1), np.shape(result)


def weighted_sums(entries: Indices, weights: Floats | float, width: int) -> sparse.csr_array:
    """The matrix that sums `weights · x[entries]` over their last axis, after broadcasting."""
    shape = np.broadcast_shapes(entries.shape, np.shape(weights))
    check_size(shape, "a layer's matrix")
    rows = math.prod(shape[:-1])
    data, columns = (np.broadcast_to(array, shape).flatten() for array in (weights, entries))
    matrix = sparse.csr_array((data, columns, np.arange(rows + 1) * shape[-1]), shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix


def check_product(left: sparse.csr_array, right: sparse.csr_array) -> None:
    """Refuse a product that may have too many nonzeros."""
    running = np.concatenate([[0], np.cumsum(np.diff(right.indptr)[left.indices], dtype=np.int64)])
    terms_by_row = np.diff(running[left.indptr])
    columns_in_use = np.count_nonzero(np.bincount(right.indices))
    check_size([np.minimum(terms_by_row, columns_in_use).sum()], "a layer's matrix")
