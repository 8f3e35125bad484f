"""The four solvers, a file each. Each has `run(exchange) -> Outcome`."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module

from pyomo_nn._extras import require
from pyomo_nn.solvers.backends.exchange import Exchange, Outcome

SOLVERS = ("scip", "highs", "cplex", "gurobi")
_EXTRAS = {"cplex": "cplex", "gurobi": "gurobipy"}


def backend(solver: str) -> Callable[[Exchange], Outcome]:
    """That solver's `run`, or an error that says why it cannot be had."""
    if solver not in SOLVERS:
        raise ValueError(f"Unknown solver {solver!r}; use one of {', '.join(SOLVERS)}.")
    if solver in _EXTRAS:
        require(_EXTRAS[solver], solver)
    return import_module(f"{__name__}.{solver}").run
