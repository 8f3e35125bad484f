"""The one LP helper: warm-started solves with a budget, and bounds that do not trust the solver."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn._work import spend
from pyomo_nn.programs.scaling import Scaling, column_sizes
from pyomo_nn.programs.tolerances import FINE, NOISE, ROUNDING, USUAL

EPSILON = float(np.finfo(float).eps)
INFINITE = 1e20  # a bound this large is no bound, as in every solver
_CANCELLED = 1e-13  # a reduced cost this small, against the terms that it sums, is zero
_SMALLEST_COEFFICIENT = 1e-12  # the least that HiGHS can be told to keep

_STATUS = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kModelEmpty: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kUnbounded: "unbounded",
}


def box_maximum(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """max w·x over the box, for each w along the last axis. A zero weight ignores its bounds."""
    corner = np.where(weights > 0, upper, np.where(weights < 0, lower, 0.0))
    return (weights * corner).sum(axis=-1)


def load_highs(
    matrix: sparse.csr_array, row_lower: Floats, row_upper: Floats, lower: Floats, upper: Floats
) -> Any:
    """A silent HiGHS instance that holds these rows and columns."""
    highs: Any = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.setOptionValue("small_matrix_value", _SMALLEST_COEFFICIENT)
    highs.addVars(len(lower), lower, upper)
    _add_rows(highs, matrix, row_lower, row_upper)
    return highs


def run_highs(highs: Any) -> None:
    """HiGHS keeps its thread pool between runs, and fails if the next run wants another size.

    That run may be the user's own, so take no pool over and leave none behind.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def _add_rows(highs: Any, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
    status = highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refuses a row with an infinite, NaN or huge (1e15) coefficient")


@dataclass
class Solution:
    """The end of one solve. `status` is "optimal", "infeasible", "unbounded" or "budget"."""

    status: str
    value: float
    point: Floats
    duals: Floats


class LinearProgram:
    """row_lower ≤ matrix · x ≤ row_upper and lower ≤ x ≤ upper, maximised for many objectives.

    Each solve stops after `iteration_limit` pivots, or at `deadline` on `time.monotonic`. HiGHS
    sees the program at unit size, by `scaling` or else by the bounds; the caller never does.
    """

    def __init__(
        self,
        matrix: sparse.csr_array | Floats,
        row_lower: Floats,
        row_upper: Floats,
        lower: Floats,
        upper: Floats,
        iteration_limit: int | None = None,
        deadline: float = np.inf,
        tolerance: float = USUAL,
        scaling: Scaling | None = None,
    ) -> None:
        self._set_matrix(sparse.csr_array(matrix))
        self.row_lower, self.row_upper = np.array(row_lower, float), np.array(row_upper, float)
        self.lower, self.upper = np.array(lower, float), np.array(upper, float)
        self.deadline = deadline
        self.iterations = 0
        spend(1.5e-3)
        self._columns = np.arange(len(lower), dtype=np.int32)
        self._scaling = scaling = scaling or self._own_scaling()
        rows, below, above, self._row_units = scaling.rows(self.matrix, row_lower, row_upper)
        self._highs = load_highs(rows, below, above, *map(scaling.scaled, (self.lower, self.upper)))
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        # Presolve would discard the basis, and blur infeasible with unbounded.
        self._highs.setOptionValue("presolve", "off")
        # Let HiGHS choose: primal after a new objective, dual after new rows or bounds.
        self._highs.setOptionValue("simplex_strategy", 0)
        self._highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        self._highs.setOptionValue("dual_feasibility_tolerance", tolerance)
        limit = iteration_limit or 10_000 + 50 * sum(self.matrix.shape)
        self._highs.setOptionValue("simplex_iteration_limit", limit)

    def _own_scaling(self) -> Scaling:
        box, none = (self.lower, self.upper), np.zeros(len(self.lower), dtype=bool)
        sizes = self.upper - self.lower
        if np.isinf(sizes).any():
            sizes = column_sizes(self.matrix, (self.row_lower, self.row_upper), box, none)
        return Scaling.of(*box, sizes, none)

    def _set_matrix(self, matrix: sparse.csr_array) -> None:
        # SciPy takes longer to derive these two than HiGHS takes to solve a small LP.
        self.matrix, self._transposed, self._magnitudes = matrix, matrix.T, abs(matrix)

    def add_rows(self, rows: sparse.csr_array, lower: Floats, upper: Floats) -> None:
        scaled, below, above, units = self._scaling.rows(rows, lower, upper)
        _add_rows(self._highs, scaled, below, above)
        self._row_units = np.concatenate([self._row_units, units])
        self._set_matrix(sparse.vstack([self.matrix, rows], format="csr"))
        self.row_lower = np.concatenate([self.row_lower, lower])
        self.row_upper = np.concatenate([self.row_upper, upper])

    def add_columns(self, columns: sparse.csc_array) -> None:
        """Each runs from 0 to 1."""
        count, data = columns.shape[1], columns.data / self._row_units[columns.indices]
        zeros, ones = np.zeros(count), np.ones(count)
        self._highs.addCols(
            count, zeros, zeros, ones, columns.nnz, columns.indptr, columns.indices, data
        )
        self._set_matrix(sparse.hstack([self.matrix, columns], format="csr"))
        self.lower, self.upper = np.append(self.lower, zeros), np.append(self.upper, ones)
        self._scaling = self._scaling.with_columns(count)
        self._columns = np.arange(len(self.lower), dtype=np.int32)

    def delete_rows(self, rows: Indices) -> None:
        self._highs.deleteRows(len(rows), rows.astype(np.int32))
        kept = np.delete(np.arange(len(self.row_lower)), rows)
        self._set_matrix(self.matrix[kept])
        self._row_units = self._row_units[kept]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

    def set_bounds(self, columns: Indices, lower: Floats, upper: Floats) -> None:
        self.lower[columns], self.upper[columns] = lower, upper
        below, above = (self._scaling.scaled(ends)[columns] for ends in (self.lower, self.upper))
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), below, above)

    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None:
        self.row_lower[rows], self.row_upper[rows] = lower, upper
        shift, units = (self.matrix @ self._scaling.origin)[rows], self._row_units[rows]
        sides = zip(
            ((lower - shift) / units).tolist(), ((upper - shift) / units).tolist(), strict=True
        )
        for row, (below, above) in zip(rows.tolist(), sides, strict=True):
            self._highs.changeRowBounds(row, below, above)

    def maximize(self, objective: Floats) -> Solution:
        """Solve, to the solver's tolerances. Use `upper_bound` where validity matters."""
        highs, unit = self._highs, self._scaling.cost_unit(objective, largest=(1, 2**14))
        highs.changeColsCost(
            len(self._columns), self._columns, objective * self._scaling.unit / unit
        )
        if np.isfinite(self.deadline):
            remaining = max(self.deadline - time.monotonic(), 0.0)
            highs.setOptionValue("time_limit", highs.getRunTime() + remaining)
        run_highs(highs)
        self.iterations += (pivots := max(highs.getInfoValue("simplex_iteration_count")[1], 0))
        spend(4e-4 + 1e-5 * pivots + 3e-9 * (pivots + 20) * self.matrix.nnz)
        solution = highs.getSolution()
        point = np.array(solution.col_value) if solution.value_valid else np.zeros(len(objective))
        duals = np.array(solution.row_dual) if solution.dual_valid else np.empty(0)
        if len(duals) != len(self.row_lower):
            duals = np.zeros(len(self.row_lower))
        status = _STATUS.get(highs.getModelStatus(), "budget")
        point = self._scaling.unscaled(point)
        return Solution(status, float(objective @ point), point, duals * unit / self._row_units)

    def upper_bound(
        self, objective: Floats, solution: Solution | None = None, padded: bool = True
    ) -> float:
        """A true upper bound on objective · x, whatever the solver's tolerances or budget.

        It is -inf only when a dual ray proves that no x is feasible.
        """
        solution = solution or self.maximize(objective)
        if solution.status == "infeasible":
            _, found, ray = self._highs.getDualRay()
            rays = [sign * np.array(ray) / self._row_units for sign in (1, -1)] if found else []
            if any(self.dual_bound(0 * objective, ray) < 0 for ray in rays):
                return -np.inf
        by_box = float(box_maximum(objective, self.lower, self.upper))
        bound = self.dual_bound(objective, solution.duals, padded)
        return bound if bound <= by_box else self.dual_bound(objective, 0 * solution.duals, padded)

    def proven_maximum(self, objective: Floats) -> tuple[float, Indices]:
        """An upper bound on objective · x, perhaps ∞, and the rows that prove it.

        It has a margin for the columns without bounds, whose rounding `dual_bound` cannot count.
        """
        solution = self.maximize(objective)
        shares = abs(solution.duals * self._row_units)
        duals = np.where(shares > NOISE * shares.max(initial=0), solution.duals, 0.0)
        margin = FINE * abs(duals) @ (self._magnitudes @ abs(solution.point))
        bound = self.dual_bound(objective, duals, cancelled=FINE / 10)
        return bound + float(margin), np.flatnonzero(duals)

    def dual_bound(
        self, objective: Floats, duals: Floats, padded: bool = True, cancelled: float = _CANCELLED
    ) -> float:
        """Weak duality: for any λ, c·x = λ·Ax + (c − Aᵀλ)·x, and each part is over a box.

        The worst rounding error of this sum is added; unless `padded`, only where it matters.
        """
        side = np.where(duals > 0, self.row_upper, self.row_lower)
        duals = np.where(np.isfinite(side), duals, 0.0)
        side = np.where(duals != 0, side, 0.0)
        reduced = objective - self._transposed @ duals
        if (free := np.isinf(self.upper - self.lower)).any():
            # A free column's reduced cost is 0 but for rounding, which ∞ must not multiply.
            reduced[free & (abs(reduced) <= cancelled * (abs(duals) @ self._magnitudes))] = 0
        bound = duals @ side + box_maximum(reduced, self.lower, self.upper)
        reach = np.maximum(_finite_size(self.lower), _finite_size(self.upper))
        size = abs(duals) @ (abs(side) + self._magnitudes @ reach) + abs(objective) @ reach
        error = (sum(self.matrix.shape) + 2) * EPSILON * size
        return float(
            bound + error if padded or error > ROUNDING * abs(objective) @ reach else bound
        )


def _finite_size(bounds: Floats) -> Floats:
    return np.where(np.isfinite(bounds), abs(bounds), 0.0)
