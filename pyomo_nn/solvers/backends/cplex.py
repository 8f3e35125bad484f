"""CPLEX, with our cuts in a user-cut callback. Pyomo's own interfaces to it offer none."""

from __future__ import annotations

import math
import re
from functools import reduce
from typing import Any

import numpy as np

from pyomo_nn._arrays import row_terms
from pyomo_nn._extras import require
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.exchange import Exchange, Outcome, size_limit_error
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.quadratic import Quadratic

_SIZE_LIMIT, _NO_SOLUTION, _NOT_CONVEX = 1016, 1217, 5002
_CAREFUL = {"mip.tolerances.integrality": 0, "simplex.tolerances.feasibility": 1e-9}
# On networks CPLEX's own cuts cost far more than they gain.
_OWN_CUTS = (
    "cliques covers disjunctive flowcovers gomory gubcovers implied liftproj localimplied mcfcut "
    "mircut pathcut zerohalfcut"
)
_TUNED = {f"mip.cuts.{kind}": -1 for kind in _OWN_CUTS.split()}
_WITH_A_START = {"mip.strategy.heuristicfreq": -1}
_STATUS = {
    **dict.fromkeys([1, 101, 102, 115], "optimal"),
    **dict.fromkeys([3, 103], "infeasible"),
    **dict.fromkeys([2, 118], "unbounded"),
    **dict.fromkeys([4, 119], "infeasible_or_unbounded"),
    **dict.fromkeys([11, 107, 108], "time_limit"),
    **dict.fromkeys([13, 113, 114], "interrupted"),
    **dict.fromkeys([10, 104, 105, 106, 111, 112, 131, 132], "limit"),
}


def run(exchange: Exchange) -> Outcome:
    cplex = require("cplex", "cplex")
    with cplex.Cplex() as model:
        try:
            return _run(cplex, model, exchange)
        except cplex.exceptions.CplexSolverError as error:
            if error.args[2] == _SIZE_LIMIT:
                raise size_limit_error("CPLEX", exchange.program) from None
            raise


def _run(cplex: Any, model: Any, exchange: Exchange) -> Outcome:
    program, settings = exchange.program, exchange.settings
    if not settings.tee:
        for stream in ("log", "results", "warning", "error"):
            getattr(model, f"set_{stream}_stream")(None)
    _load(cplex, model, program)
    _add_quadratics(model, exchange.nonlinear)
    for binary, column, value in exchange.indicators:
        model.indicator_constraints.add([[column], [1.0]], "E", value, binary)
    if exchange.start is not None:
        start = cplex.SparsePair(list(range(len(exchange.start))), exchange.start.tolist())
        model.MIP_starts.add(start, model.MIP_starts.effort_level.check_feasibility)
    options = {
        "mip.tolerances.mipgap": min(settings.gap, 1.0),
        "mip.tolerances.absmipgap": 0,
        "mip.tolerances.lowercutoff": max(settings.cutoff, -1e75),
        "threads": settings.threads,
        "timelimit": min(settings.remaining(), 1e75),
    }

    if settings.pause is not None:
        options["mip.limits.nodes"] = settings.pause.nodes

    def set_option(name: str, value: Any) -> None:
        reduce(getattr, name.replace("_", ".").split("."), model.parameters).set(value)

    exchange.set_options(
        "CPLEX", options | exchange.chosen(_TUNED, _WITH_A_START, _CAREFUL), set_option
    )
    callback, where = _Callback(cplex, exchange), cplex.callbacks.Context.id
    model.set_callback(
        callback, where.global_progress | (where.relaxation if exchange.separates else 0)
    )
    with exchange.inside_solver():
        _solve(cplex, model, exchange.nonlinear, callback)
    solution = model.solution
    point = np.array(solution.get_values()) if solution.is_primal_feasible() else None
    try:
        bound = solution.MIP.get_best_objective()
    except cplex.exceptions.CplexSolverError as error:
        if error.args[2] != _NO_SOLUTION:
            raise
        bound = math.inf
    status = _STATUS.get(solution.get_status(), "error")
    if status == "limit" and settings.pause:
        status = "paused"
    elif status == "interrupted" and callback.on_target:
        status = "target"
    elif status == "interrupted" and any(name.endswith("objstop") for name in settings.options):
        status = "limit"  # CPLEX has the same status for it as for Ctrl-C.
    bound = math.copysign(math.inf, bound) if abs(bound) >= cplex.infinity else bound
    return Outcome(status, point, bound, solution.progress.get_num_nodes_processed())


def _solve(cplex: Any, model: Any, nonlinear: Functions, callback: _Callback) -> None:
    """CPLEX knows best what is convex. Its global search takes no cuts, and no quadratic rows."""
    try:
        model.solve()
    except cplex.exceptions.CplexSolverError as error:
        if error.args[2] != _NOT_CONVEX:
            raise
        if nonlinear.rows:
            row = re.search(r"'row(\d+)'", error.args[0])
            culprit = (
                nonlinear.rows[int(row[1])] if row else nonlinear.objective or nonlinear.rows[0]
            )
            raise ValueError(
                f"'{culprit.name}' is not convex, which CPLEX takes only of an objective over "
                "linear rows. Use solver='scip' or 'gurobi'."
            ) from None
        target = model.parameters.optimalitytarget
        target.set(target.values.optimal_global)
        model.set_callback(callback, cplex.callbacks.Context.id.global_progress)
        model.solve()


def _add_quadratics(model: Any, nonlinear: Functions) -> None:
    for number, row in enumerate(nonlinear.rows):
        constant, linear, products = Quadratic.of(row)
        pair = [list(linear), list(linear.values())]
        triple = [[i for i, _ in products], [j for _, j in products], list(products.values())]
        for sense, side in row.senses():
            for letter in {"<": "L", ">": "G", "=": "LG"}[sense]:
                model.quadratic_constraints.add(
                    pair, triple, letter, side - constant, f"row{number}"
                )
    if nonlinear.objective is not None:
        constant, linear, products = Quadratic.of(nonlinear.objective)
        model.objective.set_offset(constant)
        for j, a in linear.items():
            model.objective.set_linear(j, a)
        for (i, j), a in products.items():  # Its objective is ½ xᵀQx, with Q symmetric.
            model.objective.set_quadratic_coefficients(i, j, 2 * a if i == j else a)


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
    def __init__(self, cplex: Any, exchange: Exchange) -> None:
        self.exchange, self.on_target = exchange, False
        self._purge = cplex.callbacks.UserCutCallback.use_cut.purge

    def invoke(self, context: Any) -> None:
        settings = self.exchange.settings
        if context.in_global_progress():
            best = -math.inf
            if context.get_int_info(context.info.feasible):
                # After a restart, CPLEX may know this value but not the incumbent.
                best = context.get_double_info(context.info.best_solution)
                self.on_target |= best >= settings.target
            if settings.progress.is_shown:
                self.exchange.report(best, context.get_double_info(context.info.best_bound))
        elif self.exchange.attends(context.get_long_info(context.info.node_count)):
            with self.exchange.inside_callback():
                self._at_node(context)
        if self.on_target or self.exchange.must_stop:
            context.abort()

    def _at_node(self, context: Any) -> None:
        exchange, point = self.exchange, np.array(context.get_relaxation_point())
        if (found := exchange.improve(point, context.get_incumbent_objective())) is not None:
            solution = [list(range(len(found))), found.tolist()]
            value = exchange.program.value(found) + exchange.nonlinear.value(found)
            context.post_heuristic_solution(
                solution, value, context.solution_strategy.check_feasible
            )
        if count := len(cuts := exchange.cuts(point)):
            rows, sides = _pairs(cuts.matrix), cuts.upper.tolist()
            context.add_user_cuts(rows, "L" * count, sides, [self._purge] * count, [False] * count)
            exchange.cuts_given += count
