"""The LP relaxation, tightened by rounds of separation."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nn._progress import progress
from pyomo_nn.formulations.cuts import Cuts
from pyomo_nn.formulations.pool import CutPool
from pyomo_nn.formulations.shares import ShareFamily, ShareSeparator
from pyomo_nn.solvers.compile import compile_model
from pyomo_nn.solvers.program import Program
from pyomo_nn.transformations.record import Part

logger = logging.getLogger("pyomo.gdp.nn")

_EXACT = 1e-8  # of a cut's own scale
_ROUND_LIMIT = 10_000
_ROUNDS_BEFORE_EXTENDING = 20
_EXTENDED_LIMIT = 200_000  # weights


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

    def extend(self) -> None:
        """Trade the ReLU-like families for their extended form, which needs no more rounds."""
        shares = [member for member in self.pool.members if isinstance(member.family, ShareFamily)]
        if not 0 < sum(len(m.family.parts) * len(m.columns) for m in shares) <= _EXTENDED_LIMIT:
            return
        matrix, sides, lower, upper = ShareSeparator(shares, len(self.program.cost)).extended()
        others = [
            member for member in self.pool.members if not isinstance(member.family, ShareFamily)
        ]
        self.pool = self.pool.widened(others, lower, upper)
        rows = Cuts(matrix, sides, np.full(len(sides), -1))
        self._start(self.program.with_columns(lower, upper).with_cuts(rows), self.lp.deadline)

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
            tight = slack <= 1e-7 * (1 + abs(self.cuts.upper))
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


@dataclass
class Relaxed:
    """A model's relaxation, in the model's own sense: the bound after each round."""

    bounds: list[float]
    cuts: int
    complete: bool


def relax(model: Any, time_limit: float | None = None, extend: bool = True) -> Relaxed:
    """Separate a transformed model's families to the end.

    On neurons of many inputs the rounds tail off. With `extend`, one larger LP finishes the job.
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    compiled = compile_model(model)
    if compiled.nonlinear_objective is not None:
        raise ValueError("The objective is not linear, so there is no LP relaxation to bound it.")
    loop = CutLoop(compiled.program, compiled.pool(), deadline)
    finished = False
    for number in progress(iter(range(_ROUND_LIMIT)), "rounds of cuts"):
        if time.monotonic() > deadline:
            break
        if extend and number == _ROUNDS_BEFORE_EXTENDING:
            loop.extend()
        if finished := not loop.step(_EXACT):
            break
    complete = finished and loop.solution.status != "budget" and time.monotonic() <= deadline
    return Relaxed([compiled.sign * bound + 0.0 for bound in loop.bounds], loop.added, complete)


def relaxation_bound(model: Any, *, time_limit: float | None = None) -> float:
    """The LP bound of a transformed model, with its families of cuts separated to the end.

    It is infinite if the relaxation is infeasible or unbounded. Nonlinear constraints are left
    out. At `time_limit` seconds it returns the weaker bound reached so far, with a warning.
    The model is not changed.
    """
    relaxed = relax(model, time_limit=time_limit)
    if not relaxed.complete:
        logger.warning("relaxation_bound stopped early: the bound is valid, but may be weak.")
    return relaxed.bounds[-1]


def binding_cuts(model: Any, parts: list[Part]) -> tuple[Cuts, list[Part], list[Any]]:
    """The cuts of these parts that bind after rounds at the root; their owners and variables."""
    compiled = compile_model(model, only=parts)
    loop = CutLoop(compiled.program, compiled.pool())
    small = compiled.program.matrix.nnz < 2_000  # then finishing the job costs next to nothing
    bounds = loop.bounds
    for _ in progress(range(100), "rounds of cuts"):
        if not loop.step(_EXACT if small else 1e-5):
            break
        # Stop once three rounds have added under 2 % to the gain.
        if (
            not small
            and len(bounds) > 3
            and bounds[-4] - bounds[-1] <= 0.02 * (bounds[0] - bounds[-1])
        ):
            break
    return loop.binding(), compiled.parts, compiled.variables
