"""Where a margin is no help: an input that is fixed, and a cell that is a single point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.param import ScalarParam
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_fixed, value

from pyomo_nn._arrays import Floats
from pyomo_nn.network.trees.cells import Cells

_ROUNDING = 1e-7  # of a range: how far a solver may miss a point


@dataclass(frozen=True, eq=False)
class Sum:
    """weights · variables + constant."""

    weights: Floats
    variables: Sequence[VarData]
    constant: float
    given: Sequence[Any]  # each variable, or the caller's expression that it stands for

    def range(self, as_fixed: bool = False) -> tuple[float, float]:
        """Over the variables' present bounds; `as_fixed` holds a fixed one at its value."""
        ends = [
            (value(item, exception=False),) * 2 if as_fixed and is_fixed(item) else variable.bounds
            for variable, item in zip(self.variables, self.given, strict=True)
        ]
        terms = self.weights[:, None] * np.array(ends, dtype=float).reshape(-1, 2)
        low, high = np.sort(terms, axis=1).sum(axis=0) + self.constant
        return float(low), float(high)

    def size(self) -> float:
        """The most that it could be if no terms cancelled."""
        reach = [max(map(abs, variable.bounds)) for variable in self.variables]
        return float(abs(self.weights) @ reach) + abs(self.constant)


class Room(ScalarParam):
    """How far up (`side` 1) or down (−1) a feature that is held in a margin is from its cell.

    It is zero for a feature that can move, and is worked out whenever it is read, so inputs may be
    fixed and freed at any time. Use it only as a bound: in a row, solvers want Pyomo's own types.
    """

    def __init__(self, feature: Sum, cells: Cells, scale: float, side: int) -> None:
        super().__init__(initialize=0.0, mutable=True)
        self._feature, self._cells, self._scale, self._side = feature, cells, scale, side

    def __call__(self, exception: bool = True) -> float:
        low, high = self._feature.range(as_fixed=True)
        lower, upper, ends = self._cells
        first, last = ends[:-1].searchsorted([low, high])
        if first != last or np.isnan(low + high):
            return 0.0
        distance = lower[first] - high if self._side > 0 else low - upper[first]
        return float(max(distance, 0)) / self._scale


def settle(feature: Sum, points: Sequence[tuple[VarData, float]]) -> None:
    """After a solve: if a cell of one point was chosen, put a feature of one variable right on it.

    `points` has the indicator and the point of each such cell. To LightGBM, 1e-14 is not zero.
    """
    variable = feature.variables[0]
    for indicator, point in points:
        if (indicator.value or 0) > 0.5 and not variable.fixed and variable.value is not None:
            exact = float(
                np.clip((point - feature.constant) / feature.weights[0], *variable.bounds)
            )
            # Inside a disjunct that is off, the indicator says nothing about the variable.
            if abs(exact - variable.value) <= _ROUNDING * (variable.ub - variable.lb):
                variable.set_value(exact + 0.0, skip_validation=True)
