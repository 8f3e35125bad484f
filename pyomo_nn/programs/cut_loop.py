"""Rounds of cuts on an LP relaxation."""

from __future__ import annotations

import math

import numpy as np

from pyomo_nn._progress import progress
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.program import Program

EXACT = 1e-8  # of a cut's own scale


class CutLoop:
    """Solves the relaxation, adds the cuts that its solution violates, and solves again.

    `bounds` holds the LP's value after each round, starting with that of the rows as written.
    """

    def __init__(self, program: Program, pool: CutPool, deadline: float = math.inf) -> None:
        self.pool, self.added = pool, 0
        self.bounds: list[float] = []
        self._start(program, deadline)

    def _start(self, program: Program, deadline: float) -> None:
        self.program, self.lp = program, program.relaxation(deadline)
        self.cuts = Cuts.stack([], len(program.cost))
        self._idle = np.zeros(0, dtype=int)
        self._solve()

    @property
    def bound(self) -> float:
        return self.bounds[-1]

    def step(self, tolerance: float) -> bool:
        """One round. False if there was nothing to add."""
        if self.solution.status != "optimal":
            return False
        return self.add(
            self.pool.separate(self.solution.point, tolerance, deadline=self.lp.deadline)
        )

    def add(self, cuts: Cuts) -> bool:
        """Add cuts and solve again. False if that changed nothing."""
        if not len(cuts):
            return False
        point = self.solution.point
        self._retire_idle_cuts()
        self.lp.add_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.upper)
        self.cuts = Cuts.stack([self.cuts, cuts], len(point))
        self._idle = np.concatenate([self._idle, np.zeros(len(cuts), dtype=int)])
        self.added += len(cuts)
        self._solve()
        # A point that stays put violates the cuts by less than the LP solver can see.
        return not np.array_equal(point, self.solution.point)

    def restart(self, program: Program, pool: CutPool) -> None:
        """Go on with a tighter program in place of the cuts so far."""
        self.pool = pool
        self._start(program, self.lp.deadline)

    def binding(self) -> Cuts:
        """The cuts that the present solution sits on."""
        if self.solution.status != "optimal":
            return self.cuts
        return self.cuts[self._idle == 0]

    def _solve(self) -> None:
        self.solution = solution = self.lp.maximize(self.program.cost)
        if solution.status == "optimal":
            bound = solution.value + self.program.offset
            slack = self.cuts.upper - self.cuts.matrix @ solution.point
            tight = slack <= 1e-6 * self.program.scaling.row_units(self.cuts.matrix)
            self._idle = np.where(tight, 0, self._idle + 1)
        else:
            bound = -math.inf if solution.status == "infeasible" else math.inf
        self.bounds.append(min([bound, *self.bounds[-1:]]))

    def _retire_idle_cuts(self) -> None:
        # Only after progress: else the same cuts could come and go for ever.
        if len(self.bounds) > 1 and self.bounds[-1] < self.bounds[-2] - 1e-9 * abs(self.bounds[-2]):
            retired = self._idle > 3
            if retired.any():
                self.lp.delete_rows(len(self.program.row_lower) + np.flatnonzero(retired))
                self.cuts, self._idle = self.cuts[~retired], self._idle[~retired]


def binding_cuts(program: Program, pool: CutPool) -> Cuts:
    """The cuts that bind after rounds at the root."""
    loop = CutLoop(program, pool)
    small = program.matrix.nnz < 2_000  # then finishing the job costs next to nothing
    bounds = loop.bounds
    for _ in progress(range(100), "rounds of cuts"):
        if not loop.step(EXACT if small else 1e-5):
            break
        # Stop once three rounds have added under 2 % to the gain.
        if (
            not small
            and len(bounds) > 3
            and bounds[-4] - bounds[-1] <= 0.02 * (bounds[0] - bounds[-1])
        ):
            break
    return loop.binding()
