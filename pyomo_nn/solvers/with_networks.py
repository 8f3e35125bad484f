"""The steps of a solve for networks of few inputs: reduce, formulate again, and search."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.solvers.steps.formulate_again import formulate_again
from pyomo_nn.solvers.steps.local_search import LocalSearch
from pyomo_nn.solvers.steps.problem import Ingredients
from pyomo_nn.solvers.steps.reduce import Reduction
from pyomo_nn.solvers.steps.search import Search
from pyomo_nn.solvers.steps.small_program import SmallProgram

_PATIENCE = {True: 1.0, False: 8.0}  # seconds without progress, with and without input branching
BY_NEURONS = 56  # unstable ones, up to which branching on them is the quicker
_SHARE_FOR_SOLUTIONS = 0.15  # of the time in the tree


def search_small(
    small: SmallProgram,
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    start: Floats | None,
) -> Outcome:
    """`start` and the outcome are in the columns of the whole problem."""
    problem = small.problem
    branches = solver == "scip" and ingredients.input_branching and not problem.nonlinear
    reduction = Reduction(problem, settings, ingredients)
    if start is not None and reduction.searches:
        own = np.zeros(len(problem.program.cost) - len(small.kept))
        radius = np.nan_to_num(reduction.upper - reduction.lower, posinf=0) / 32
        reduction.search.start_from(np.append(start[small.kept], own), radius)
    reduction.run(_PATIENCE[branches or reduction.smooth])
    floor, local = reduction.floor, reduction.search
    if reduction.is_done:
        outcome = Outcome("infeasible")
    elif settings.is_on_target(local.value):
        outcome = Outcome("target")
    elif not settings.remaining():
        outcome = Outcome("time_limit")
    else:
        outcome = _search(reduction, solver, replace(settings, cutoff=floor), ingredients, branches)

    points = [point for point in (outcome.point, local.best) if point is not None]
    point = max(points, key=problem.value, default=None)
    value = -math.inf if point is None else problem.value(point)
    if reduction.smooth and point is not None and point is not local.best:
        # It leans on the solver's tolerances, and the check would need a search to repair it.
        polish = LocalSearch(problem, replace(settings, deadline=math.inf))
        polish.start_from(point, 0 * point, steps=0)
        points = [each for each in (polish.best, local.best) if each is not None]
        point = max(points, key=problem.value, default=point)
    status, bound = outcome.status, max(min(outcome.bound, reduction.bound), floor, value)
    if status == "infeasible" and value > settings.cutoff:  # There is nothing better, that is.
        status, bound = "optimal", max(floor, value)
    return replace(
        outcome,
        status=status,
        point=None if point is None else small.expanded(point),
        bound=bound,
        claimed=value,
        cuts=outcome.cuts + reduction.cuts_found,
    )


def _search(
    reduction: Reduction, solver: str, settings: Settings, ingredients: Ingredients, branches: bool
) -> Outcome:
    """Look for a solution above the cutoff, in what is left."""
    problem, local = reduction.problem(), reduction.search
    by_inputs = branches and (reduction.smooth or reduction.unstable() > BY_NEURONS)
    written = [g for g in problem.graphs if not (g.is_smooth or (by_inputs and g.has_few_inputs))]
    formulated = formulate_again(problem, written, settings)
    width, next_time = len(problem.program.cost), time.monotonic()
    radius = np.nan_to_num(reduction.upper - reduction.lower, posinf=0)

    def nearby(point: Floats) -> Floats | None:
        nonlocal next_time
        better = reduction.smooth and local.offer(point[:width])
        if (started := time.monotonic()) >= next_time:
            better |= local.start_from(point[:width], radius / 8, steps=6)
            next_time = started + (time.monotonic() - started) / _SHARE_FOR_SOLUTIONS
        return formulated.completed(local.best) if better and local.best is not None else None

    known = None if local.best is None else formulated.completed(local.best)
    search = Search(
        formulated.problem,
        settings,
        replace(ingredients, heuristic=ingredients.heuristic and known is None),
        known,
        nearby=nearby if reduction.searches else None,
    )
    outcome = search.run(solver)
    points = [point[:width] for point in (outcome.point, search.best) if point is not None]
    return replace(outcome, point=max(points, key=problem.value, default=None))
