"""A MIP as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.lp import LinearProgram


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise cost · x + offset, with row_lower ≤ matrix · x ≤ row_upper and lower ≤ x ≤ upper."""

    matrix: sparse.csr_array
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    cost: Floats
    offset: float

    def value(self, point: Floats) -> float:
        return float(self.cost @ point + self.offset)

    def violation(self, point: Floats) -> float:
        """How far `point` is outside the rows and bounds, relative to the size of their terms.

        Integer terms hardly count: a big M must not excuse a broken row.
        """
        sizes = abs(point) * np.where(self.integer, 1e-5, 1.0)
        activity, size = self.matrix @ point, 1 + abs(self.matrix) @ sizes
        rows = np.maximum(self.row_lower - activity, activity - self.row_upper) / size
        bounds = np.maximum(self.lower - point, point - self.upper) / (1 + abs(point))
        return float(max(rows.max(initial=0), bounds.max(initial=0)))

    def rows_by_sense(self) -> Iterator[tuple[str, sparse.csr_array, Floats]]:
        """The rows as "=", "<" and ">", for solvers that prefer one side to a row."""
        equal = self.row_lower == self.row_upper
        for sense, sides, chosen in (
            ("=", self.row_upper, equal),
            ("<", self.row_upper, ~equal & np.isfinite(self.row_upper)),
            (">", self.row_lower, ~equal & np.isfinite(self.row_lower)),
        ):
            if chosen.any():
                yield sense, self.matrix[chosen], sides[chosen]

    def with_columns(self, lower: Floats, upper: Floats) -> Program:
        """With further continuous columns, as yet in no row."""
        empty = sparse.csr_array((len(self.row_lower), len(lower)))
        return replace(
            self,
            matrix=sparse.hstack([self.matrix, empty], format="csr"),
            lower=np.concatenate([self.lower, lower]),
            upper=np.concatenate([self.upper, upper]),
            integer=np.concatenate([self.integer, np.zeros(len(lower), dtype=bool)]),
            cost=np.concatenate([self.cost, np.zeros(len(lower))]),
        )

    def with_cuts(self, cuts: Cuts) -> Program:
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, cuts.matrix], format="csr"),
            row_lower=np.concatenate([self.row_lower, np.full(len(cuts), -np.inf)]),
            row_upper=np.concatenate([self.row_upper, cuts.upper]),
        )

    def with_objective_above(self, value: float) -> Program:
        row = sparse.csr_array(-self.cost[None])
        return self.with_cuts(Cuts(row, np.array([self.offset - value]), np.array([-1])))

    def relaxation(self, deadline: float = math.inf, **options: Any) -> LinearProgram:
        bounds = self.row_lower, self.row_upper, self.lower, self.upper
        return LinearProgram(self.matrix, *bounds, deadline=deadline, **options)
