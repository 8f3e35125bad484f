"""Where a margin is no help: an input that is fixed within it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.base.param import ScalarParam
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import is_fixed, value

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import disjuncts_around
from pyomo_nn.network.trees.cells import FeatureCells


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

    def __init__(self, feature: Sum, cells: FeatureCells, scale: float, side: int) -> None:
        super().__init__(initialize=0.0, mutable=True)
        self._feature, self._cells, self._scale, self._side = feature, cells, scale, side

    def __call__(self, exception: bool = True) -> float:
        low, high = self._feature.range(as_fixed=True)
        lower, upper, ends = self._cells
        first, last = ends[:-1].searchsorted([low, high])
        if first != last or np.isnan(low + high):
            return 0.0
        up, down = max(lower[first] - high, 0), max(low - upper[first], 0)
        # The next cell may be within a solver's tolerance, so the feature has to move all the way.
        # In a disjunct it only may, as gdp.hull keeps the bounds that it finds.
        if low == high and not disjuncts_around(self):
            up, down = up - down, down - up
        return float(up if self._side > 0 else down) / self._scale
