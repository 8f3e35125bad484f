"""The continuous relaxation, tightened by rounds of separation."""

from __future__ import annotations

import logging
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core.base.block import BlockData

from pyomo_nn._arrays import Floats
from pyomo_nn._progress import progress
from pyomo_nn.expressions.values import Inexpressible
from pyomo_nn.formulations.ideal_relu import IdealReluFamily, IdealReluSeparator
from pyomo_nn.programs.cut_loop import EXACT, CutLoop
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.chain.check import Check
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.plan import run_plan
from pyomo_nn.solvers.problems.compile import compile_model, present_contents
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.sos import with_sos_rows
from pyomo_nn.solvers.steps.local_solutions import LocalSolutions
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.graphs import network_members
from pyomo_nn.transformations.reading.model import Compiled
from pyomo_nn.transformations.reading.networks import read_networks

logger = logging.getLogger("pyomo.gdp.nn")

_ROUND_LIMIT = 10_000
_ROUNDS_BEFORE_EXTENDING = 20
_EXTENDED_LIMIT = 200_000  # weights
_NODES = 5000  # for SCIP, where there is no time limit
_GAP = _VIOLATION = 1e-5  # where SCIP solves the relaxation


@dataclass
class Relaxed:
    """A model's relaxation, in the model's own sense: the bound after each round.

    `values` is its last solution, by the id of each variable; empty if there is none.
    """

    bounds: list[float]
    cuts: int
    complete: bool
    values: dict[int, float] = field(default_factory=dict)


def relax(
    model: BlockData,
    time_limit: float | None = None,
    extend: bool = True,
    network_cuts: bool = False,
    nonlinear: bool = False,
) -> Relaxed:
    """Separate a transformed model's families to the end.

    On neurons of many inputs the rounds tail off. With `extend`, one larger LP finishes the job.
    Rows that are not linear are left out, unless `nonlinear`.
    """
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    contents = present_contents(model)
    compiled = compile_model(model, contents, relaxed=True)
    if compiled.nonlinear_objective is not None and not nonlinear:
        raise ValueError("The objective is not linear, so there is no LP relaxation to bound it.")
    networks = list[Embedded]()
    if network_cuts:
        compiled, networks = read_networks(contents, compiled)
    compiled = replace(with_sos_rows(compiled, deadline), indicators=())
    members = [member for member, _ in network_members(networks, compiled.program)]
    curved = _expressible(compiled) if nonlinear and compiled.nonlinear else Functions()
    lp_deadline = (time.monotonic() + deadline) / 2 if curved else deadline
    loop = CutLoop(compiled.program, compiled.pool().with_members(members), lp_deadline)
    finished = False
    for number in progress(iter(range(_ROUND_LIMIT)), "rounds of cuts"):
        if time.monotonic() > lp_deadline:
            break
        if extend and number == _ROUNDS_BEFORE_EXTENDING:
            _extend(loop)
        if finished := not loop.step(EXACT):
            break
    if curved:
        if extend and finished:
            _extend(loop)
        disjuncts = Disjuncts(contents, compiled)
        if not compiled.simpler_bodies:
            return _by_scip(Problem(compiled, curved), disjuncts, loop, deadline)
        # SCIP seldom finishes on perspectives, and their simpler bodies give a bound at once.
        simpler = Problem(compiled, _expressible(compiled, simpler=True))
        first = _by_scip(simpler, disjuncts, loop, (time.monotonic() + deadline) / 2)
        relaxed = _by_scip(Problem(compiled, curved), disjuncts, loop, deadline)
        if not relaxed.complete and compiled.sign * (first.bounds[-1] - relaxed.bounds[-1]) < 0:
            relaxed.bounds.append(first.bounds[-1])
        return relaxed
    complete = finished and loop.solution.status != "budget" and time.monotonic() <= deadline
    bounds = [compiled.sign * bound + 0.0 for bound in loop.bounds]
    point = loop.solution.point if loop.solution.status == "optimal" else None
    return Relaxed(bounds, loop.added, complete, _by_variable(compiled, point))


def relaxation_bound(
    model: BlockData, *, time_limit: float | None = None, network_cuts: bool = False
) -> float:
    """The bound of a transformed model's continuous relaxation, with all its families of cuts.

    That is an LP; with nonlinear rows or a nonlinear objective, SCIP solves it globally. The bound
    is infinite if the relaxation is infeasible or unbounded. At `time_limit` seconds, or else at
    5,000 of SCIP's nodes, it returns the weaker bound reached so far, with a warning.
    With `network_cuts`, each network also gets the cuts of its whole hull.
    The model is not changed.
    """
    relaxed = relax(model, time_limit, network_cuts=network_cuts, nonlinear=True)
    if not relaxed.complete:
        logger.warning("relaxation_bound stopped early: the bound is valid, but may be weak.")
    return relaxed.bounds[-1]


def _expressible(compiled: Compiled, simpler: bool = False) -> Functions:
    """The nonlinear parts. Without a row that SCIP cannot take, a bound is still a bound."""
    from pyomo_nn.solvers.backends.scip_nonlinear import check_expressible  # slow to import

    bodies = compiled.simpler_bodies if simpler else ()
    nonlinear, rows = Functions.of(compiled.nonlinear, compiled.variables, bodies), []
    if nonlinear.objective is not None:
        check_expressible(nonlinear.objective, compiled.program)
    for row in nonlinear.rows:
        try:
            check_expressible(row, compiled.program)
            rows.append(row)
        except Inexpressible as reason:
            logger.warning("relaxation_bound leaves out a row. %s", reason)
    return replace(nonlinear, rows=tuple(rows))


def _by_scip(problem: Problem, disjuncts: Disjuncts, loop: CutLoop, deadline: float) -> Relaxed:
    """Go on from the LP's cuts. Each round is a global solve, of which the dual bound counts."""
    program = replace(loop.program, integer=np.zeros_like(loop.program.integer))
    program, added = program.with_cuts(loop.cuts), loop.added
    bounds = list(loop.bounds) if problem.nonlinear.objective is None else [math.inf]
    settings = Settings(deadline, _GAP, nodes=_NODES if deadline == math.inf else None)
    settings = replace(settings, without=frozenset({LocalSolutions.name}))  # It has no choices.
    complete, point = False, None
    for _ in progress(iter(range(_ROUND_LIMIT)), "rounds of cuts"):
        record = Record(Check(cut := problem.bare(program), disjuncts), settings)
        run_plan(cut, record, "scip", settings)
        if (status := record.status()) == "interrupted":
            raise KeyboardInterrupt
        bounds.append(min(record.bound, bounds[-1]))
        if status != "optimal" or record.point is None:
            complete = status in ("infeasible", "unbounded")
            break
        cuts = loop.pool.separate(record.point, _VIOLATION, deadline=deadline)
        # A point that stays put violates the cuts by less than SCIP can see.
        if not len(cuts) or (point is not None and np.array_equal(point, record.point)):
            complete = time.monotonic() <= deadline
            break
        program, added, point = program.with_cuts(cuts), added + len(cuts), record.point
    bounds = [problem.compiled.sign * bound + 0.0 for bound in bounds]
    return Relaxed(bounds, added, complete, _by_variable(problem.compiled, record.point))


def _by_variable(compiled: Compiled, point: Floats | None) -> dict[int, float]:
    values = [] if point is None else point.tolist()  # Further columns follow the model's.
    return dict(zip(map(id, compiled.variables), values, strict=False))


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
