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
from pyomo_nn.solvers.attempts import answer
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Nonlinear
from pyomo_nn.solvers.steps.check import Check
from pyomo_nn.solvers.steps.compile import compile_model
from pyomo_nn.solvers.steps.load import load
from pyomo_nn.solvers.steps.problem import Ingredients, Problem
from pyomo_nn.solvers.steps.thresholds import with_thresholds
from pyomo_nn.solvers.steps.warm_start import warm_start
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.networks import Embedded, read_networks


@dataclass(frozen=True)
class Result:
    """How a solve ended.

    `status` is "optimal" (within the gap), "infeasible", "unbounded", "time_limit",
    "interrupted", "cutoff", "target", "limit" (one set through `options`), "inaccurate" (the
    solver's answer fails our check, with tight tolerances too) or "error". `objective` is that of
    the solution now in the model, or None. `bound` is the proved limit on the optimum, `seconds`
    is for the whole call, and `cuts` counts those given to the solver.
    """

    status: str
    objective: float | None
    bound: float
    nodes: int
    seconds: float
    cuts: int

    @property
    def gap(self) -> float:
        """|bound − objective| relative to |objective|; infinite without a solution."""
        if self.objective is None:
            return math.inf
        return abs(self.bound - self.objective) / max(abs(self.objective), 1e-10)


@dataclass(frozen=True)
class Solved:
    """A result, and any solution, in the columns of `problem`."""

    result: Result
    problem: Problem
    point: Floats | None
    solver_seconds: float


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
        tee: show the solver's log.
        options: the solver's own, by its own names. They override ours.
        cutoff: look only for solutions better than this; status "cutoff" if there are none.
        target: stop, with status "target", at the first solution at least this good.
    """
    settings = settings_of(time_limit, gap, threads, tee, options)
    return solve_with(model, solver, settings, Ingredients(), cutoff, target)[0]


def settings_of(
    time_limit: float | None, gap: float, threads: int, tee: bool, options: Mapping[str, Any] | None
) -> Settings:
    """The clock starts now."""
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}.")
    if not gap >= 0 or not threads >= 1:
        raise ValueError(
            f"gap must be at least 0 and threads at least 1, not {gap!r} and {threads!r}."
        )
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    return Settings(deadline, gap, threads, tee, dict(options or {}))


def solve_with(
    model: BlockData,
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    cutoff: float | None = None,
    target: float | None = None,
) -> tuple[Result, float]:
    """`solve` with a choice of ingredients. Also returns the seconds inside the solver."""
    solved = find_solution(model, solver, settings, ingredients, cutoff, target)
    if solved.point is not None:
        load(solved.problem.compiled, solved.point)
    return solved.result, solved.solver_seconds


def find_solution(
    model: BlockData,
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    cutoff: float | None = None,
    target: float | None = None,
    warmstart: bool = False,
) -> Solved:
    """All of a solve but loading. With `warmstart`, it starts from the values in the model."""
    started = time.monotonic()
    backend(solver)
    contents = Contents(model)
    compiled = compile_model(model, contents)
    if compiled.nonlinear and solver != "scip":
        raise ValueError(
            f"'{compiled.nonlinear[0].name}' is not linear. Use solver='scip', or solve this "
            "model through SolverFactory."
        )
    sign, networks = compiled.sign, list[Embedded]()
    if ingredients.small_program:
        compiled, networks = read_networks(contents, compiled)
    settings = replace(
        settings,
        cutoff=-math.inf if cutoff is None else sign * cutoff,
        target=math.inf if target is None else sign * target,
        progress=SolveProgress(sign, quiet=settings.tee),
    )
    problem = Problem(
        compiled, Nonlinear.of(compiled.nonlinear, compiled.variables, compiled.stand_ins)
    )
    with _catching_interrupts(settings), closing(settings.progress):
        disjuncts = Disjuncts(contents, compiled)
        exact, features = with_thresholds(problem, contents, disjuncts)
        check = Check(exact, disjuncts, features)
        start = warm_start(check, solver, settings) if warmstart else None
        outcome = answer(check, networks, solver, settings, ingredients, start)
    objective = None if outcome.point is None else sign * problem.value(outcome.point) + 0.0
    bound, seconds = sign * outcome.bound + 0.0, time.monotonic() - started
    result = Result(outcome.status, objective, bound, outcome.nodes, seconds, outcome.cuts)
    return Solved(result, problem, outcome.point, outcome.solver_seconds)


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
