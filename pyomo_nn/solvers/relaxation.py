"""The LP relaxation, tightened by rounds of separation."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nn._progress import progress
from pyomo_nn.formulations.ideal_relu import IdealReluFamily, IdealReluSeparator
from pyomo_nn.programs.cut_loop import EXACT, CutLoop
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.solvers.steps.compile import compile_model
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.graphs import network_members
from pyomo_nn.transformations.reading.networks import Embedded, read_networks

logger = logging.getLogger("pyomo.gdp.nn")

_ROUND_LIMIT = 10_000
_ROUNDS_BEFORE_EXTENDING = 20
_EXTENDED_LIMIT = 200_000  # weights


@dataclass
class Relaxed:
    """A model's relaxation, in the model's own sense: the bound after each round."""

    bounds: list[float]
    cuts: int
    complete: bool


def relax(
    model: BlockData,
    time_limit: float | None = None,
    extend: bool = True,
    network_cuts: bool = False,
) -> Relaxed:
    """Separate a transformed model's families to the end.

    On neurons of many inputs the rounds tail off. With `extend`, one larger LP finishes the job.
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    contents = Contents(model)
    compiled = compile_model(model, contents, relaxed=True)
    if compiled.nonlinear_objective is not None:
        raise ValueError("The objective is not linear, so there is no LP relaxation to bound it.")
    networks = list[Embedded]()
    if network_cuts:
        compiled, networks = read_networks(contents, compiled)
    members = [member for member, _ in network_members(networks, compiled.program)]
    loop = CutLoop(compiled.program, compiled.pool().with_members(members), deadline)
    finished = False
    for number in progress(iter(range(_ROUND_LIMIT)), "rounds of cuts"):
        if time.monotonic() > deadline:
            break
        if extend and number == _ROUNDS_BEFORE_EXTENDING:
            _extend(loop)
        if finished := not loop.step(EXACT):
            break
    complete = finished and loop.solution.status != "budget" and time.monotonic() <= deadline
    return Relaxed([compiled.sign * bound + 0.0 for bound in loop.bounds], loop.added, complete)


def relaxation_bound(
    model: BlockData, *, time_limit: float | None = None, network_cuts: bool = False
) -> float:
    """The LP bound of a transformed model, with its families of cuts separated to the end.

    It is infinite if the relaxation is infeasible or unbounded. Nonlinear constraints are left
    out. At `time_limit` seconds it returns the weaker bound reached so far, with a warning.
    With `network_cuts`, each network also gets the cuts of its whole hull. The model is not
    changed.
    """
    relaxed = relax(model, time_limit, network_cuts=network_cuts)
    if not relaxed.complete:
        logger.warning("relaxation_bound stopped early: the bound is valid, but may be weak.")
    return relaxed.bounds[-1]


def _extend(loop: CutLoop) -> None:
    """Trade the ReLU-like families for their extended form, which needs no more rounds."""
    program, members = loop.program, loop.pool.members
    relus = [member for member in members if isinstance(member.family, IdealReluFamily)]
    if not 0 < sum(len(m.family.parts) * len(m.columns) for m in relus) <= _EXTENDED_LIMIT:
        return
    matrix, sides, lower, upper = IdealReluSeparator(relus, len(program.cost)).extended()
    others = [member for member in members if not isinstance(member.family, IdealReluFamily)]
    rows = Cuts(matrix, sides, np.full(len(sides), -1))
    extended = program.with_columns(lower, upper).with_cuts(rows)
    loop.restart(extended, loop.pool.widened(others, lower, upper))
