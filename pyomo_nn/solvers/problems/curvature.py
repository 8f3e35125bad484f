"""A guess, from a few chords, at where a problem is not convex. It only decides where work goes."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import NEGLIGIBLE
from pyomo_nn.solvers.problems.problem import Problem

_CHORDS = 16


def typical_box(program: Program) -> Floats:
    """Its lower and upper bounds; in place of a weak one, the column's size."""
    centre = np.clip(0, program.lower, program.upper)
    reach = np.where(program.weakly_bounded, program.scaling.unit, np.inf)
    return np.clip([centre - reach, centre + reach], program.lower, program.upper)


def nonconvex_columns(problem: Problem) -> Mask:
    """Those of the rows, and of the objective, that bend the wrong way along some chord."""
    low, high = typical_box(problem.program)
    objective, rng = problem.nonlinear.objective, np.random.default_rng(0)
    found = np.zeros(len(low), dtype=bool)
    for function in filter(None, (*problem.nonlinear.rows, objective)):
        own = function.columns
        a, b = low[own, None] + (high - low)[own, None] * rng.random((2, len(own), _CHORDS))
        at_a, at_b, between = np.split(function.at(np.hstack([a, b, (a + b) / 2])), 3)
        with np.errstate(all="ignore"):
            bulge = (2 * between - at_a - at_b) / (abs(at_a) + abs(at_b))
        if function.upper < np.inf:
            found[own] |= (bulge > NEGLIGIBLE).any()
        if function.lower > -np.inf or function is objective:
            found[own] |= (bulge < -NEGLIGIBLE).any()
    return found
