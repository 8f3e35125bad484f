"""Tighten: replace loose bounds by those that the model implies, and shrink each big M to match.

A z of 1e-6 passes for 0 in a solver, and times an M of 1e6 it opens a row.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_nn.programs.scaling import LOOSE
from pyomo_nn.programs.tightening import tighten
from pyomo_nn.solvers.chain.resolution import Resolution
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale

_FLAT = 1e-4  # of each variable: a gap that so small a move is worth needs no second run


class Tighten(Step):
    """On a retry, it keeps only the solutions that are as good as the record's."""

    name = "tighten"

    def apply(self, problem: Problem) -> Problem:
        chain, record, at_least = self.chain, self.chain.record, -math.inf
        if chain.is_retry and problem.nonlinear.objective is None and not record.has_ray:
            at_least = chain.floor = max(chain.floor, record.value - record.allowed_gap)
        program = tighten(problem.program, chain.settings.remaining, at_least)
        self._problem = problem = problem.with_program(program)
        self._loose_widths = np.nan_to_num(program.upper - program.lower, posinf=0) * program.loose
        if chain.is_retry:
            # Without a point to go by, try the sizes that the bounds give.
            far = np.clip(0, program.lower, program.upper) + self._loose_widths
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
            return bool(self._loose_widths.any())
        if status != "optimal" or point is None:
            return False
        beside_integers = (program.magnitudes @ program.integer) @ program.magnitudes > 0
        if (self._loose_widths > LOOSE**2 * program.sizes)[beside_integers].any():
            return True  # The solution's value may bound an M that the rows alone could not.
        if (abs(scale.columns.scaled(point)) > 16 * LOOSE)[~program.integer].any():
            return True
        if (objective := self._problem.nonlinear.objective) is None:
            return False
        steps = _FLAT * abs(point - scale.columns.origin) * ~program.integer
        matters = self.chain.settings.gap * abs(record.value) + objective.swing(point, steps)
        is_finer = Scale(self._problem, near=point).unit < scale.unit / LOOSE
        return is_finer or record.bound - record.value > matters
