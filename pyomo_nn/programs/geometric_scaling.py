"""Units for columns that have no bounds to go by."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.programs.scaling import Scaling

_SCALING_SWEEPS = 30


def geometric_scaling(matrix: sparse.csr_array, sides: Floats, box: Floats) -> Scaling:
    """Powers of two that bring all numbers near 1. `sides` and `box` have lines (lower, upper).

    Without bounds, only the numbers around a variable tell its unit. So fit logarithms: a
    coefficient is about size / unit, a side about its row's size, and a bound about the unit.
    """
    entries = matrix.tocoo()
    row, column, logs = entries.row, entries.col, np.log2(abs(entries.data))
    (side_sum, side_count), (bound_sum, bound_count) = _logarithms(sides), _logarithms(box)
    height, width = matrix.shape
    in_row = np.maximum(np.bincount(row, minlength=height) + side_count, 1)
    in_column = np.maximum(np.bincount(column, minlength=width) + bound_count, 1)
    sizes, units = side_sum / np.maximum(side_count, 1), np.zeros(width)
    for _ in range(_SCALING_SWEEPS):
        units = (np.bincount(column, sizes[row] - logs, width) + bound_sum) / in_column
        sizes = (np.bincount(row, logs + units[column], height) + side_sum) / in_row
    return Scaling(np.zeros(width), np.exp2(units.round()), np.zeros(width, dtype=bool))


def _logarithms(ends: Floats) -> tuple[Floats, Indices]:
    """For each pair of ends, the sum and the count of the logarithms that exist."""
    known = np.isfinite(ends) & (ends != 0)
    return np.log2(np.where(known, abs(ends), 1)).sum(axis=1), known.sum(axis=1)
