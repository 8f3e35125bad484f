"""Good solutions, cheaply: climb the forward pass, then finish with LPs."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import USUAL
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.heuristics.forward_pass import ForwardPass

_STARTS, _STEPS = 4, 20


class Heuristic:
    """Keeps the best feasible point that it has seen."""

    def __init__(self, program: Program, forward: ForwardPass, settings: Settings) -> None:
        self.program, self.forward, self.settings = program, forward, settings
        self.best: Floats | None = None
        self.value, self._step = -math.inf, 1e-7 * program.scaling.cost_unit(program.cost)
        bounded = forward.is_input & np.isfinite(program.upper - program.lower)
        self._inputs = np.flatnonzero(bounded)
        self._low, self._high = program.lower[bounded, None], program.upper[bounded, None]

    def offer(self, point: Floats) -> bool:
        """Keep a point with integral indicators, if it is better and feasible."""
        value = self.program.value(point)
        better = value > self.value + self._step
        if better and self.program.violation(point) <= USUAL:
            self.best, self.value = point, value
            return True
        return False

    def follow(self, relaxed: Floats, incumbent: float) -> bool:
        """Try the forward pass from a relaxed solution's inputs. True if it beats `incumbent`."""
        self.value = max(self.value, incumbent)
        return self.offer(self._completed(relaxed))

    def search(self, thorough: bool) -> None:
        """Climb from the middle of the box and from random inputs; if `thorough`, then polish."""
        points = np.repeat(self._rounded(0 * self.program.cost)[:, None], _STARTS, axis=1)
        shares = np.random.default_rng(0).random((len(self._inputs), points.shape[1]))
        shares[:, 0] = 0.5
        points[self._inputs] = self._low + shares * (self._high - self._low)
        summit = self._climb(points)
        if self.offer(summit) and not thorough:
            return
        if not self.polish(summit) and self.settings.remaining():
            # The climb knows only the bounds. Where other rows spoil it, follow the relaxation.
            integer, program = np.flatnonzero(self.program.integer), self.program
            self._lp.set_bounds(integer, program.lower[integer], program.upper[integer])
            relaxed = self._lp.maximize(program.cost)
            if relaxed.status == "optimal":
                self.polish(self._completed(relaxed.point))

    def polish(self, point: Floats, rounds: int = 5) -> bool:
        """Optimise with the point's indicators fixed, step over the boundary met, and repeat.

        False if no solution has those indicators.
        """
        integer, feasible = np.flatnonzero(self.program.integer), False
        for _ in range(rounds):
            if not self.settings.remaining():
                break
            self._lp.set_bounds(integer, point[integer], point[integer])
            solution = self._lp.maximize(self.program.cost)
            if solution.status != "optimal":
                break
            solution.point[integer] = point[integer]
            feasible, improved = True, self.offer(solution.point)
            if not improved and solution.value + self.program.offset < self.value - self._step:
                break
            beyond = solution.point + 1e-4 * (solution.point - point)
            after = self._completed(beyond)
            if np.array_equal(after[integer], point[integer]):
                break
            point = after
        return feasible

    def _climb(self, points: Floats) -> Floats:
        """Frank–Wolfe steps towards the corner that the gradient points to; the best point met."""
        best, most = points[:, 0], -math.inf
        inputs, cost = self._inputs, self.program.cost
        for step in range(_STEPS):
            points = self.forward.complete(points)
            values = cost @ points
            if values.max() > most:
                best, most = points[:, values.argmax()].copy(), values.max()
            if not self.settings.remaining():
                break
            slope = self.forward.gradient(points)[inputs]
            corner = np.where(slope > 0, self._high, np.where(slope < 0, self._low, points[inputs]))
            points[inputs] += (corner - points[inputs]) / (step + 2)
        return best

    def _completed(self, point: Floats) -> Floats:
        return self.forward.complete(self._rounded(point)[:, None])[:, 0]

    def _rounded(self, point: Floats) -> Floats:
        program = self.program
        return np.clip(
            np.where(program.integer, np.round(point), point), program.lower, program.upper
        )

    @cached_property
    def _lp(self) -> LinearProgram:
        return self.program.relaxation(self.settings.deadline)
