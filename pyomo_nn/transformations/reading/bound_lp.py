"""Bounds on one variable by an LP, in any units and with variables that have no bounds."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.programs.lp import LinearProgram, box_maximum
from pyomo_nn.programs.scaling import Scaling

_CANCELLED = 1e-10  # a reduced cost this small, against the terms that it sums, is zero
_SCALING_SWEEPS = 30


class BoundLP:
    """Rows sides[:, 0] ≤ matrix · x ≤ sides[:, 1], over a box that may be open."""

    def __init__(self, matrix: sparse.csr_array, sides: Floats, box: Floats) -> None:
        rows, self._units = _scales(matrix, sides, box)
        self._matrix = sparse.diags_array(1 / rows) @ matrix @ sparse.diags_array(self._units)
        self._sides = sides / rows[:, None]
        (low, high), (lower, upper) = self._sides.T, box.T / self._units
        as_it_is = Scaling(np.zeros(len(box)), np.ones(len(box)), np.zeros(len(box), dtype=bool))
        self._lp = LinearProgram(
            self._matrix, low, high, lower, upper, tolerance=1e-9, scaling=as_it_is
        )

    def maximum(self, column: int, sign: float, box: Floats) -> tuple[float, Indices]:
        """At least the largest sign · x[column], perhaps ∞; and the rows that prove it.

        By weak duality: for any λ, c·x = λ·Ax + (c − Aᵀλ)·x, and each part is over a box.
        """
        lower, upper = box.T / self._units
        cost = sign * np.eye(1, len(lower), column)[0]
        self._lp.set_bounds(np.arange(len(lower)), lower, upper)
        solution = self._lp.maximize(cost)
        side = np.where(solution.duals > 0, self._sides[:, 1], self._sides[:, 0])
        used = np.isfinite(side) & (
            abs(solution.duals) > 1e-14 * abs(solution.duals).max(initial=0)
        )
        duals, side = np.where(used, solution.duals, 0), np.where(used, side, 0)
        reduced, terms = cost - duals @ self._matrix, abs(duals) @ abs(self._matrix)
        reduced[abs(reduced) <= _CANCELLED * terms] = 0
        bound = duals @ side + box_maximum(reduced, lower, upper)
        margin = 10 * _CANCELLED * (abs(duals) @ abs(side) + terms @ abs(solution.point))
        return float((bound + margin) * self._units[column]), np.flatnonzero(used)


def _scales(matrix: sparse.csr_array, sides: Floats, box: Floats) -> tuple[Floats, Floats]:
    """A size for each row and a unit for each column, powers of two that bring all numbers near 1.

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
    return np.exp2(sizes.round()), np.exp2(units.round())


def _logarithms(ends: Floats) -> tuple[Floats, Indices]:
    """For each pair of ends, the sum and the count of the logarithms that exist."""
    known = np.isfinite(ends) & (ends != 0)
    return np.log2(np.where(known, abs(ends), 1)).sum(axis=1), known.sum(axis=1)
