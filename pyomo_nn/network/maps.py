"""A layer's values as a sparse affine map of the variables that a model has so far.

SciPy takes longer to check a small matrix than to compute with it, so each function makes just one.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.network.layers import Affine

Matrix: TypeAlias = Floats | sparse.csc_array | sparse.csr_array

# From this share of non-zeros on, dense arithmetic is faster.
DENSE = 0.1


def best_form(matrix: Matrix) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.ascontiguousarray(matrix)
    if matrix.nnz > DENSE * matrix.shape[0] * matrix.shape[1]:
        return matrix.toarray(order="C")
    return matrix


def from_terms(
    rows: Indices, columns: Indices, weights: Floats, bias: Floats, width: int
) -> Affine:
    """The map with these terms, which are sorted by row."""
    starts = rows.searchsorted(np.arange(len(bias) + 1))
    return Affine(sparse.csr_array((weights, columns, starts), (len(bias), width)), bias)


def identity(size: int) -> Affine:
    return from_terms(np.arange(size), np.arange(size), np.ones(size), np.zeros(size), size)


def widen(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """The same rows over more columns, for variables that were made later."""
    if matrix.shape[1] == width:
        return matrix
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def dense_rows(matrix: sparse.csr_array, rows: Indices) -> Floats:
    """As matrix[rows].toarray()."""
    starts, lengths = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
    row = np.arange(len(rows)).repeat(lengths)
    terms = np.arange(len(row)) + (starts + lengths - lengths.cumsum())[row]
    result = np.zeros((len(rows), matrix.shape[1]))
    np.add.at(result, (row, matrix.indices[terms]), matrix.data[terms])
    return result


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
    weight, rows = values.weight, values.rows_of_weights()
    terms = kept[rows] & (weight.data != 0)
    return from_terms(
        rows[terms], weight.indices[terms], weight.data[terms], values.bias * kept, weight.shape[1]
    )


def with_variables(values: Affine, rows: Indices, first: int) -> Affine:
    """The map in which `rows` are new variables, numbered from `first`."""
    kept = np.ones(values.size, dtype=bool)
    kept[rows] = False
    weight, old_rows, width = values.weight, values.rows_of_weights(), first + len(rows)
    old = kept[old_rows] & (weight.data != 0)
    rows_of_terms = np.concatenate([old_rows[old], rows])
    columns = np.concatenate([weight.indices[old], np.arange(first, width)])
    weights = np.concatenate([weight.data[old], np.ones(len(rows))])
    order = rows_of_terms.argsort(kind="stable")
    return from_terms(
        rows_of_terms[order], columns[order], weights[order], values.bias * kept, width
    )
