"""Interval propagation: the bounds that each row by itself implies."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.scaling import row_numbers

_SWEEPS = 30


def propagate(
    matrix: sparse.csr_array, sides: tuple[Floats, Floats], box: tuple[Floats, Floats]
) -> tuple[Floats, Floats]:
    """From a·x ≤ b,  aⱼxⱼ ≤ b − the least of the other terms; again while a range shrinks by 5 %.

    The result is safe against rounding. Bounds that cross prove the rows infeasible.
    """
    lower, upper = box[0].copy(), box[1].copy()
    used = matrix.data != 0
    row, column, count = row_numbers(matrix)[used], matrix.indices[used], matrix.shape[0]
    rounding = (np.diff(matrix.indptr)[row] + 3) * EPSILON
    for _ in range(_SWEEPS):
        before, open_ends = upper - lower, np.isinf([lower, upper]).sum()
        for a, side in ((matrix.data[used], sides[1][row]), (-matrix.data[used], -sides[0][row])):
            least = a * np.where(a > 0, lower[column], upper[column])
            infinite = np.isinf(least)
            least[infinite] = 0
            others = np.bincount(row, least, count)[row] - least
            error = rounding * (np.bincount(row, abs(least), count)[row] + abs(side))
            alone = np.bincount(row, infinite, count)[row] == infinite
            end = np.where(alone, side - others + error, np.inf) / a
            np.minimum.at(upper, column[a > 0], end[a > 0])
            np.maximum.at(lower, column[a < 0], end[a < 0])
        shrinks = (upper - lower < 0.95 * before).any() or np.isinf(
            [lower, upper]
        ).sum() < open_ends
        if not shrinks or (lower > upper).any():
            break
    return lower, upper
