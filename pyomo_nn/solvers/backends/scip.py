"""SCIP, with our cuts as a separator in its tree."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyscipopt
from pyomo.common.gc_manager import PauseGC
from pyscipopt import SCIP_PARAMSETTING
from pyscipopt.scip import Expr, ExprCons, Term

from pyomo_nn._arrays import Floats, row_terms
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.exchange import STALLED_GAP, Exchange, Outcome
from pyomo_nn.solvers.backends.scip_nonlinear import NonlinearParts
from pyomo_nn.solvers.backends.scip_plugins import Separator, add_graphs, solution_of

_STATUS = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "infeasible_or_unbounded",
    "timelimit": "time_limit",
    "userinterrupt": "interrupted",
    "primallimit": "target",
}
# SCIP's own back-off then calls the separator at depths 0, 1, 4, 16, ...
_SEPARATION = {
    "separating/pyomo_nn/freq": 1,
    "separating/maxroundsroot": 3,
    "separating/maxrounds": 1,
}
_CAREFUL = {"numerics/feastol": 1e-9}
_NONLINEAR = {
    "propagating/obbt/createbilinineqs": False,  # These can cut off the optimum.
    "constraints/nonlinear/tightenlpfeastol": False,  # SoPlex refuses, and prints a line each time.
}
_NODES_FOR_THE_FULL_GAP = 200
_LIGHT = {
    # A little strong branching saves many nodes; the default amount costs more than it saves.
    "branching/relpscost/maxreliable": 1,
    "branching/relpscost/inititer": 20,
    "presolving/maxrestarts": 0,
}
_TUNED = _LIGHT | {"conflict/enable": False, "misc/usesymmetry": 0}
# On its defaults, SCIP spends most of a small GDP model's time on these.
_SHORT_SEARCH = _LIGHT | {
    "separating/aggregation/maxroundsroot": 5,
    "separating/aggregation/freq": 0,
    "heuristics/mpec/freq": -1,
    "heuristics/rens/freq": -1,
    "heuristics/alns/freq": -1,
}
_SEQUENCING = _SHORT_SEARCH | {"separating/aggregation/freq": -1, "separating/maxroundsroot": 5}
_WITHOUT_CUTS = {"separating/gomory/freq": -1, "separating/maxrounds": 0}


def run(exchange: Exchange) -> Outcome:
    program, settings = exchange.program, exchange.settings
    model: Any = pyscipopt.Model()
    if settings.tee:
        model.redirectOutput()
    else:
        model.hideOutput()
    with PauseGC():
        variables = _load(model, program)
    curved = NonlinearParts(model, variables, program)
    curved.add(exchange.nonlinear)

    def solution(point: Floats) -> Any:
        found = solution_of(model, variables, point)
        curved.complete(found, exchange.nonlinear.value(point))
        return found

    if exchange.separates:
        separator = Separator(exchange, variables, solution)
        model.includeSepa(separator, "pyomo_nn", "ideal and sharp cuts", priority=1000, freq=1)
    if exchange.tuned:
        _tune(model, exchange)
    if exchange.graphs is not None:
        add_graphs(model, variables, exchange, solution)
    if settings.progress.is_shown:
        model.attachEventHandlerCallback(
            lambda *_: exchange.report(model.getPrimalbound(), model.getDualbound()),
            [pyscipopt.SCIP_EVENTTYPE.NODESOLVED],
        )
    if (start := exchange.start) is not None:
        model.addSol(solution(start))
    if settings.cutoff > -math.inf:
        model.setObjlimit(settings.cutoff)
    if settings.target < math.inf:
        model.setParam("limits/primal", settings.target)
    options = {"limits/gap": settings.gap, "lp/threads": settings.threads}
    options |= {"timing/clocktype": 2, "limits/time": min(settings.remaining(), 1e20)}
    options |= _NONLINEAR if exchange.nonlinear else {}
    options |= _for_ordinary_gdp(exchange)
    exchange.set_options("SCIP", options | (_CAREFUL if settings.careful else {}), model.setParam)

    with exchange.inside_solver():
        try:
            may_stall = bool(exchange.nonlinear.objective) and not settings.options
            _optimize(model, may_stall, settings.nodes)
            status = _STATUS.get(model.getStatus(), "limit")
        except Exception:  # PySCIPOpt has no class for an LP that SCIP gives up on.
            status = "error"
    point, bound = None, model.getDualbound()
    if model.getNSols():
        best = model.getBestSol()
        point = np.array([model.getSolVal(best, variable) for variable in variables])
    bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound
    outcome = Outcome(status, point, bound, model.getNTotalNodes())
    model.freeProb()
    return outcome


def _optimize(model: Any, may_stall: bool, nodes: int | None) -> None:
    """Branching does not close a gap that comes from the tolerance on nonlinear rows."""
    if may_stall:
        model.setParam("limits/nodes", _NODES_FOR_THE_FULL_GAP)
        model.optimize()
        if model.getStatus() != "nodelimit":
            return
        model.setParams({"limits/nodes": -1, "limits/absgap": STALLED_GAP})
    if nodes is not None:
        model.setParam("limits/nodes", nodes)
    model.optimize()


def _for_ordinary_gdp(exchange: Exchange) -> dict[str, Any]:
    if exchange.kind == "sequencing":  # Nonlinear rows are relaxed by cuts alone.
        return _SEQUENCING | ({} if exchange.nonlinear else _WITHOUT_CUTS)
    return _SHORT_SEARCH if exchange.kind and exchange.settings.nodes else {}


def _load(model: Any, program: Program) -> list[Any]:
    binary = program.integer & (program.lower >= 0) & (program.upper <= 1)
    kinds = np.where(binary, "B", np.where(program.integer, "I", "C"))
    columns = zip(
        kinds.tolist(),
        _sides(program.lower),
        _sides(program.upper),
        program.cost.tolist(),
        strict=True,
    )
    variables = [model.addVar(vtype=kind, lb=lb, ub=ub, obj=cost) for kind, lb, ub, cost in columns]
    model.setMaximize()
    model.addObjoffset(program.offset)
    rows = row_terms(program.matrix, [Term(variable) for variable in variables])
    sides = _sides(program.row_lower), _sides(program.row_upper)
    for (terms, values), lower, upper in zip(rows, *sides, strict=True):
        if lower is not None or upper is not None:
            model.addCons(ExprCons(Expr(dict(zip(terms, values, strict=True))), lower, upper))
    return variables


def _sides(bounds: Floats) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds.tolist()]


def _tune(model: Any, exchange: Exchange) -> None:
    """Settings for networks, where dense LPs take nearly all the time."""
    if exchange.separates:
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        model.setParams(_SEPARATION)
    if exchange.has_good_solution:
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setPresolve(SCIP_PARAMSETTING.FAST)
    model.setParams(_TUNED)
    # Scaling dense rows slows every pivot, and a model of moderate numbers does without.
    program = exchange.program
    numbers = abs(np.concatenate([program.lower, program.upper, program.cost]))
    largest_in_row = abs(program.matrix).max(axis=1).data
    moderate = (largest_in_row >= 1e-2) & (largest_in_row <= 1e3)
    if moderate.all() and (numbers[np.isfinite(numbers)] <= 1e4).all():
        model.setParam("lp/scaling", 0)
