"""Warm start: make a solution of the values in the model, which may be partial or wrong."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.tree.search import Search

logger = logging.getLogger("pyomo.gdp.nn")

_SECONDS = 2.0  # for each try at completing the values


class WarmStart(Step):
    """It tries all the values, and then those of the integers alone."""

    name = "warm start"

    def applies(self, problem: Problem) -> bool:
        return self.chain.settings.warm_start and not self.chain.is_retry

    def apply(self, problem: Problem) -> Problem:
        program = problem.program
        values = np.array([variable.value for variable in problem.compiled.variables], dtype=float)
        values = np.pad(values, (0, len(program.cost) - len(values)), constant_values=np.nan)
        given = np.isfinite(values) & (program.lower < program.upper)
        values = np.where(given, np.where(program.integer, np.round(values), values), 0)
        values = np.clip(values, program.lower, program.upper)
        tries = [given] if given.any() else []
        if (given & program.integer).any() and (given & ~program.integer).any():
            tries.append(given & program.integer)
        for kept in tries:
            if (point := self._completed(problem, values, kept)) is not None:
                self.chain.offer(point, FINE)
            if self.chain.start is not None:
                return problem
        logger.info("No solution was found from the values in the model, so the solve starts cold.")
        return problem

    def _completed(self, problem: Problem, values: Floats, kept: Mask) -> Floats | None:
        program, settings = problem.program, self.chain.settings
        if (kept | (program.lower == program.upper)).all():
            return values
        lower, upper = np.where(kept, values, program.lower), np.where(kept, values, program.upper)
        program = replace(program, lower=lower, upper=upper).scaled_by(program.scaling)
        seconds = min(_SECONDS, settings.remaining() / 4)
        brief = settings.aside(seconds, max(settings.gap, 1e-2), threads=settings.threads)
        return Search(problem.bare(program), brief).run(self.chain.solver).point
