"""Solve a transformed model, separating its cuts on the way."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_nn._arrays import Floats
from pyomo_nn._progress import SolveProgress
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.quadratic import refuse_what_it_cannot_take
from pyomo_nn.solvers.chain.check import Check
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.plan import run_plan
from pyomo_nn.solvers.problems.compile import compile_model, present_contents
from pyomo_nn.solvers.problems.load import load
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.thresholds import with_thresholds
from pyomo_nn.solvers.result import Result, StepResult, Steps
from pyomo_nn.solvers.steps.small_program import SmallProgram
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.embedded import Embedded
from pyomo_nn.transformations.reading.networks import read_networks
from pyomo_nn.transformations.reading.predictors import read_predictors

_GAP_OPTIONS = {
    "limits/gap",
    "mip_rel_gap",
    "mipgap",
    "mip.tolerances.mipgap",
    "mip_tolerances_mipgap",
}


@dataclass(frozen=True)
class Solved:
    """A result, and any solution, in the columns of the problem that it was checked against."""

    result: Result
    check: Check
    point: Floats | None
    solver_seconds: float

    @property
    def problem(self) -> Problem:
        return self.check.problem


def solve(
    model: BlockData,
    solver: str = "scip",
    *,
    time_limit: float | None = None,
    gap: float = 1e-6,
    threads: int = 1,
    tee: bool = False,
    options: Mapping[str, Any] | None = None,
    cutoff: float | None = None,
    target: float | None = None,
) -> Result:
    """Solve a transformed model by branch and cut, and load the best solution into it.

    Args:
        solver: "scip", "cplex" or "gurobi", which get cuts in their trees, or "highs", which
            gets them at the root.
        time_limit: seconds for the whole call. Like Ctrl-C, it keeps the best solution and bound.
        gap: the relative gap at which a solution counts as optimal.
        threads: how many the solver may use.
        tee: name each step as it starts, and show the solver's log.
        options: the solver's own, by its own names. They override ours.
        cutoff: look only for solutions better than this; status "cutoff" if there are none.
        target: stop, with status "target", at the first solution at least this good.
    """
    settings = settings_of(time_limit, gap, threads, tee, options)
    return solve_with(model, solver, settings, cutoff, target)[0]


def settings_of(
    time_limit: float | None, gap: float, threads: int, tee: bool, options: Mapping[str, Any] | None
) -> Settings:
    """The clock starts now."""
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}.")
    options = dict(options or {})
    for name in [name for name in options if str(name).lower() in _GAP_OPTIONS]:
        gap = float(options.pop(name))  # Every step has to know it.
    if not gap >= 0 or not threads >= 1:
        raise ValueError(
            f"gap must be at least 0 and threads at least 1, not {gap!r} and {threads!r}."
        )
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return Settings(deadline, gap, threads, tee, options)


def solve_with(
    model: BlockData,
    solver: str,
    settings: Settings,
    cutoff: float | None = None,
    target: float | None = None,
) -> tuple[Result, float]:
    """`solve` with all its settings. Also returns the seconds inside the solver."""
    solved = find_solution(model, solver, settings, cutoff, target)
    if solved.point is not None:
        load(solved.problem.compiled, solved.point)
    return solved.result, solved.solver_seconds


def find_solution(
    model: BlockData,
    solver: str,
    settings: Settings,
    cutoff: float | None = None,
    target: float | None = None,
) -> Solved:
    """All of a solve but loading."""
    started = time.monotonic()
    backend(solver)
    contents = present_contents(model)
    compiled = compile_model(model, contents)
    sign, networks = compiled.sign, list[Embedded]()
    if settings.uses(SmallProgram.name):
        compiled, networks = read_networks(contents, compiled)
    settings = replace(
        settings,
        cutoff=-math.inf if cutoff is None else sign * cutoff,
        target=math.inf if target is None else sign * target,
        progress=SolveProgress(sign, quiet=settings.tee),
    )
    nonlinear = Functions.of(compiled.nonlinear, compiled.variables, compiled.simpler_bodies)
    refuse_what_it_cannot_take(solver, nonlinear)
    disjuncts = Disjuncts(contents, compiled)
    problem = Problem(compiled, nonlinear, networks, predictors=read_predictors(contents, compiled))
    problem, features = with_thresholds(problem, contents, disjuncts)
    record = Record(check := Check(problem, disjuncts, features), settings)
    record.log.append(("compile", time.monotonic() - started, -math.inf, math.inf))
    with _catching_interrupts(settings), closing(settings.progress):
        run_plan(problem, record, solver, settings)
    result = _result(record, sign, time.monotonic() - started)
    point = None if result.objective is None else record.point
    return Solved(result, check, point, record.solver_seconds)


def _result(record: Record, sign: float, seconds: float) -> Result:
    """In the sense of the user's objective."""

    def figures(value: float, bound: float) -> tuple[float | None, float]:
        objective = None if value == -math.inf or record.has_ray else sign * value + 0.0
        return objective, float(sign * max(bound, record.bound) + 0.0)

    steps = Steps(StepResult(name, taken, *figures(*ends)) for name, taken, *ends in record.log)
    objective, bound = figures(record.value, record.bound)
    resolution = record.resolution.at(record.point)
    return Result(
        record.status(), objective, bound, record.nodes, seconds, record.cuts, resolution, steps
    )


@contextmanager
def _catching_interrupts(settings: Settings) -> Iterator[None]:
    """Turn Ctrl-C into a request to stop, which every long step looks at."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def request_stop(*_: Any) -> None:
        settings.stop.requested = True

    previous = signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler if previous is None else previous)
