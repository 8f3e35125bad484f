"""The array types used throughout, and sparse rows as Python lists."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]


def row_terms(
    matrix: sparse.csr_array, columns: Sequence[Any]
) -> Iterator[tuple[list[Any], list[float]]]:
    """For each row, what `columns` holds at its non-zeros, and their values."""
    items, values = list(map(columns.__getitem__, matrix.indices.tolist())), matrix.data.tolist()
    for start, end in itertools.pairwise(matrix.indptr.tolist()):
        yield items[start:end], values[start:end]


def stacked(
    blocks: Sequence[tuple[Floats, Indices, Floats]], width: int
) -> tuple[sparse.csr_array, Floats]:
    """Dense blocks of rows, each with its columns and its sides, as one matrix and its sides."""
    values = np.concatenate([np.zeros(0), *(rows.ravel() for rows, _, _ in blocks)])
    columns = [np.zeros(0, dtype=int), *(np.tile(own, len(rows)) for rows, own, _ in blocks)]
    lengths = [np.zeros(1, dtype=int), *(np.full(len(rows), len(own)) for rows, own, _ in blocks)]
    ends = np.cumsum(np.concatenate(lengths))
    matrix = sparse.csr_array((values, np.concatenate(columns), ends), (len(ends) - 1, width))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix, np.concatenate([np.zeros(0), *(sides for _, _, sides in blocks)])
