"""Solve a transformed model, separating its cuts on the way."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.solvers.steps.check import round_integers
from pyomo_nn.solvers.steps.compile import compile_model
from pyomo_nn.solvers.steps.load import load
from pyomo_nn.solvers.steps.search import Ingredients, Search
from pyomo_nn.transformations.reading.model import Compiled


@dataclass(frozen=True)
class Result:
    """How a solve ended.

    `status` is "optimal" (within the gap), "infeasible", "unbounded", "time_limit",
    "interrupted", "cutoff", "target", "limit" (one set through `options`), "inaccurate" (the
    solver's answer does not survive rounding its integers) or "error". `objective` is that of the
    solution now in the model, or None. `cuts` counts those given to the solver.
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
        options: the solver's own, by its own names. They override ours.
        cutoff: look only for solutions better than this; status "cutoff" if there are none.
        target: stop, with status "target", at the first solution at least this good.
    """
    started = time.monotonic()
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit must be a number of seconds, not {time_limit!r}.")
    if not gap >= 0 or not threads >= 1:
        raise ValueError(
            f"gap must be at least 0 and threads at least 1, not {gap!r} and {threads!r}."
        )
    deadline = started + (math.inf if time_limit is None else time_limit)
    settings = Settings(deadline, gap, threads, tee, dict(options or {}))
    return solve_with(model, solver, settings, Ingredients(), cutoff, target)[0]


def solve_with(
    model: BlockData,
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    cutoff: float | None = None,
    target: float | None = None,
) -> tuple[Result, Search]:
    """`solve` with a choice of ingredients. The search tells where the time went."""
    started = time.monotonic()
    backend(solver)
    compiled = compile_model(model)
    if compiled.nonlinear and solver != "scip":
        raise ValueError(
            f"'{compiled.nonlinear[0].name}' is not linear. Use solver='scip', or solve this "
            "model through SolverFactory."
        )
    sign = compiled.sign
    settings.cutoff = -math.inf if cutoff is None else sign * cutoff
    settings.target = math.inf if target is None else sign * target
    with _catching_interrupts(settings):
        search = Search(compiled, settings, ingredients)
        outcome = _search(search, solver)
        value = _load(outcome, compiled, settings)
    objective = None if value is None else sign * value + 0.0
    seconds = time.monotonic() - started
    cuts = search.cuts_given
    return Result(
        outcome.status, objective, sign * outcome.bound + 0.0, outcome.nodes, seconds, cuts
    ), search


def _search(search: Search, solver: str) -> Outcome:
    """Run the solver, unless the work before it has settled the matter or used up the time."""
    program, settings = search.program, search.settings
    if (program.lower > program.upper).any():
        return Outcome("infeasible")
    if not len(program.cost):  # nothing is left to decide
        feasible = program.violation(program.cost) <= 1e-9
        return (
            Outcome("optimal", program.cost, program.offset) if feasible else Outcome("infeasible")
        )
    search.prepare(separates_in_tree=solver != "highs")
    if search.best is not None and program.value(search.best) >= settings.target:
        return Outcome("target", search.best, search.bound)
    run = backend(solver)
    outcome = run(search) if settings.remaining() else Outcome("time_limit")
    if outcome.status in ("infeasible_or_unbounded", "unbounded"):
        status = run(search.feasibility_problem()).status
        outcome.status = {"optimal": "unbounded", "infeasible_or_unbounded": "infeasible"}.get(
            status, status
        )
        outcome.point = None
    points = [point[: search.width] for point in (outcome.point, search.best) if point is not None]
    outcome.point = max(points, key=program.value, default=None)
    outcome.bound = min(outcome.bound, search.bound)
    if settings.interrupted and outcome.status == "time_limit":
        outcome.status = "interrupted"
    return outcome


def _load(outcome: Outcome, compiled: Compiled, settings: Settings) -> float | None:
    """Put the solution into the model, and settle the status. Returns the maximised objective."""
    if outcome.status == "unbounded":
        outcome.bound = math.inf
        return None
    value = None
    if outcome.point is not None:
        round_integers(outcome, compiled, settings)
    if outcome.point is not None:
        load(compiled, outcome.point)
        objective = compiled.nonlinear_objective
        value = (
            compiled.program.value(outcome.point)
            if objective is None
            else compiled.sign * objective()
        )
    finished = outcome.status in ("optimal", "infeasible")
    if finished and settings.cutoff > -math.inf and (value is None or value <= settings.cutoff):
        gap_left = outcome.status == "optimal" and outcome.bound > settings.cutoff + 1e-6
        if not gap_left:
            outcome.status, outcome.bound = "cutoff", settings.cutoff
    elif outcome.status == "infeasible":
        outcome.bound = -math.inf
        if value is not None:
            outcome.status, outcome.bound = "inaccurate", math.inf
    elif value is not None and value >= settings.target and outcome.status != "optimal":
        outcome.status = "target"
    if value is not None:
        outcome.bound = max(outcome.bound, value)
    return value


@contextmanager
def _catching_interrupts(settings: Settings) -> Iterator[None]:
    """Turn Ctrl-C into a request to stop, which every long step looks at."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def request_stop(*_: Any) -> None:
        settings.interrupted = True

    previous = signal.signal(signal.SIGINT, request_stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler if previous is None else previous)
