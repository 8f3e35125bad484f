"""How close a bound has to be to a solution, where the relative gap alone does not say."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import FEASIBLE, FINE, NOISE
from pyomo_nn.solvers.backends.exchange import STALLED_GAP, STALLED_SHARE
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import RESOLUTION, Scale

_PENALTY = 16  # A term that is this many times all the others is a penalty.


class Resolution:
    """Of a problem's objective. It follows the least term, so an unpaid penalty does not count."""

    def __init__(self, problem: Problem, near: Floats | None = None) -> None:
        self._problem, self.scale = problem, Scale(problem, near)
        self.unit = self.scale.unit
        self._terms = abs(problem.program.cost * self.scale.columns.unit)
        if self._terms.any():
            self.unit = min(self.unit, 2 * float(self._terms[self._terms > 0].min()))
        self.may_stall = False  # as a solver does that is given nonlinear rows
        self.rounding = 0.0  # of the bounds that a step can prove
        self._last: tuple[Floats, float, float] | None = None  # a point, and its slow parts

    def size(self, value: float) -> float:
        """What a gap is relative to. A constant that dwarfs the objective's range is left out."""
        return min(abs(value), abs(value - self.scale.shift))

    def at(self, point: Floats | None) -> float:
        """The difference from the value of this point that a solver cannot see."""
        problem, columns = self._problem, self.scale.columns
        share = 2 * STALLED_GAP if self.may_stall else 10 * RESOLUTION
        if point is None:
            return share * self.unit
        # No vertex pins a nonlinear model's solution down, so it is only as exact as its rows.
        steps = (FEASIBLE if problem.nonlinear else FINE) * abs(point - columns.origin)
        steps *= ~columns.integer
        left = self.may_stall * STALLED_SHARE * self.size(problem.value(point)) + self.rounding
        if (objective := problem.nonlinear.objective) is not None:
            if self._last is None or self._last[0] is not point:
                self._last = point, self.unit_near(point), objective.swing(point, steps)
            return share * self._last[1] + self._last[2] + left
        cost = abs(problem.program.cost)
        largest = self._terms.max(initial=0) + cost @ abs(point) + abs(problem.program.offset)
        return float(share * self.unit + cost @ steps + left + NOISE * largest)

    def unit_near(self, point: Floats) -> float:
        """Of a nonlinear objective, by the sizes in this point. A penalty rests on its bound."""
        problem, program = self._problem, self._problem.program
        room = np.minimum(point - program.lower, program.upper - point)
        rests = ~program.integer & (room <= FEASIBLE * self.scale.columns.unit)
        lower, upper = (np.where(rests, point, end) for end in (program.lower, program.upper))
        moving = problem.with_program(replace(program, lower=lower, upper=upper))
        spread = Scale(problem, point).spread
        if rests.any():
            spread = min(spread, _PENALTY * Scale(moving, point).spread)
        return 2 * spread / Scale.RANGE
