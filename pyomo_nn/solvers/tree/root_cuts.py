"""Rounds of the cuts that a solver will not ask for in its tree."""

from __future__ import annotations

import math
import time

import numpy as np

from pyomo_nn.programs.cut_loop import CutLoop
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.exchange import Settings

VIOLATION = 1e-4  # of a cut's own scale
_ROUNDS = 4  # more of them slow the tree by more than they shrink it
_LP_SEPARATION_SECONDS = 1.0


def root_cuts(
    program: Program, pool: CutPool, settings: Settings, with_closed_forms: bool
) -> tuple[Cuts, float]:
    """The cuts that bind in the end, and the bound that they give."""
    loops = []
    if with_closed_forms and pool.has_closed_forms:
        loops.append(_closed_forms(program, pool, settings))
        program = program.with_cuts(loops[0].binding())
    if pool.without_closed_forms() and _gains((loop := _by_lps(program, pool, settings)).bounds):
        loops.append(loop)
    # Infeasibility is for the solver to confirm.
    bound = min((loop.bound for loop in loops if loop.bound > -math.inf), default=math.inf)
    return Cuts.stack([loop.binding() for loop in loops], len(program.cost)), bound


def _closed_forms(program: Program, pool: CutPool, settings: Settings) -> CutLoop:
    loop = CutLoop(program, pool, settings.deadline)
    for _ in range(_ROUNDS):
        if loop.solution.status != "optimal" or not settings.remaining():
            break
        if not loop.add(short_enough(pool.separate(loop.solution.point, VIOLATION, use_lps=False))):
            break
    return loop


def _by_lps(program: Program, pool: CutPool, settings: Settings) -> CutLoop:
    """Rounds for the families without a closed form. They are slow, so only while they pay."""
    seconds = min(_LP_SEPARATION_SECONDS, settings.remaining() / 10)
    loop = CutLoop(program, pool, time.monotonic() + seconds)
    # Where the objective presses on none of a disjunction's rows, its cuts seldom move it.
    pressure = abs(loop.solution.duals) @ abs(program.matrix)
    pressed = (pressure > 1e-9 * program.scaling.cost_unit(program.cost)) | (program.cost != 0)
    loop.pool = pool.without_closed_forms(touching=pressed & program.integer)
    while settings.remaining() and loop.step(VIOLATION) and _gains(loop.bounds[-3:]):
        pass
    return loop


def _gains(bounds: list[float]) -> bool:
    return bounds[0] - bounds[-1] > 0.01 * abs(bounds[-1])


def short_enough(cuts: Cuts) -> Cuts:
    """Drop the cuts far longer than most: a few dense rows slow every pivot that follows.

    Keeping only those that matter most to the objective would add nodes, and save no time.
    """
    if not len(cuts):
        return cuts
    lengths = np.diff(cuts.matrix.indptr)
    short = lengths <= max(5 * np.median(lengths), 50)
    return cuts if short.all() else cuts[short]
