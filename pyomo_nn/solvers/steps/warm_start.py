"""Warm start: make a solution of the values in the model, which may be partial or wrong."""

from __future__ import annotations

import logging
import time
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.steps.check import STRICT, Check
from pyomo_nn.solvers.steps.problem import PLAIN, Problem
from pyomo_nn.solvers.steps.search import Search

logger = logging.getLogger("pyomo.gdp.nn")

_SECONDS = 2.0  # for each try at completing the values


def warm_start(check: Check, solver: str, settings: Settings) -> Floats | None:
    """A checked solution with all the values, or else with those of the integers, if one exists."""
    problem, program = check.problem, check.problem.program
    values = np.array([variable.value for variable in problem.compiled.variables], dtype=float)
    given = np.isfinite(values) & (program.lower < program.upper)
    if not given.any():
        return None
    values = np.where(given, np.where(program.integer, np.round(values), values), 0)
    values = np.clip(values, program.lower, program.upper)
    tries = [given]
    if (given & program.integer).any() and (given & ~program.integer).any():
        tries.append(given & program.integer)
    for kept in tries:
        point: Floats | None = values
        if (~kept & (program.lower < program.upper)).any():
            point = _completed(problem, values, kept, solver, settings)
        if point is not None:
            point = check.solution_near(point, program.scaling, settings, STRICT)
        if point is not None:
            return point
    logger.info("No solution was found from the values in the model, so the solve starts cold.")
    return None


def _completed(
    problem: Problem, values: Floats, kept: Mask, solver: str, settings: Settings
) -> Floats | None:
    program = problem.program
    lower, upper = np.where(kept, values, program.lower), np.where(kept, values, program.upper)
    program = replace(program, lower=lower, upper=upper).scaled_by(program.scaling)
    compiled = replace(problem.compiled, program=program, parts=[], columns=[])
    deadline = time.monotonic() + min(_SECONDS, settings.remaining() / 4)
    brief = Settings(deadline, max(settings.gap, 1e-2), settings.threads, stop=settings.stop)
    return Search(Problem(compiled, problem.nonlinear), brief, PLAIN).run(solver).point
