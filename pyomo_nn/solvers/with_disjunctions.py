"""The middle of a solve for ordinary GDP: shrink, extend, a short search, shrink, and the rest."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.formulations.slabs import Slabs
from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.solvers.steps.check import STRICT, Check
from pyomo_nn.solvers.steps.extend import Extension, extend
from pyomo_nn.solvers.steps.problem import Ingredients, Problem
from pyomo_nn.solvers.steps.search import Search
from pyomo_nn.solvers.steps.tighten import shrink
from pyomo_nn.transformations.record import Part

_SHORT = {"sequencing": 1000, "general": 3000}  # nodes


def is_ordinary(problem: Problem) -> bool:
    """Whether it has disjunctions of ours, and most are neither neurons nor nested."""
    parts = problem.compiled.parts
    return 2 * sum(map(_is_plain, parts)) > len(parts)


def search_ordinary(
    problem: Problem,
    check: Check,
    solver: str,
    settings: Settings,
    ingredients: Ingredients,
    start: Floats | None,
) -> Outcome:
    """The outcome's point is in the problem's columns, and is yet to be checked."""
    width, kind = len(problem.program.cost), _kind(problem)
    # CPLEX and Gurobi are quick on their defaults, and their free licences have no room for copies.
    is_free = solver in ("scip", "highs")
    problem = _with_plain_parts(problem, function=None)
    if ingredients.shrink:
        problem = _shrunk(problem, start)
    extension = Extension(problem)
    if ingredients.cuts and ingredients.extend and is_free:
        extension = extend(problem, settings)
        extension = replace(extension, problem=_with_plain_parts(extension.problem, families=[]))

    def search(problem: Problem, settings: Settings, start: Floats | None) -> Outcome:
        start = None if start is None else extension.completed(start)
        run = Search(problem, settings, ingredients, start)
        run.kind = kind if ingredients.tuning else None
        found = run.run(solver)
        return replace(found, point=None if found.point is None else found.point[:width])

    in_two = (solver == "scip" and kind == "general") or (is_free and kind == "sequencing")
    # A limit among the user's options would count twice.
    if not (in_two and ingredients.shrink) or settings.options:
        return search(extension.problem, settings, start)
    deadline = time.monotonic() + settings.remaining() / 4
    first = search(
        extension.problem, replace(settings, nodes=_SHORT[kind], deadline=deadline), start
    )
    if first.status not in ("limit", "time_limit") or settings.stop.requested:
        return first
    if first.point is not None:
        found = check.solution_near(first.point, problem.program.scaling, settings, STRICT)
        start = start if found is None else found
    best = None if start is None else extension.completed(start)
    rest = search(_shrunk(extension.problem, best), settings, start)
    points = [point for point in (rest.point, start) if point is not None]
    return replace(
        rest,
        point=max(points, key=problem.value, default=first.point),
        bound=min(first.bound, rest.bound),
        nodes=first.nodes + rest.nodes,
        cuts=first.cuts + rest.cuts,
        solver_seconds=first.solver_seconds + rest.solver_seconds,
    )


def _is_plain(part: Part) -> bool:
    """A unit that is on or off may pass for a ReLU with further rows."""
    return (part.function is None or part.has_further_rows) and not part.disjunction.nested


def _with_plain_parts(problem: Problem, **changes: Any) -> Problem:
    parts = [replace(p, **changes) if _is_plain(p) else p for p in problem.compiled.parts]
    return replace(problem, compiled=replace(problem.compiled, parts=parts))


def _shrunk(problem: Problem, solution: Floats | None) -> Problem:
    at_least = -math.inf
    if solution is not None and problem.nonlinear.objective is None:
        at_least = problem.value(solution)
    return problem.with_program(shrink(problem.program, at_least))


def _kind(problem: Problem) -> str:
    """Whether most binaries say which of two things comes first, or pick a tree's leaf."""
    program, ordering, leaves = problem.program, 0, 0
    for part in problem.compiled.parts:
        slabs, count = Slabs.of(part.disjunction), len(part.disjunction.disjuncts)
        if slabs and not slabs.are_boxes:
            ordering += count
        elif not part.disjunction.domain.size and count > 2:
            leaves += count
    free = np.count_nonzero(program.integer & (program.lower < program.upper))
    # Each threshold of the trees comes with two more binaries.
    return "sequencing" if 2 * ordering >= free else "trees" if 4 * leaves >= free else "general"
