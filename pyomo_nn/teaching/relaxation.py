"""An LP relaxation as a convex set: one can ask for its farthest point, or for its shadow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.teaching.polytope import TOLERANCE, Polytope

_MAX_ROUNDS = 2_000
_BADLY_SCALED = "the relaxation cannot be solved accurately; use a smaller M, or tighter bounds"


class Separator(Protocol):
    def separate(self, point: Floats, tolerance: float, /) -> Cuts: ...


class Relaxation:
    """The points that satisfy a program's rows and every cut of its pool."""

    def __init__(
        self, program: Program, pool: Separator | None = None, accuracy: float = FINE
    ) -> None:
        self._lp, self._pool = program.relaxation(tolerance=accuracy), pool
        self.size = len(program.lower)
        self.is_empty = self._maximize(np.zeros(self.size)) is None

    def farthest(self, direction: Floats, columns: Sequence[int]) -> Floats:
        """A vertex that is farthest along a direction in these columns."""
        cost = np.zeros(self.size)
        cost[list(columns)] = direction / abs(direction).max()
        point = self._maximize(cost)
        if point is None:
            raise ValueError(_BADLY_SCALED)
        return point

    def shadow(self, columns: Sequence[int], accuracy: float = 0.0) -> Polytope:
        """The projection onto these columns, short of it by at most `accuracy` of its ranges."""
        own = list(columns)
        return Polytope.of(lambda d: self.farthest(d, own)[own], len(own), accuracy)

    def outside(self, polytope: Polytope, columns: Sequence[int]) -> Floats | None:
        """The vertex whose shadow sticks out of `polytope` the most, if any does."""
        points = np.array([self.farthest(normal, columns) for normal in polytope.normals])
        excess = polytope.excess(points[:, list(columns)])
        return points[excess.argmax()] if excess.max() > TOLERANCE else None

    def varies(self, column: int) -> bool:
        low, high = (self.farthest(np.array([sign]), [column])[column] for sign in (-1.0, 1.0))
        return bool(high - low > TOLERANCE)

    def _maximize(self, cost: Floats) -> Floats | None:
        previous = None
        for _ in range(_MAX_ROUNDS):
            solution = self._lp.maximize(cost)
            if solution.status == "infeasible":
                return None
            if solution.status == "unbounded":
                raise ValueError("the relaxation is unbounded; give every variable finite bounds")
            if solution.status != "optimal":
                break
            # A point that stays put violates the cuts by less than the LP solver can see.
            if not self._pool or (previous is not None and (previous == solution.point).all()):
                return solution.point
            cuts = self._pool.separate(previous := solution.point, FINE)
            if not len(cuts):
                return solution.point
            self._lp.add_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.upper)
        raise ValueError(_BADLY_SCALED)
