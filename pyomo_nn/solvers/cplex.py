"""CPLEX, with our cuts in a user-cut callback. Pyomo's own interfaces to it offer none."""

from __future__ import annotations

import math
import threading
from typing import Any

import numpy as np

from pyomo_nn._arrays import row_terms
from pyomo_nn._extras import require
from pyomo_nn.solvers.program import Outcome, Program, size_limit_error
from pyomo_nn.solvers.search import Search

_SIZE_LIMIT, _NO_SOLUTION = 1016, 1217
_STATUS = {
    **dict.fromkeys([1, 101, 102, 115], "optimal"),
    **dict.fromkeys([3, 103], "infeasible"),
    **dict.fromkeys([2, 118], "unbounded"),
    **dict.fromkeys([4, 119], "infeasible_or_unbounded"),
    **dict.fromkeys([11, 107, 108], "time_limit"),
    **dict.fromkeys([13, 113, 114], "interrupted"),
    **dict.fromkeys([10, 104, 105, 106, 111, 112, 131, 132], "limit"),
}


def run(search: Search) -> Outcome:
    cplex = require("cplex", "cplex")
    with cplex.Cplex() as model:
        try:
            return _run(cplex, model, search)
        except cplex.exceptions.CplexSolverError as error:
            if error.args[2] == _SIZE_LIMIT:
                raise size_limit_error("CPLEX", search.program) from None
            raise


def _run(cplex: Any, model: Any, search: Search) -> Outcome:
    program, settings = search.program, search.settings
    if not settings.tee:
        for stream in ("log", "results", "warning", "error"):
            getattr(model, f"set_{stream}_stream")(None)
    _load(cplex, model, program)
    if search.start is not None:
        start = cplex.SparsePair(list(range(len(search.start))), search.start.tolist())
        model.MIP_starts.add(start, model.MIP_starts.effort_level.check_feasibility)
    options = {
        "mip.tolerances.mipgap": min(settings.gap, 1.0),
        "mip.tolerances.lowercutoff": max(settings.cutoff, -1e75),
        "threads": settings.threads,
        "timelimit": min(settings.remaining(), 1e75),
    }
    for name, value in (options | settings.options).items():
        try:
            parameter = model.parameters
            for word in name.replace("_", ".").split("."):
                parameter = getattr(parameter, word)
            parameter.set(value)
        except (AttributeError, TypeError, cplex.exceptions.CplexError) as error:
            raise ValueError(f"CPLEX does not take the option {name}={value!r}.") from error

    callback, where = _Callback(cplex, search), cplex.callbacks.Context.id
    model.set_callback(
        callback, where.global_progress | (where.relaxation if search.separates else 0)
    )
    with search.inside_solver():
        model.solve()
    solution = model.solution
    point = np.array(solution.get_values()) if solution.is_primal_feasible() else None
    try:
        bound = solution.MIP.get_best_objective()
    except cplex.exceptions.CplexSolverError as error:
        if error.args[2] != _NO_SOLUTION:
            raise
        bound = math.inf
    status = _STATUS.get(solution.get_status(), "error")
    bound = math.copysign(math.inf, bound) if abs(bound) >= cplex.infinity else bound
    return Outcome(
        status, point, bound, solution.progress.get_num_nodes_processed(), callback.added
    )


def _load(cplex: Any, model: Any, program: Program) -> None:
    def finite(bounds: Any) -> list[float]:
        return np.clip(bounds, -cplex.infinity, cplex.infinity).tolist()

    model.objective.set_sense(model.objective.sense.maximize)
    model.objective.set_offset(program.offset)
    kinds = "".join(np.where(program.integer, "I", "C"))
    model.variables.add(program.cost.tolist(), finite(program.lower), finite(program.upper), kinds)
    for sense, matrix, sides in program.rows_by_sense():
        senses = {"<": "L", ">": "G", "=": "E"}[sense] * len(sides)
        model.linear_constraints.add(_pairs(matrix), senses, sides.tolist())


def _pairs(matrix: Any) -> list[list[list[Any]]]:
    return [list(pair) for pair in row_terms(matrix, range(matrix.shape[1]))]


class _Callback:
    def __init__(self, cplex: Any, search: Search) -> None:
        self.search, self.added = search, 0
        self._purge = cplex.callbacks.UserCutCallback.use_cut.purge
        self._lock = threading.Lock()  # CPLEX calls from each of its threads

    def invoke(self, context: Any) -> None:
        settings = self.search.settings
        if context.in_global_progress():
            found = context.get_int_info(context.info.feasible)
            if settings.interrupted or (
                found and context.get_incumbent_objective() >= settings.target
            ):
                context.abort()
            return
        with self._lock, self.search.inside_callback():
            cuts = self.search.cuts(np.array(context.get_relaxation_point()))
            if count := len(cuts):
                rows, sides = _pairs(cuts.matrix), cuts.upper.tolist()
                context.add_user_cuts(
                    rows, "L" * count, sides, [self._purge] * count, [False] * count
                )
                self.added += count
