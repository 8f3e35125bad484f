"""A problem's nonlinear rows and objective as their tangents, for an LP."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, stacked
from pyomo_nn.solvers.backends.nonlinear import Function
from pyomo_nn.solvers.problems.problem import Problem

_STEP = 1e-6  # of a column's unit: a small move


class Tangents:
    """`ranges` has about how far each row varies, and `objective_range` the objective."""

    def __init__(self, problem: Problem) -> None:
        program, self._rows = problem.program, problem.nonlinear.rows
        self._program, self._objective = program, problem.nonlinear.objective
        unit = program.scaling.unit
        self._steps, self._middle = (
            _STEP * unit,
            np.clip(program.scaling.origin + unit / 2, program.lower, program.upper),
        )
        self.objective_range = float(abs(program.cost) @ unit)
        self.objective_range += self._range(self._objective) if self._objective else 0

    @cached_property
    def ranges(self) -> Floats:
        return np.array([self._range(row) or 1.0 for row in self._rows])

    def at(self, point: Floats) -> tuple[Floats, sparse.csr_array, Floats, Floats] | None:
        """The cost, and lower ≤ rows · x ≤ upper. None where a function has no slope."""
        cost = self._program.cost.copy()
        if self._objective:
            cost[self._objective.columns] += self._slopes(self._objective, point)
        matrix, constants = self.lines(self._rows, point)
        if not np.isfinite(np.concatenate([cost, matrix.data, constants])).all():
            return None
        lower, upper = np.array([(row.lower, row.upper) for row in self._rows]).reshape(-1, 2).T
        return cost, matrix, lower - constants, upper - constants

    def lines(self, rows: Sequence[Function], point: Floats) -> tuple[sparse.csr_array, Floats]:
        """Each is about matrix · x + constant. That is not finite where it has no slope."""
        lines = []
        for row in rows:
            slopes, own = self._slopes(row, point), point[row.columns]
            with np.errstate(invalid="ignore"):
                lines.append((slopes[None], row.columns, np.array([row.at(own) - slopes @ own])))
        return stacked(lines, len(point))

    def miss(self, point: Floats) -> float:
        """The most by which a row is broken, as a share of what it varies by around there."""
        worst = 0.0
        for row in self._rows:
            value = float(row.at(point[row.columns]))
            if not row.lower <= value <= row.upper:
                size = row.swing(point, self._steps) / _STEP
                share = max(row.lower - value, value - row.upper) / (size + 1e-300)
                worst = max(worst, share if np.isfinite(share) else np.inf)
        return worst

    def _range(self, function: Function) -> float:
        return function.swing(self._middle, self._steps / _STEP / 4) * 4

    def _slopes(self, function: Function, point: Floats) -> Floats:
        """Where there are none, as for a root at zero, those just inside the bounds."""
        own = point[function.columns]
        if np.isfinite(slopes := function.gradient(own)).all():
            return slopes
        return function.gradient(own + _STEP * (self._middle[function.columns] - own))
