"""`SolverFactory("gdp.branch_and_cut")`: `solve` behind Pyomo's usual interface."""

from __future__ import annotations

import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.core import Block, Objective, TransformationFactory, minimize
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunction
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

from pyomo_nn.solvers.solve import solve
from pyomo_nn.transformations.writing.undo import restored_on_failure

_ENDINGS = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "cutoff": (SolverStatus.ok, TerminationCondition.minFunctionValue),
    "target": (SolverStatus.ok, TerminationCondition.feasible),
    "limit": (SolverStatus.aborted, TerminationCondition.resourceInterrupt),
    "inaccurate": (SolverStatus.warning, TerminationCondition.other),
    "error": (SolverStatus.error, TerminationCondition.error),
}


@SolverFactory.register("gdp.branch_and_cut", doc="Branch and cut with the cuts of pyomo_nn.")
class BranchAndCut:
    """Takes the keywords of `pyomo_nn.solve`, here or in `solve`; `options` go to the solver.

    Disjunctions that are still active get gdp.ideal_nonextended first.
    """

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        self.options = Bunch(**(options or {}))
        self._defaults = defaults

    def __enter__(self) -> BranchAndCut:
        return self

    def __exit__(self, *_: object) -> None:
        """There is nothing to release."""

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, version("pyomo-nn").split(".")[:3]))

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        keywords = self._defaults | keywords
        if "timelimit" in keywords:  # Pyomo's spelling
            keywords["time_limit"] = keywords.pop("timelimit")
        if not keywords.pop("load_solutions", True):
            raise ValueError("gdp.branch_and_cut always loads its solution into the model.")
        keywords["options"] = {**self.options, **(keywords.get("options") or {})}
        with restored_on_failure(model):
            if any(
                True for _ in model.component_data_objects(Disjunction, True, descend_into=Block)
            ):
                TransformationFactory("gdp.ideal_nonextended").apply_to(model)
            result = solve(model, **keywords)

        results = SolverResults()
        results.solver.name = "gdp.branch_and_cut"
        results.solver.status, results.solver.termination_condition = _ENDINGS[result.status]
        results.solver.termination_message = result.status
        results.solver.wallclock_time = result.seconds
        results.solver.statistics.branch_and_bound.number_of_created_subproblems = result.nodes
        objective = next(model.component_data_objects(Objective, True), None)
        sense = minimize if objective is None else objective.sense
        found = int(sense) * math.inf if result.objective is None else result.objective
        problem = results.problem
        problem.name, problem.sense = model.name, sense
        bounds = (result.bound, found) if sense == minimize else (found, result.bound)
        problem.lower_bound, problem.upper_bound = bounds
        return results
