"""SCIP, with our cuts as a separator in its tree."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyomo.common.gc_manager import PauseGC
from pyscipopt.scip import Expr, ExprCons, Term

from pyomo_nn._arrays import Floats, row_terms
from pyomo_nn._work import spend_on_mip
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.sos import Indicator
from pyomo_nn.solvers.backends.exchange import STALLED_GAP, STALLED_SHARE, Exchange, Outcome
from pyomo_nn.solvers.backends.muting import STDERR
from pyomo_nn.solvers.backends.scip_enumeration import add_enumeration
from pyomo_nn.solvers.backends.scip_nonlinear import NonlinearParts
from pyomo_nn.solvers.backends.scip_plugins import Separator, add_graphs, solution_of
from pyomo_nn.solvers.backends.scip_settings import parameters, tune_for_networks
from pyomo_nn.solvers.backends.side_by_side import optimize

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
_NODES_FOR_THE_FULL_GAP, _MOST_NODES = 200, 10**15


def run(exchange: Exchange) -> Outcome:
    outcome = _run(exchange, presolve=True)
    # Presolve takes trace amounts for zero, and may then find a nonlinear row out of reach.
    # Given a start, SCIP then calls that optimal.
    in_doubt = ("infeasible", "optimal") if exchange.has_solution else ("infeasible",)
    if outcome.status in in_doubt and exchange.nonlinear and not outcome.nodes:
        return _run(exchange, presolve=False)
    return outcome


def _run(exchange: Exchange, presolve: bool) -> Outcome:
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
    slacks = _add_indicators(model, variables, exchange)

    def solution(point: Floats) -> Any:
        found = solution_of(model, variables, point)
        curved.complete(found, exchange.nonlinear.value(point))
        for slack, sign, (_, column, value) in slacks:
            model.setSolVal(found, slack, max(sign * (point[column] - value), 0))
        return found

    def best() -> Floats:
        found = model.getBestSol()
        return np.array([model.getSolVal(found, variable) for variable in variables])

    if exchange.separates:
        separator = Separator(exchange, variables, solution)
        model.includeSepa(separator, "pyomo_nn", "ideal and sharp cuts", priority=1000, freq=1)
    if exchange.tuned:
        tune_for_networks(model, exchange)
    if exchange.graphs is not None:
        add_graphs(model, variables, exchange, solution)
    if exchange.enumerated is not None:
        add_enumeration(model, variables, exchange)
    if not presolve:
        model.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)

    def report(*_: Any) -> None:
        with exchange.aloud():
            exchange.report(model.getPrimalbound(), model.getDualbound())

    if settings.progress.is_shown:
        model.attachEventHandlerCallback(report, [pyscipopt.SCIP_EVENTTYPE.NODESOLVED])
    if (start := exchange.start) is not None:
        model.addSol(solution(start))
    if settings.cutoff > -math.inf:
        model.setObjlimit(settings.cutoff)
    if settings.target < math.inf:
        model.setParam("limits/primal", settings.target)
    options = {"limits/gap": settings.gap, "lp/threads": settings.threads}
    options |= {"timing/clocktype": 2, "limits/time": min(settings.remaining(), 1e20)}
    ours = parameters(exchange, is_short=settings.pause is not None)
    usual = {name: model.getParam(name) for name in ours} | parameters(exchange, is_short=False)
    exchange.set_options("SCIP", options | ours, model.setParam)

    with exchange.inside_solver(mute=STDERR):
        try:
            status = _optimize(model, exchange, usual, best)
        except Exception:  # PySCIPOpt has no class for an LP that SCIP gives up on.
            status = "error"
    point, bound = best() if model.getNSols() else None, model.getDualbound()
    bound = math.copysign(math.inf, bound) if model.isInfinity(abs(bound)) else bound
    bound = max(bound, model.getObjlimit()) if model.getObjlimit() > -model.infinity() else bound
    outcome = Outcome(status, point, bound, model.getNTotalNodes())
    pivots = model.getNLPIterations() if outcome.nodes else 0
    spend_on_mip(program.matrix.nnz, outcome.nodes, pivots)
    if status == "interrupted" and not exchange.must_stop:
        settings.stop.requested = True  # SCIP has caught a Ctrl-C in our place.
    model.freeProb()
    return outcome


def _optimize(
    model: Any, exchange: Exchange, usual: dict[str, Any], best: Callable[[], Floats]
) -> str:
    """The status. A search that does not pause after all goes on with the `usual` parameters."""
    settings, pause = exchange.settings, exchange.settings.pause

    def stops_at(nodes: int | None) -> bool:
        if nodes is not None:
            model.setParam("limits/nodes", nodes)
        optimize(model)
        return bool(model.getStatus() == "nodelimit")

    goes_on = pause is None or stops_at(1)
    if goes_on and pause is not None:
        if (seconds := pause.time - time.monotonic()) > 0:
            model.setParam("limits/time", min(model.getSolvingTime() + seconds, 1e20))
        else:
            pause = None
            model.setParams(usual)
    # Branching does not close a gap that comes from the tolerance on nonlinear rows.
    limit = pause.nodes if pause else settings.nodes or -1
    nodes = _NODES_FOR_THE_FULL_GAP if exchange.nonlinear and not settings.options else math.inf
    while goes_on and nodes < (limit if limit > 0 else _MOST_NODES):
        if goes_on := stops_at(int(nodes)):
            gap = exchange.allowed_gap(best()) if model.getNSols() else 0
            model.setParam("limits/absgap", max(gap, STALLED_GAP))
            model.setParam("limits/gap", max(settings.gap, STALLED_SHARE))
        nodes *= 4
    if goes_on:
        stops_at(None if settings.options and limit < 0 else limit)
    status = _STATUS.get(model.getStatus(), "limit")
    return (
        "paused" if pause and status in ("limit", "time_limit") and settings.remaining() else status
    )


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


def _add_indicators(
    model: Any, variables: list[Any], exchange: Exchange
) -> list[tuple[Any, int, Indicator]]:
    """SCIP gives each side a slack of its own, which needs a value in our solutions."""
    slacks = []
    for indicator in exchange.indicators:
        binary, column, value = indicator
        for sign, ends in ((-1, exchange.program.lower), (1, exchange.program.upper)):
            if sign * (ends[column] - value) > 0:
                side = sign * variables[column] <= sign * value
                added = model.addConsIndicator(side, variables[binary])
                slacks.append((model.getSlackVarIndicator(added), sign, indicator))
    return slacks


def _sides(bounds: Floats) -> list[float | None]:
    return [bound if math.isfinite(bound) else None for bound in bounds.tolist()]
