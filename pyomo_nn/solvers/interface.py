"""`gdp.branch_and_cut` in the interface of `pyomo.contrib.solver`. The older one builds on it."""

from __future__ import annotations

import io
import logging
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timezone
from functools import cached_property
from importlib.metadata import version
from typing import Any, TextIO

from pyomo.common.collections import ComponentMap
from pyomo.common.config import Bool, ConfigValue
from pyomo.common.tee import TeeStream, capture_output
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import util as errors
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core import Block, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunction

from pyomo_nn._arrays import Floats
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.problems.load import load
from pyomo_nn.solvers.problems.sensitivity import multipliers, slacks
from pyomo_nn.solvers.solve import Solved, find_solution, settings_of
from pyomo_nn.transformations.writing.undo import restored_on_failure

logger = logging.getLogger("pyomo.gdp.nn")

NAME = "gdp.branch_and_cut"
_CONDITIONS = {
    "optimal": TerminationCondition.convergenceCriteriaSatisfied,
    "infeasible": TerminationCondition.provenInfeasible,
    "unbounded": TerminationCondition.unbounded,
    "time_limit": TerminationCondition.maxTimeLimit,
    "interrupted": TerminationCondition.interrupted,
    "cutoff": TerminationCondition.objectiveLimit,
    "target": TerminationCondition.objectiveLimit,
    "limit": TerminationCondition.iterationLimit,
    "inaccurate": TerminationCondition.unknown,
    "error": TerminationCondition.error,
}


def transform_and_solve(
    model: BlockData,
    logs: Sequence[TextIO],
    *,
    solver: str = "scip",
    time_limit: float | None = None,
    gap: float = 1e-6,
    threads: int = 1,
    tee: bool = False,
    options: dict[str, Any] | None = None,
    cutoff: float | None = None,
    target: float | None = None,
    warmstart: bool = False,
) -> Solved:
    """Nothing is loaded yet. With `logs`, the solver's output goes to those streams alone."""
    if not isinstance(model, BlockData):
        raise TypeError(f"{NAME} solves a model or one Block, not a {type(model).__name__}.")
    if not model.parent_component().is_constructed():
        raise RuntimeError(f"Model '{model.name}' is not constructed; call create_instance first.")
    settings = settings_of(time_limit, gap, threads, tee or bool(logs), options)
    with ExitStack() as stack:
        if any(True for _ in model.component_data_objects(Disjunction, True, descend_into=Block)):
            stack.enter_context(restored_on_failure(model))
            TransformationFactory("gdp.ideal_nonextended").apply_to(model)
        if logs:
            # SCIP logs through Python. It holds the interpreter's lock, so a full pipe would hang.
            stack.enter_context(capture_output(TeeStream(*logs), capture_fd=solver != "scip"))
        return find_solution(model, solver, replace(settings, warm_start=warmstart), cutoff, target)


def is_installed(solver: str) -> bool:
    try:
        backend(solver)
    except (ImportError, ValueError):
        return False
    return True


def package_version() -> tuple[int, ...]:
    return tuple(map(int, version("pyomo-nn").split(".")[:3]))


class Loader(SolutionLoader):
    """The values, duals, reduced costs and slacks of one solve."""

    def __init__(self, model: BlockData, solved: Solved) -> None:
        self._pyomo_model, self._solved = model, solved

    def get_number_of_solutions(self) -> int:
        return int(self._solved.point is not None)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        if vars_to_load is None:
            load(self._solved.problem.compiled, self._point)
        else:
            super().load_vars(vars_to_load)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        pairs = zip(self._solved.problem.compiled.variables, self._point.tolist(), strict=False)
        if vars_to_load is None:
            return ComponentMap(pair for pair in pairs if not pair[0].fixed)
        values = ComponentMap(pairs)
        return ComponentMap((v, values.get(v, v.value)) for v in vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        if self._multipliers is None:
            raise errors.NoDualsError
        return dict(_only(self._multipliers[0], cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> ComponentMap:
        if self._multipliers is None:
            raise errors.NoReducedCostsError
        return _only(self._multipliers[1], vars_to_load)

    def load_import_suffixes(self) -> None:
        suffixes = self._collect_and_clear_import_suffixes()
        for name, values in self.suffix_values(suffixes).items():
            suffixes[name].update(values)

    def suffix_values(self, names: Iterable[str]) -> dict[str, ComponentMap]:
        """Those of these Suffixes that can be filled. The others get a warning."""
        found = {}
        for name in names:
            if name == "slack":
                found[name] = slacks(self._solved.problem, self._point)
            elif name not in ("dual", "rc"):
                logger.warning("%s fills dual, rc and slack, but not Suffix '%s'.", NAME, name)
            elif self._multipliers is None:
                logger.warning(
                    "Suffix '%s' is empty: the LP with the integers fixed has no optimum.", name
                )
            else:
                found[name] = self._multipliers[name == "rc"]
        return found

    @property
    def _point(self) -> Floats:
        if self._solved.point is None:
            raise errors.NoSolutionError
        return self._solved.point

    @cached_property
    def _multipliers(self) -> tuple[ComponentMap, ComponentMap] | None:
        return multipliers(self._solved.problem, self._solved.check.disjuncts, self._point)


def _only(values: ComponentMap, wanted: Sequence[Any] | None) -> ComponentMap:
    return ComponentMap(values.items() if wanted is None else ((c, values[c]) for c in wanted))


class BranchAndCutSolver(SolverBase):
    """Disjunctions that are still active get gdp.ideal_nonextended first."""

    CONFIG = BranchAndBoundConfig()
    CONFIG.declare("solver", ConfigValue("scip", str, "scip, highs, cplex or gurobi."))
    CONFIG.declare("warmstart", ConfigValue(False, Bool, "Start from the values in the model."))
    CONFIG.declare("cutoff", ConfigValue(None, float, "Look only for better solutions."))
    CONFIG.declare("target", ConfigValue(None, float, "Stop at a solution this good."))

    def available(self) -> Availability:
        if not is_installed(self.config.solver):
            return Availability.NotFound
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return package_version()

    def solve(self, model: BlockData, **keywords: Any) -> Results:
        config = self.config(value=keywords, preserve_implicit=True)
        results, log, started = Results(), io.StringIO(), time.monotonic()
        results.timing_info.start_timestamp = datetime.now(timezone.utc)
        timer = results.timing_info.timer = config.timer or HierarchicalTimer()
        timer.start("solve")
        try:
            solved = transform_and_solve(
                model,
                [log, *config.tee],
                solver=config.solver,
                time_limit=config.time_limit,
                gap=1e-6 if config.rel_gap is None else config.rel_gap,
                threads=config.threads or 1,
                options=config.solver_options.value(),
                cutoff=config.cutoff,
                target=config.target,
                warmstart=config.warmstart,
            )
        finally:
            timer.stop("solve")
        result = solved.result
        results.solver_name, results.solver_version = self.name, self.version()
        results.solver_config, results.solver_log = config, log.getvalue()
        results.termination_condition = _CONDITIONS[result.status]
        results.incumbent_objective, results.objective_bound = result.objective, result.bound
        results.extra_info.nodes, results.extra_info.cuts = result.nodes, result.cuts
        results.solution_loader = Loader(model, solved)
        if result.status == "optimal":
            results.solution_status = SolutionStatus.optimal
        elif config.raise_exception_on_nonoptimal_result:
            raise errors.NoOptimalSolutionError
        elif solved.point is not None:
            results.solution_status = SolutionStatus.feasible
        if config.load_solutions:
            if solved.point is None:
                raise errors.NoFeasibleSolutionError
            results.solution_loader.load_solution()
        results.timing_info.wall_time = time.monotonic() - started
        return results
