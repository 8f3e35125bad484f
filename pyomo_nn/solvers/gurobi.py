"""Gurobi, with our cuts in a node callback."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from pyomo_nn._arrays import row_terms
from pyomo_nn._extras import require
from pyomo_nn.solvers.program import Outcome, size_limit_error
from pyomo_nn.solvers.search import Search


def run(search: Search) -> Outcome:
    gurobi = require("gurobipy", "gurobi")
    quiet = {} if search.settings.tee else {"OutputFlag": 0}
    with gurobi.Env(params=quiet) as environment, gurobi.Model(env=environment) as model:
        try:
            return _run(gurobi, model, search)
        except gurobi.GurobiError as error:
            if error.errno == gurobi.GRB.Error.SIZE_LIMIT_EXCEEDED:
                raise size_limit_error("Gurobi", search.program) from None
            raise


def _run(gurobi: Any, model: Any, search: Search) -> Outcome:
    program, settings, GRB = search.program, search.settings, gurobi.GRB
    kinds = np.where(program.integer, GRB.INTEGER, GRB.CONTINUOUS)
    x = model.addMVar(len(kinds), program.lower, program.upper, program.cost, kinds)
    model.ModelSense, model.ObjCon = GRB.MAXIMIZE, program.offset
    for sense, matrix, sides in program.rows_by_sense():
        model.addMConstr(matrix, x, sense, sides)
    if search.start is not None:
        x.Start = search.start
    options: dict[str, Any] = {"MIPGap": settings.gap, "Threads": settings.threads}
    options["TimeLimit"] = min(settings.remaining(), GRB.INFINITY)
    options["PreCrush"] = int(search.separates)  # or presolve may make our cuts untranslatable
    if settings.cutoff > -math.inf:
        options["Cutoff"] = settings.cutoff
    if settings.target < math.inf:
        options["BestObjStop"] = settings.target
    for name, value in (options | settings.options).items():
        try:
            setattr(model.Params, name, value)
        except (AttributeError, TypeError, ValueError, gurobi.GurobiError) as error:
            raise ValueError(f"Gurobi does not take the option {name}={value!r}.") from error

    variables, added = x.tolist(), 0

    def callback(model: Any, where: int) -> None:
        nonlocal added
        if settings.interrupted:
            model.terminate()
        at_node = search.separates and where == GRB.Callback.MIPNODE
        if not at_node or model.cbGet(GRB.Callback.MIPNODE_STATUS) != GRB.OPTIMAL:
            return
        with search.inside_callback():
            cuts = search.cuts(np.array(model.cbGetNodeRel(variables)))
            rows = row_terms(cuts.matrix, variables)
            for (columns, values), upper in zip(rows, cuts.upper.tolist(), strict=True):
                model.cbCut(gurobi.LinExpr(values, columns), GRB.LESS_EQUAL, upper)
            added += len(cuts)

    with search.inside_solver():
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
    }.get(model.Status, "limit")
    point = np.array(x.X) if model.SolCount else None
    bound = getattr(model, "ObjBound", math.inf)
    bound = math.copysign(math.inf, bound) if abs(bound) >= GRB.INFINITY else bound
    return Outcome(status, point, bound, int(model.NodeCount), added)
