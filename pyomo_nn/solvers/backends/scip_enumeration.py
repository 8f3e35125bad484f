"""Make SCIP find every value that some binaries can take, in one tree."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from pyomo_nn._arrays import Floats
from pyomo_nn.solvers.backends.exchange import Exchange

_LAST = -9_000_000  # a priority: only a solution that all other rows accept comes to us
# Each of these may drop solutions, as long as it keeps an optimal one.
_KEEP_ALL = {
    "misc/allowstrongdualreds": False,
    "misc/allowweakdualreds": False,
    "misc/usesymmetry": 0,
    "constraints/components/maxprerounds": 0,
    "constraints/components/propfreq": -1,
}


def add_enumeration(model: Any, variables: list[Any], exchange: Exchange) -> None:
    handler = _Enumeration(variables, exchange)
    model.includeConshdlr(handler, "enumeration", "", enfopriority=_LAST, chckpriority=_LAST)
    model.addPyCons(model.createCons(handler, "enumeration"))
    model.setHeuristics(SCIP_PARAMSETTING.OFF)
    model.setParams(_KEEP_ALL)


class _Enumeration(pyscipopt.Conshdlr):
    """Reports each solution z̄, and turns it down with  Σ |z − z̄| ≥ 1."""

    def __init__(self, variables: list[Any], exchange: Exchange) -> None:
        assert exchange.enumerated is not None
        self._variables, self._exchange, self._columns = variables, exchange, exchange.enumerated
        self._binaries = [variables[j] for j in self._columns.tolist()]

    def conslock(self, constraint: Any, kind: Any, up: int, down: int) -> None:
        for z in self._binaries:
            z = z if constraint.isOriginal() else self.model.getTransformedVar(z)
            self.model.addVarLocksType(z, kind, up + down, up + down)

    def conscheck(self, constraints: Any, solution: Any, *_: Any) -> dict[str, Any]:
        """Presolve may come upon the only solution."""
        self._report(solution)
        return {"result": SCIP_RESULT.INFEASIBLE}

    def consenfolp(
        self, constraints: Any, count: int, is_infeasible: bool, *_: Any
    ) -> dict[str, Any]:
        if is_infeasible:
            return {"result": SCIP_RESULT.INFEASIBLE}
        values = zip(self._binaries, self._report(None)[self._columns] > 0.5, strict=True)
        self.model.addCons(pyscipopt.quicksum(1 - z if is_on else z for z, is_on in values) >= 1)
        return {"result": SCIP_RESULT.CONSADDED}

    def consenfops(self, constraints: Any, count: int, is_infeasible: bool, *_: Any) -> Any:
        return self.consenfolp(constraints, count, is_infeasible)

    def _report(self, solution: Any) -> Floats:
        point = np.array([self.model.getSolVal(solution, each) for each in self._variables])
        with self._exchange.inside_callback():
            self._exchange.found(point)
        if self._exchange.must_stop:
            self.model.interruptSolve()
        return point
