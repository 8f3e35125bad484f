"""Tighten: replace weak bounds by those that the model implies, and shrink each big M to match.

A z of 1e-6 passes for 0 in a solver, and times an M of 1e6 it opens a row.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.expressions.intervals import Empty, Formula
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.scaling import WEAK
from pyomo_nn.programs.tightening import tighten, with_integers_within, within
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.chain.resolution import Resolution
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import RESOLUTION, Scale

_FLAT = 1e-4  # of each variable: a gap that so small a move is worth needs no second run
_ROOM = 16  # allowed gaps


class Tighten(Step):
    """On a retry, it keeps only the solutions that are as good as the record's."""

    name = "tighten"

    def apply(self, problem: Problem) -> Problem:
        chain, record, program = self.chain, self.chain.record, problem.program
        at_least, at_most = -math.inf, math.inf
        if chain.is_retry and not record.has_ray:
            at_least = chain.floor = max(chain.floor, record.value - record.allowed_gap)
            if _is_blurred(record, chain.settings.gap):  # with room, in case the bound is off
                at_most = record.bound + _ROOM * record.allowed_gap
        if problem.nonlinear.objective is not None and at_least > -math.inf:
            program, at_least = _with_objective_above(problem, at_least), -math.inf
        program = tighten(program, chain.settings.remaining, at_least, at_most)
        self._problem = problem = problem.with_program(program)
        self._weak_widths = (
            np.nan_to_num(program.upper - program.lower, posinf=0) * program.weakly_bounded
        )
        if chain.is_retry:
            # Without a point to go by, try the sizes that the bounds give.
            far = np.clip(0, program.lower, program.upper) + self._weak_widths
            chain.near = next(p for p in (record.point, record.rejected, far) if p is not None)
        may_stall = chain.is_retry and record.resolution.may_stall
        record.resolution = Resolution(problem, chain.near)
        record.resolution.may_stall = may_stall
        return problem

    def has_doubts(self) -> bool:
        """Whether sizes that were a guess did not suit the answer."""
        record, program = self.chain.record, self._problem.program
        status, point, scale = record.status(), record.point, record.resolution.scale
        if status == "infeasible":
            return bool(self._weak_widths.any())
        if status != "optimal" or point is None:
            return False
        beside_integers = (program.magnitudes @ program.integer) @ program.magnitudes > 0
        if (self._weak_widths > WEAK**2 * program.sizes)[beside_integers].any():
            return True  # The solution's value may bound an M that the rows alone could not.
        if (objective := self._problem.nonlinear.objective) is None:
            return self._is_lost_in_wide_bounds(point)
        steps = _FLAT * abs(point - scale.columns.origin) * ~program.integer
        left = record.bound - record.value - self.chain.settings.gap * abs(record.value)
        unit = record.resolution.unit_near(point)
        is_hidden = unit < scale.unit / 4 and left > RESOLUTION * unit  # by a penalty
        is_finer = Scale(self._problem, near=point).unit < scale.unit / WEAK
        return is_hidden or is_finer or left > objective.swing(point, steps)

    def _is_lost_in_wide_bounds(self, point: Floats) -> bool:
        """Whether a second run would have a much finer resolution, and needs one."""
        record = self.chain.record
        if record.resolution.at(point) <= (self.chain.settings.gap + _FLAT) * abs(record.value):
            return False
        is_finer = Scale(self._problem, near=point).unit < record.resolution.scale.unit / WEAK
        return is_finer or _is_blurred(record, self.chain.settings.gap)


def _is_blurred(record: Record, gap: float) -> bool:
    """Whether only the resolution closes the gap, though the optimum is clearly not zero."""
    size, left = abs(record.value), record.bound - record.value
    return (gap + _FLAT) * size < left <= record.allowed_gap < WEAK * size


def _with_objective_above(problem: Problem, value: float) -> Program:
    """With the bounds that this value of a nonlinear objective implies, as on a penalty."""
    program, objective = problem.program, problem.nonlinear.objective
    assert objective is not None
    box = np.array([program.lower, program.upper])
    ranges = {j: (box[0, j], box[1, j]) for j in objective.columns.tolist()}
    try:
        Formula(objective.body, problem.compiled.reader).narrow(ranges, (value, math.inf))
    except Empty:  # That is for the solver to confirm.
        return program
    box[:, list(ranges)] = np.reshape(list(ranges.values()), (-1, 2)).T
    # A column that is closed in from both sides would be scaled up for nothing.
    one_sided = (box[0] == program.lower) | (box[1] == program.upper) | program.weakly_bounded
    program = within(program, (box[0], box[1]), one_sided & ~program.integer)
    return with_integers_within(program, (box[0], box[1]))
