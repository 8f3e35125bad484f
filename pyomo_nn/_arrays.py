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
