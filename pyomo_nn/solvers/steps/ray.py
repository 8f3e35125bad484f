"""Ray: look for a direction in which every solution improves without end.

If there is one, the model is unbounded as soon as it has a solution, so any will do.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FINE, ROUNDING
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem


class Ray(Step):
    name = "ray"

    def applies(self, problem: Problem) -> bool:
        program, is_linear = problem.program, problem.nonlinear.objective is None
        is_open = np.isinf(np.where(program.cost > 0, program.upper, program.lower))
        self.chain.is_bounded = is_linear and not (is_open & (program.cost != 0)).any()
        return self.chain.record.has_ray or (is_linear and not self.chain.is_bounded)

    def apply(self, problem: Problem) -> Problem:
        chain = self.chain
        if not chain.record.has_ray:
            chain.record.has_ray, chain.is_bounded = look_for_ray(problem, chain.settings.deadline)
        if not chain.record.has_ray:
            return problem
        chain.floor, chain.is_bounded = -math.inf, True
        chain.settings = replace(chain.settings, cutoff=-math.inf, target=math.inf)
        return problem.without_objective()


def look_for_ray(problem: Problem, deadline: float) -> tuple[bool, bool]:
    """Whether there is sure to be one, and whether there is sure to be none."""
    program = problem.program
    free = np.isinf(program.upper - program.lower)
    held = free & problem.mentions()
    if not (free & ~held).any():
        return False, False
    cone = _recession_cone(program, free & ~held)
    solution = cone.relaxation(deadline, FINE).maximize(cone.cost)
    if solution.status != "optimal":
        return False, False
    gains = solution.value > ROUNDING * (abs(cone.cost) @ abs(solution.point))
    return bool(gains) and _is_in(cone, solution.point), not (gains or held.any())


def _recession_cone(program: Program, columns: Mask) -> Program:
    """The directions in these columns that no row or bound ever stops, up to a unit long."""
    unit = program.scaling.unit
    cone = replace(
        program,
        row_lower=np.where(np.isinf(program.row_lower), -np.inf, 0),
        row_upper=np.where(np.isinf(program.row_upper), np.inf, 0),
        lower=-unit * np.isinf(program.lower),
        upper=unit * np.isinf(program.upper),
        integer=np.zeros_like(program.integer),
    )
    return cone.only(program.magnitudes @ columns > 0, columns)


def _is_in(cone: Program, ray: Floats) -> bool:
    """A ray that misses a row by more than rounding leaves it in the end."""
    ray = ray.clip(cone.lower, cone.upper)
    activity, slack = cone.matrix @ ray, ROUNDING * (cone.magnitudes @ abs(ray))
    return bool(((cone.row_lower - slack <= activity) & (activity <= cone.row_upper + slack)).all())
