"""The largest margin of each clause as a MIP, solved only until its sign is known."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo
from pyomo.gdp import Disjunction

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.embedding import embed
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.solvers.solve import solve
from pyomo_nn.verification.clock import Clock
from pyomo_nn.verification.units import restate

# Margins are at unit size: each slack is a share of its own range.
# A clause is refuted only when its margin is proved to be at most -TOLERANCE.
TOLERANCE = 1e-6
# A solution this far above zero should outlive the solver's own feasibility tolerance.
CLEARLY_POSITIVE = 1e-4
# A large model is transformed in parts, so that the time limit can end the work between them.
DISJUNCTIONS_AT_ONCE = 400


class MarginProblem:
    """max t, where t ≤ each slack of one clause. `net` maps the inputs to the slacks."""

    def __init__(self, net: Network, bounds: Bounds, solver: str, clock: Clock) -> None:
        self.unit = restate(net, bounds)
        net, bounds = self.unit.net, self.unit.bounds
        self.solver, self.box, self.clock = solver, bounds[INPUT], clock
        m = pyo.ConcreteModel()
        ranges = dict(enumerate(zip(self.box.lower.tolist(), self.box.upper.tolist(), strict=True)))
        m.x = pyo.Var(range(net.input_size), bounds=ranges)
        m.nn = pyo.Block()
        embed(m.nn, net, list(m.x.values()), bounds)
        slacks = bounds[net._output]
        m.margin = pyo.Var(bounds=(float(slacks.lower.min()), float(slacks.upper.max())))
        m.clause = pyo.Constraint(
            range(net.output_size), rule=lambda m, row: m.margin <= m.nn.outputs[row]
        )
        m.objective = pyo.Objective(expr=m.margin, sense=pyo.maximize)
        disjunctions = list(m.component_data_objects(Disjunction))
        for start in range(0, len(disjunctions), DISJUNCTIONS_AT_ONCE):
            clock.check()
            targets = disjunctions[start : start + DISJUNCTIONS_AT_ONCE]
            transformation = pyo.TransformationFactory("gdp.ideal_nonextended")
            transformation.apply_to(m, targets=targets, cuts="none")
        self.model = m

    def maximize(self, clause: Indices, early: bool) -> tuple[str, Floats | None]:
        """The solver's status, or "refuted", and the best input that it found.

        If `early`, the solver stops at the first clearly positive margin.
        """
        m, remaining = self.model, self.clock.remaining
        if remaining <= 0:
            return "time_limit", None
        m.clause.deactivate()
        for row in clause.tolist():
            m.clause[row].activate()
        result = solve(
            m,
            solver=self.solver,
            time_limit=remaining if np.isfinite(remaining) else None,
            cutoff=-TOLERANCE,
            target=CLEARLY_POSITIVE if early else None,
        )
        if result.status == "interrupted":
            raise KeyboardInterrupt
        # The model has a solution for every input, so "infeasible" is a failure and not a proof.
        if result.status == "cutoff":
            return "refuted", None
        if result.objective is None:
            return result.status, None
        point = np.array([variable.value for variable in m.x.values()], dtype=float)
        return result.status, self.unit.original(np.where(np.isnan(point), self.box.lower, point))
