"""What we add to SCIP's tree: a separator, and a constraint handler for y = f(x)."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from pyomo_nn._arrays import Floats, row_terms
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.solvers.backends.exchange import Exchange, Graphs

_FOR_GRAPHS = {
    "presolving/maxrestarts": 0,
    "misc/usesymmetry": 0,
    "conflict/enable": False,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
    "propagating/redcost/continuous": True,
    "separating/maxrounds": 4,
    "separating/maxroundsroot": 10,
    "separating/maxstallrounds": 2,
}
# Cuts close in on a smooth network, and a few more rounds save half the nodes.
_FOR_SMOOTH_GRAPHS = {"separating/maxrounds": 10, "separating/maxstallrounds": 4}
_LAST_ROUNDS = 50  # of cuts at a node that cannot branch: the LP may be deaf to such fine ones


def solution_of(model: Any, variables: list[Any], point: Floats) -> Any:
    solution = model.createOrigSol()
    for column in np.flatnonzero(point).tolist():
        model.setSolVal(solution, variables[column], point[column])
    return solution


class _Plugin:
    model: Any

    def __init__(
        self, exchange: Exchange, variables: list[Any], solution: Callable[[Floats], Any]
    ) -> None:
        """`solution` makes SCIP's from a point."""
        self.exchange, self.originals, self.variables = exchange, variables, list[Any]()
        self._solution = solution

    def _guarded(self, work: Callable[[], Any], otherwise: Any) -> dict[str, Any]:
        result = otherwise
        with self.exchange.inside_callback():
            if not self.variables:
                self.variables = list(map(self.model.getTransformedVar, self.originals))
            result = work()
        if self.exchange.must_stop:
            self.model.interruptSolve()
        return {"result": result}

    def _lp_point(self) -> Floats:
        """The LP's solution, after offering SCIP any true one that we find near it."""
        point = np.array([variable.getLPSol() for variable in self.variables])
        self._offer(self.exchange.improve(point, self.model.getPrimalbound()))
        return point

    def _offer(self, point: Floats | None) -> None:
        """If SCIP's tighter tolerance turns the point down, it still prunes by its value."""
        model, exchange = self.model, self.exchange
        if point is not None and not model.trySol(self._solution(point), printreason=False):
            value = exchange.program.value(point) + exchange.nonlinear.value(point)
            limit = value + exchange.settings.gap * abs(value)
            if value > model.getPrimalbound() and limit > model.getObjlimit():
                model.setObjlimit(limit)

    def _add(self, cuts: Cuts, local: bool) -> Any:
        model, add_term = self.model, self.model.addVarToRow
        rows = row_terms(cuts.matrix, self.variables)
        for (variables, values), upper in zip(rows, cuts.upper.tolist(), strict=True):
            row = model.createEmptyRowUnspec("cut", lhs=None, rhs=upper, local=local)
            model.cacheRowExtensions(row)
            for variable, value in zip(variables, values, strict=True):
                add_term(row, variable, value)
            model.flushRowExtensions(row)
            infeasible = model.addCut(row, forcecut=local)
            model.releaseRow(row)
            self.exchange.cuts_given += 1
            if infeasible:
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED if len(cuts) else SCIP_RESULT.DIDNOTFIND


class Separator(_Plugin, pyscipopt.Sepa):
    """Adds the most violated cuts."""

    def sepainitsol(self) -> None:
        self.variables = []

    def sepaexeclp(self) -> dict[str, Any]:
        def separate() -> Any:
            return self._add(self.exchange.cuts(self._lp_point()), local=False)

        return self._guarded(separate, SCIP_RESULT.DIDNOTRUN)


def add_graphs(
    model: Any, variables: list[Any], exchange: Exchange, solution: Callable[[Floats], Any]
) -> None:
    """Make SCIP keep to `exchange.graphs`. Presolve must leave their columns as they are."""
    assert exchange.graphs is not None
    handler = _GraphHandler(exchange, variables, solution, exchange.graphs)
    model.includeConshdlr(
        handler, "networks", "y = f(x)", enfopriority=-10, chckpriority=-10, sepafreq=1, propfreq=1
    )
    model.addPyCons(model.createCons(handler, "networks"))
    model.setPresolve(SCIP_PARAMSETTING.OFF)
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setSeparating(SCIP_PARAMSETTING.OFF)
    model.setParams(_FOR_GRAPHS | {"constraints/networks/sepafreq": 1})
    if exchange.graphs.is_smooth:
        model.setParams(_FOR_SMOOTH_GRAPHS)
        if exchange.program.integer.any():  # Times a big M, the usual one is more than the gap.
            model.setParam("numerics/feastol", 1e-9)
    if exchange.nonlinear:
        model.setParam("constraints/nonlinear/sepafreq", 1)
        model.includeConshdlr(
            _InTurns(handler), "turns", "who branches", enfopriority=1000, needscons=False
        )
    if exchange.separates:
        model.setParam("separating/pyomo_nn/freq", 1)


class _GraphHandler(_Plugin, pyscipopt.Conshdlr):
    """Bounds and local cuts from each node's cells; where they fall short, it branches."""

    def __init__(
        self,
        exchange: Exchange,
        variables: list[Any],
        solution: Callable[[Floats], Any],
        root: Graphs,
    ) -> None:
        super().__init__(exchange, variables, solution)
        self._root, self._columns = root, root.columns.tolist()
        self._views: dict[int, Graphs] = {}
        self._rounds = Counter[int]()

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for j in self._columns:
            variable = self.originals[j]
            if not constraint.isOriginal():
                variable = self.model.getTransformedVar(variable)
            self.model.addVarLocksType(variable, kind, up + down, up + down)

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        values = np.array(
            [self.model.getSolVal(solution, self.originals[j]) for j in self._columns]
        )
        return {
            "result": SCIP_RESULT.FEASIBLE if self._root.holds(values) else SCIP_RESULT.INFEASIBLE
        }

    def consprop(self, *_: Any) -> dict[str, Any]:
        return self._guarded(self._propagate, SCIP_RESULT.DIDNOTRUN)

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._guarded(self._separate, SCIP_RESULT.DIDNOTRUN)

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        return self._guarded(self._enforce, SCIP_RESULT.CUTOFF)

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.SOLVELP}

    def branch_early(self) -> dict[str, Any]:
        """Branch if a network is missed, and otherwise leave the node to the other handlers."""

        def branch() -> Any:
            values = np.array([self.variables[j].getLPSol() for j in self._columns])
            if (view := self._view()) is None:
                return SCIP_RESULT.CUTOFF
            return self._branched(view, values) or SCIP_RESULT.FEASIBLE

        return self._guarded(branch, SCIP_RESULT.CUTOFF)

    def _branched(self, view: Graphs, values: Floats) -> Any:
        if (split := view.branch(values, *self._bounds())) is None:
            return None
        self.model.branchVarVal(self.variables[self._columns[split[0]]], split[1])
        return SCIP_RESULT.BRANCHED if self.model.getNChildren() else SCIP_RESULT.REDUCEDDOM

    def _bounds(self) -> tuple[Floats, Floats]:
        own = [self.variables[j] for j in self._columns]
        return np.array([v.getLbLocal() for v in own]), np.array([v.getUbLocal() for v in own])

    def _view(self) -> Graphs | None:
        """This node's, from that of its nearest ancestor that has one."""
        node = ancestor = self.model.getCurrentNode()
        while ancestor is not None and ancestor.getNumber() not in self._views:
            ancestor = ancestor.getParent()
        view = self._root if ancestor is None else self._views[ancestor.getNumber()]
        if (narrower := view.within(*self._bounds())) is not None:
            self._views[node.getNumber()] = narrower
        return narrower

    def _propagate(self) -> Any:
        if self.model.inProbing() or self.model.getStage() != pyscipopt.SCIP_STAGE.SOLVING:
            return SCIP_RESULT.DIDNOTRUN
        if (view := self._view()) is None:
            return SCIP_RESULT.CUTOFF
        (lower, upper), (low, high) = self._bounds(), view.box()
        worthwhile, result = 0.1 * (upper - lower) + 1e-6, SCIP_RESULT.DIDNOTFIND
        for tighten, ends, gains in (
            (self.model.tightenVarLb, low, low - lower),
            (self.model.tightenVarUb, high, upper - high),
        ):
            for place in np.flatnonzero(gains > worthwhile).tolist():
                infeasible, changed = tighten(self.variables[self._columns[place]], ends[place])
                if infeasible:
                    return SCIP_RESULT.CUTOFF
                result = SCIP_RESULT.REDUCEDDOM if changed else result
        return result

    def _separate(self) -> Any:
        if (view := self._view()) is None:
            return SCIP_RESULT.CUTOFF
        return self._add(view.cuts(self._lp_point()[self._columns]), local=True)

    def _enforce(self) -> Any:
        model, point = self.model, np.array([variable.getLPSol() for variable in self.variables])
        values = point[self._columns]
        if self._root.holds(values):
            return SCIP_RESULT.FEASIBLE if self.exchange.nonlinear else self._closed_with(point)
        if (view := self._view()) is None:
            return SCIP_RESULT.CUTOFF
        lower, upper = np.array([(v.getLbLocal(), v.getUbLocal()) for v in self.variables]).T
        if self.exchange.finish(view, lower, upper, model.getPrimalbound()):
            return self._closed_with(None)
        if result := self._branched(view, values):
            return result
        # The inputs are down to a point. What cuts leave of the miss is for the final check.
        self._rounds[node := model.getCurrentNode().getNumber()] += 1
        if self._rounds[node] > _LAST_ROUNDS:
            return self._closed_with(point)
        result = self._add(view.cuts(values), local=True)
        return self._closed_with(point) if result == SCIP_RESULT.DIDNOTFIND else result

    def _closed_with(self, point: Floats | None) -> Any:
        """A node's solution stays with us too, as SCIP may turn it down and still drop the node."""
        if point is not None:
            self.exchange.keep(point)
        self._offer(self.exchange.start)
        return SCIP_RESULT.CUTOFF


class _InTurns(pyscipopt.Conshdlr):
    """Lets the networks branch first at every other depth, as nonlinear rows would never yield."""

    def __init__(self, graphs: _GraphHandler) -> None:
        self._graphs = graphs

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        if self.model.getDepth() % 2 or self.model.getNLPBranchCands():
            return {"result": SCIP_RESULT.FEASIBLE}
        return self._graphs.branch_early()

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return {"result": SCIP_RESULT.FEASIBLE}

    def conscheck(self, *_: Any) -> dict[str, Any]:
        return self.consenfops()

    def conslock(self, *_: Any) -> None:
        """It has no rows of its own."""
