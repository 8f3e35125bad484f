"""Scale: restate a problem at unit size, so that no tolerance depends on the user's units."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.scaling import WEAK, Scaling, power_of_two
from pyomo_nn.programs.switched import box_when_on
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Function, Functions
from pyomo_nn.solvers.problems.problem import Problem

RESOLUTION = 1e-6
"""Of a scaled objective: what a solver takes for no difference."""

_SAMPLES = 32
_SOLVER_ZERO = 1e-10  # A row's rounding stays below this share of its size, or it may seem broken.
_WIDEST = 2.0**28  # the range of a scaled objective, beyond which a solver's tolerance is rounding
_WHOLE = 2.0**16  # the largest size at which whole numbers stay as they are


class Scale:
    """x = columns.unscaled(u), and the objective is shift + unit · the scaled one.

    `near` is the solution of an earlier run, which shows the sizes that matter. The unit comes as
    close to `finest` as the objective's `spread` over the columns' sizes lets it.
    """

    RANGE = 2.0**10  # of a scaled objective that is not linear

    def __init__(
        self,
        problem: Problem,
        near: Floats | None = None,
        finest: float = math.inf,
        columns: Scaling | None = None,
    ) -> None:
        program, self._problem, self._near = problem.program, problem, near
        self.columns = columns or (program.scaling if near is None else _refitted(problem, near))
        if (objective := problem.nonlinear.objective) is None:
            constant = program.value(self.columns.origin)
            spread = float(abs(program.cost) @ self.columns.unit)
            if not problem.nonlinear and program.has_whole_numbers:
                # A solver finds such columns to be integers in effect, and prunes by that.
                units = self.columns.unit
                self.columns = replace(
                    self.columns, unit=np.where(units > _WHOLE, units, units.clip(max=1))
                )
            self.unit = self.columns.cost_unit(program.cost)
        else:
            constant, spread = self._typical(objective)
            self.unit = float(power_of_two(np.array(spread))) / self.RANGE
            self.unit /= 1 if near is None else 16
        if finest < self.unit:
            least = max(finest, spread / _WIDEST) / 2
            self.unit = min(self.unit, float(power_of_two(np.array(least))))
        self.spread = spread
        # A gap that is relative to a large constant would let any solution pass.
        self.shift = constant - float(np.clip(constant, -16 * spread, 16 * spread))

    def program(self, program: Program) -> Program:
        columns = self.columns
        matrix, below, above, _ = columns.rows(program.matrix, program.row_lower, program.row_upper)
        constant = (
            0 if self._problem.nonlinear.objective else program.value(columns.origin) - self.shift
        )
        return Program(
            matrix,
            below,
            above,
            columns.scaled(program.lower),
            columns.scaled(program.upper),
            program.integer,
            program.cost * columns.unit / self.unit,
            constant / self.unit,
        )

    def nonlinear(self) -> Functions:
        given, frame = self._problem.nonlinear, (self.columns.origin, self.columns.unit)
        rows = tuple(row.scaled(*frame, *self._of_row(row)) for row in given.rows)
        return Functions(
            rows, given.objective and given.objective.scaled(*frame, self.shift, self.unit)
        )

    def cuts(self, cuts: Cuts) -> Cuts:
        matrix, _, upper, _ = self.columns.rows(cuts.matrix, cuts.upper, cuts.upper)
        return Cuts(matrix, upper, cuts.owner)

    def settings(self, settings: Settings) -> Settings:
        """A solver may stop a tolerance short of a target, or take the cutoff for a solution."""
        cutoff, target = self.scaled(settings.cutoff), self.scaled(settings.target)
        return replace(settings, cutoff=cutoff, target=max(target, cutoff) + 10 * RESOLUTION)

    def scaled(self, value: float) -> float:
        return (value - self.shift) / self.unit

    def unscaled(self, value: float) -> float:
        return self.shift + self.unit * value

    def _of_row(self, row: Function) -> tuple[float, float]:
        """Its finite side, and a unit well below what the row varies by."""
        side = row.upper if row.upper < math.inf else row.lower
        spread = self._typical(row)[1]
        if self._near is not None:
            moves = (
                abs(self._near - self.columns.origin) + 1e-2 * self.columns.unit
            ) * ~self.columns.integer
            spread = min(1e3 * row.swing(self._near, 1e-3 * moves) or spread, spread)
        middle = np.clip(self.columns.origin + self.columns.unit / 2, *self._box_when_on)
        spread = max(spread, float(row.rounding(middle[row.columns])) / _SOLVER_ZERO)
        return side if math.isfinite(side) else 0.0, float(power_of_two(np.array(spread))) / 16

    @cached_property
    def _box_when_on(self) -> tuple[Floats, Floats]:
        program = self._problem.program
        return box_when_on(program, np.clip(1, program.lower, program.upper))

    def _typical(self, function: Function) -> tuple[float, float]:
        """The median of a function within a unit of the origin, and its distance from that."""
        program, columns, own = self._problem.program, self.columns, function.columns
        box = self._box_when_on if columns.integer[own].any() else (program.lower, program.upper)
        lower, upper = box[0][own], box[1][own]
        centre = np.clip(0, lower, upper)
        low = np.maximum(lower, centre - columns.unit[own])
        high = np.minimum(upper, centre + columns.unit[own])
        samples = np.random.default_rng(0).uniform(low, high, (_SAMPLES, len(own)))
        if not columns.integer[own].all():  # A big M is not part of the size.
            samples[:, columns.integer[own]] = high[columns.integer[own]]
        values = function.at(samples.T)
        values = values[np.isfinite(values)]
        if not len(values):
            return 0.0, 1.0
        middle = float(np.median(values))
        return middle, float(np.median(abs(values - middle))) or abs(middle) or 1.0


def _refitted(problem: Problem, point: Floats) -> Scaling:
    """Sizes that a solution bears out, where the bounds and rows have misled or said nothing."""
    program = problem.program
    moved = abs(point - np.clip(0, program.lower, program.upper))
    sizes = np.where(program.weakly_bounded, np.fmax(program.scaling.unit, moved), program.sizes)
    # Where only a column's bounds spoke for its size, fall back on the user's own unit.
    free = np.full(len(sizes), np.inf)
    guessed = np.isinf(replace(program, lower=-free, upper=free).sizes)
    if not problem.nonlinear:
        guessed &= sizes > WEAK * np.maximum(moved, 1)
    sizes[guessed] = np.minimum(sizes, np.maximum(moved, 1))[guessed]
    return Scaling.of(program.lower, program.upper, sizes, program.integer)
