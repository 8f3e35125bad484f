"""Gurobi, with our cuts in a node callback."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from pyomo_nn._arrays import row_terms
from pyomo_nn._extras import require
from pyomo_nn.solvers.backends.exchange import Exchange, Outcome, size_limit_error
from pyomo_nn.solvers.backends.nonlinear import Function, Functions
from pyomo_nn.solvers.backends.quadratic import Quadratic

# On networks Gurobi's own cuts and heuristics cost far more than they gain.
_TUNED, _WITH_A_START = {"Cuts": 0}, {"Heuristics": 0}
_CAREFUL = {"IntFeasTol": 1e-9, "FeasibilityTol": 1e-9, "IntegralityFocus": 1, "NumericFocus": 2}
# With any less, it now and then cuts off the optimum beside indicator constraints on open columns.
_INDICATORS = {"NumericFocus": 3}


def run(exchange: Exchange) -> Outcome:
    gurobi = require("gurobipy", "gurobi")
    quiet = {} if exchange.settings.tee else {"OutputFlag": 0}
    with gurobi.Env(params=quiet) as environment, gurobi.Model(env=environment) as model:
        try:
            return _run(gurobi, model, exchange)
        except gurobi.GurobiError as error:
            if error.errno == gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise size_limit_error("Gurobi", exchange.program) from None
            raise


def _add_quadratics(gurobi: Any, model: Any, x: list[Any], nonlinear: Functions) -> None:
    def written(function: Function) -> Any:
        constant, linear, products = Quadratic.of(function)
        body = gurobi.QuadExpr(gurobi.LinExpr(list(linear.values()), [x[j] for j in linear]))
        body.addTerms(list(products.values()), *([x[key[k]] for key in products] for k in (0, 1)))
        return body + constant

    for row in nonlinear.rows:
        for sense, side in row.senses():
            model.addQConstr(written(row), sense, side)
    if nonlinear.objective is not None:
        model.setObjective(written(nonlinear.objective), gurobi.GRB.MAXIMIZE)


def _run(gurobi: Any, model: Any, exchange: Exchange) -> Outcome:
    program, settings, GRB = exchange.program, exchange.settings, gurobi.GRB
    kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(len(kinds), program.lower, program.upper, program.cost, kinds)
    model.ModelSense, model.ObjCon = GRB.MAXIMIZE, program.offset
    for sense, matrix, sides in program.rows_by_sense():
        model.addMConstr(matrix, x, sense, sides)
    variables = x.tolist()
    _add_quadratics(gurobi, model, variables, exchange.nonlinear)
    for binary, column, value in exchange.indicators:
        model.addGenConstrIndicator(variables[binary], True, variables[column] == value)
    if exchange.start is not None:
        x.Start = exchange.start
    options: dict[str, Any] = {"MIPGap": settings.gap, "MIPGapAbs": 0, "Threads": settings.threads}
    options["TimeLimit"] = min(settings.remaining(), GRB.INFINITY)
    options["PreCrush"] = int(exchange.separates)  # or presolve may make our cuts untranslatable
    if not settings.tee and "logfile" in map(str.lower, settings.options):
        options |= {"LogToConsole": 0, "OutputFlag": 1}
    if settings.cutoff > -math.inf:
        options["Cutoff"] = settings.cutoff
    if settings.pause is not None:
        options["NodeLimit"] = settings.pause.nodes
    if settings.target < math.inf:
        options["BestObjStop"] = settings.target
    options |= exchange.chosen(_TUNED, _WITH_A_START, _CAREFUL)
    options |= _INDICATORS if exchange.indicators else {}
    exchange.set_options("Gurobi", options, partial(setattr, model.Params))

    def callback(model: Any, where: int) -> None:
        if where == GRB.Callback.MIP and settings.progress.is_shown:
            ends = GRB.Callback.MIP_OBJBST, GRB.Callback.MIP_OBJBND
            exchange.report(*map(model.cbGet, ends))
        if where == GRB.Callback.MIPNODE and exchange.separates:
            with exchange.inside_callback():
                at_node()
        if exchange.must_stop:
            model.terminate()

    def at_node() -> None:
        solved = model.cbGet(GRB.Callback.MIPNODE_STATUS) == GRB.OPTIMAL
        if not (solved and exchange.attends(int(model.cbGet(GRB.Callback.MIPNODE_NODCNT)))):
            return
        point, best = np.array(model.cbGetNodeRel(variables)), GRB.Callback.MIPNODE_OBJBST
        if (found := exchange.improve(point, model.cbGet(best))) is not None:
            model.cbSetSolution(variables, found.tolist())
        cuts = exchange.cuts(point)
        rows = row_terms(cuts.matrix, variables)
        for (columns, values), upper in zip(rows, cuts.upper.tolist(), strict=True):
            model.cbCut(gurobi.LinExpr(values, columns), GRB.LESS_EQUAL, upper)
        exchange.cuts_given += len(cuts)

    with exchange.inside_solver():
        model.optimize(callback)
    status = {
        GRB.OPTIMAL: "optimal",
        GRB.INFEASIBLE: "infeasible",
        GRB.CUTOFF: "infeasible",
        GRB.UNBOUNDED: "unbounded",
        GRB.INF_OR_UNBD: "infeasible_or_unbounded",
        GRB.TIME_LIMIT: "time_limit",
        GRB.INTERRUPTED: "interrupted",
        GRB.NUMERIC: "error",
    }.get(model.Status, "paused" if settings.pause else "limit")
    point = np.array(x.X) if model.SolCount else None
    bound = getattr(model, "ObjBound", math.inf)
    bound = math.copysign(math.inf, bound) if abs(bound) >= GRB.INFINITY else bound
    return Outcome(status, point, bound, int(model.NodeCount))
