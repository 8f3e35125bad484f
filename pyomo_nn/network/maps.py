"""A layer's values as a sparse affine map of the variables that a model has so far."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Indices, Mask
from pyomo_nn.network.layers import Affine


def identity(size: int) -> Affine:
    return Affine(sparse.eye_array(size, format="csr"), np.zeros(size))


def widen(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """The same rows over more columns, for variables that were made later."""
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def stack(maps: Sequence[Affine], width: int) -> Affine:
    """The maps' values, laid end to end."""
    weights = [widen(part.weight, width) for part in maps]
    weight = weights[0] if len(maps) == 1 else sparse.vstack(weights, format="csr")
    return Affine(weight, np.concatenate([part.bias for part in maps]))


def compose(outer: Affine, inner: Affine) -> Affine:
    """v ↦ outer(inner(v))."""
    left, right = outer.weight, inner.weight
    products = int(np.diff(right.indptr)[left.indices].sum())
    (rows, middle), columns = left.shape, right.shape[1]
    # BLAS multiplies about thirty times as fast as the sparse product, zeros included.
    if products > max(rows * middle * columns / 30, 4 * middle * (rows + columns)):
        weight = sparse.csr_array(left.toarray() @ right.toarray())
    else:
        weight = left @ right
        weight.sort_indices()
    return Affine(weight, left @ inner.bias + outer.bias)


def only_rows(values: Affine, kept: Mask) -> Affine:
    """The map with its other rows set to zero."""
    if kept.all():
        return values
    weight = values.weight.copy()
    weight.data *= np.repeat(kept, np.diff(weight.indptr))
    weight.eliminate_zeros()
    return Affine(weight, values.bias * kept)


def with_variables(values: Affine, rows: Indices, first: int) -> Affine:
    """The map in which `rows` are new variables, numbered from `first`."""
    kept = np.ones(values.size, dtype=bool)
    kept[rows] = False
    rest, width = only_rows(values, kept), first + len(rows)
    new = sparse.csr_array(
        (np.ones(len(rows)), (rows, np.arange(first, width))), (values.size, width)
    )
    return Affine(widen(rest.weight, width) + new, rest.bias)
