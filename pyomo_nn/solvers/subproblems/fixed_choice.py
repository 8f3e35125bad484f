"""The NLP of one choice: the user's rows and the chosen disjuncts' own, solved locally."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask, stacked
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.tolerances import NEGLIGIBLE, ROUNDING
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.pounce import Local, local_optimum
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.transformations.reading.chosen import Disjuncts

_FINEST = 1 / 32  # of a column's usual unit: how far a small initial value may lower it


class Trial(NamedTuple):
    """Where a local solver stopped. `value` is −∞ unless that is feasible.

    `rows` are the nonlinear ones that were on, with their `multipliers`. `free` columns could move.
    """

    point: Floats
    value: float
    rows: Indices
    multipliers: Floats
    free: Mask


class FixedChoice:
    """Its `problem` has the rows of every disjunct, both as given and as transformed, scaled.

    A row is on where all its `conditions` are 1; the linear rows come first. `initial` has the
    values in the model, or NaN.
    """

    def __init__(self, transformed: Problem, disjuncts: Disjuncts) -> None:
        columns, width = transformed.program.scaling, len(transformed.program.cost)
        values = np.array([variable.value for variable in transformed.compiled.variables], float)
        values = np.pad(values, (0, width - len(values)), constant_values=np.nan)
        values = values.clip(transformed.program.lower, transformed.program.upper)
        # A modeller's initial values tell a column's size better than its bounds do.
        share = np.nan_to_num(abs(columns.scaled(values)), nan=1).clip(_FINEST, 1)
        columns = replace(columns, unit=np.where(columns.integer, 1, share * columns.unit))
        whole = transformed.with_chosen_rows(disjuncts, np.ones(width))
        self.scale, self.initial = Scale(whole, columns=columns), columns.scaled(values)
        program, nonlinear = self.scale.program(whole.program), self.scale.nonlinear()
        self.problem = replace(whole.with_program(program), nonlinear=nonlinear)

        compiled, written = whole.compiled, disjuncts.written()
        constraints = compiled.constraints + compiled.nonlinear_constraints
        conditions = [disjuncts.conditions(each.parent_block()) for each in constraints]
        is_given = [
            z is not None and id(each) not in written
            for each, z in zip(constraints, conditions, strict=True)
        ]
        # Rows that stand for no constraint, as for the thresholds of trees, always hold.
        unnamed = slice(len(compiled.constraints), len(compiled.constraints))
        count = len(program.row_lower) - len(compiled.constraints)
        conditions[unnamed], is_given[unnamed] = [()] * count, [True] * count
        self.conditions = _incidence([z or () for z in conditions], width)
        self._is_given = np.array(is_given, dtype=bool)
        curved = _incidence([row.columns for row in nonlinear.rows], width)
        self._columns = sparse.vstack([program.magnitudes.sign(), curved], format="csr")
        self._in_objective = Functions((), nonlinear.objective).mentions(width) | (
            program.cost != 0
        )

    def solve(self, choice: Floats, start: Floats, settings: Settings) -> Trial:
        """With the integers at their values in `choice`."""
        program, rows = self.problem.program, self._are_on(choice) & self._is_given
        start = np.where(program.integer, choice, start)
        found, free = self._solve(rows, program.integer, start, settings)
        value = self.problem.value(found.point) if found.is_feasible else math.nan
        value = value if math.isfinite(value) else -math.inf
        curved = np.flatnonzero(rows[len(program.row_lower) :])
        return Trial(found.point, value, curved, found.multipliers, free)

    def completed(self, trial: Trial, settings: Settings) -> Floats:
        """In the model's units, with values for its other columns, such as guards and copies."""
        on = self._are_on(trial.point)
        known = self._used_by(on & self._is_given) | self.problem.program.integer
        found, _ = self._solve(on & (self._columns @ ~known > 0), known, trial.point, settings)
        return self.scale.columns.unscaled(found.point)

    def _are_on(self, point: Floats) -> Mask:
        return self.conditions @ (1 - point) == 0

    def _used_by(self, rows: Mask) -> Mask:
        return (rows @ self._columns > 0) | self._in_objective

    def _solve(
        self, rows: Mask, fixed: Mask, start: Floats, settings: Settings
    ) -> tuple[Local, Mask]:
        """Over these rows. Also returns the columns that they left free."""
        program, nonlinear = self.problem.program, self.problem.nonlinear
        count, start = len(program.row_lower), start.clip(program.lower, program.upper)
        fixed = fixed | ~self._used_by(rows)
        lower, upper = (np.where(fixed, start, end) for end in (program.lower, program.upper))
        program = replace(program, lower=lower, upper=upper).only(rows[:count], np.ones_like(fixed))
        chosen = tuple(itertools.compress(nonlinear.rows, rows[count:]))
        if (left := _presolved(program)) is None:
            return Local(start, False, np.zeros(len(chosen))), np.zeros_like(fixed)
        found = local_optimum(left, replace(nonlinear, rows=chosen), start, settings)
        return found, left.lower < left.upper


def _presolved(program: Program) -> Program | None:
    """An interior-point method needs an interior, so fix the columns that the rows leave no room.

    Rows of one free column become bounds. None if the rows cannot be met.
    """
    sides = program.row_lower - ROUNDING, program.row_upper + ROUNDING
    lower, upper = propagate(program.matrix, sides, (program.lower, program.upper))
    if (lower > upper + NEGLIGIBLE).any():
        return None
    fixed = upper - lower <= NEGLIGIBLE
    lower[fixed] = upper[fixed] = np.clip(0, lower, upper).clip(program.lower, program.upper)[fixed]
    rows = program.magnitudes.sign() @ ~fixed > 1
    return replace(program, lower=lower, upper=upper).only(rows, np.ones_like(fixed))


def _incidence(rows: Sequence[Sequence[int] | Indices], width: int) -> sparse.csr_array:
    """A matrix with a 1 in these columns of each row."""
    lines = [(np.ones((1, len(row))), np.array(row, dtype=int), np.zeros(1)) for row in rows]
    return stacked(lines, width)[0]
