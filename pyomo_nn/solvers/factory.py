"""`SolverFactory("gdp.branch_and_cut")`: `solve` behind Pyomo's usual interface."""

from __future__ import annotations

import math
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.errors import ApplicationError
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core import Model, Objective, SymbolMap, maximize, minimize
from pyomo.core.base.block import BlockData
from pyomo.core.base.label import NameLabeler, NumericLabeler
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import (
    OptSolver,
    Solution,
    SolutionStatus,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from pyomo_nn._pyomo import set_symbol_map
from pyomo_nn.solvers.interface import (
    NAME,
    BranchAndCutSolver,
    Loader,
    is_installed,
    package_version,
    transform_and_solve,
)
from pyomo_nn.solvers.problems.load import truths
from pyomo_nn.solvers.solve import Solved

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
_CAPABILITIES = "linear integer quadratic_objective quadratic_constraint sos1 sos2"
_OF_SOLVE = "solver time_limit gap threads tee cutoff target warmstart"
_OF_PYOMO = "load_solutions logfile keepfiles symbolic_solver_labels suffixes report_timing"
# These choose among Pyomo's writers, readers and solution files, of which there are none here.
_WITHOUT_EFFECT = (
    "solver_io validate available solnfile select save_results io_options file_determinism "
    "skip_trivial_constraints output_fixed_variable_bounds"
)


class BranchAndCut(OptSolver):
    """Takes Pyomo's usual keywords and those of `pyomo_nn.solve`, here or in `solve`.

    `options` go to the solver, which `options.solver` names, as in Pyomo's other meta-solvers.
    Disjunctions that are still active get gdp.ideal_nonextended first.
    """

    def __init__(self, options: Mapping[str, Any] | None = None, **defaults: Any) -> None:
        super().__init__(type=NAME, options=options)
        self._name = defaults.pop("name", None)
        self.set_options({"solver": defaults.pop("solver", None)})
        self._defaults = defaults
        self._capabilities.update(dict.fromkeys(_CAPABILITIES.split(), True))

    @property
    def name(self) -> str:
        """With the solver's, since gdp.mbigm believes "infeasible" only from those it knows."""
        return self._name or f"{NAME}:{self._solver}"

    @name.setter
    def name(self, name: str | None) -> None:
        self._name = name

    @property
    def _solver(self) -> str:
        return self.options.get("solver") or "scip"

    def available(self, exception_flag: bool = True) -> bool:
        if not (found := is_installed(self._solver)) and exception_flag:
            raise ApplicationError(
                f"{NAME} has no solver {self._solver!r}, or it is not installed."
            )
        return found

    def __bool__(self) -> bool:
        return self.available(exception_flag=False)

    def license_is_valid(self) -> bool:
        return bool(self)

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return package_version()

    def solve(self, model: BlockData, **keywords: Any) -> SolverResults:
        ours, usual = self._sorted(keywords)
        with ExitStack() as stack:
            logs: list[Any] = []
            if usual["logfile"]:
                logs.append(stack.enter_context(open(usual["logfile"], "w", encoding="utf-8")))
            elif usual["keepfiles"]:
                log = stack.enter_context(
                    tempfile.NamedTemporaryFile("w", suffix=".log", delete=False)
                )
                logs.append(log)
            if usual["keepfiles"]:
                print(f"Solver log file: {logs[0].name}")
            if logs and ours.get("tee"):
                logs.append(sys.stdout)
            solved = transform_and_solve(model, logs, **ours)
        if usual["report_timing"]:
            print(f"   {solved.result.seconds:6.2f} seconds required for solver")

        results, loads = _results(model, solved), usual["load_solutions"] in (None, True)
        if loads:
            StaleFlagManager.mark_all_as_stale()
            if isinstance(model, Model):
                model.solutions.clear(clear_symbol_maps=False)
        if solved.point is None:
            return results
        loader, suffixes = Loader(model, solved), dict(active_import_suffix_generator(model))
        imported = loader.suffix_values(dict.fromkeys([*suffixes, *(usual["suffixes"] or ())]))
        labeler = NameLabeler() if usual["symbolic_solver_labels"] else NumericLabeler("x")
        symbols = SymbolMap(labeler)
        solution = _solution(model, solved, loader.get_vars(), imported, symbols)
        if not loads:
            results.solution.insert(solution)
            set_symbol_map(results, symbols)
            return results
        loader.load_vars()
        for name, suffix in suffixes.items():
            suffix.clear_all_values()
            suffix.update(imported.get(name, ()))
        if isinstance(model, Model):  # for `store_to`
            model.solutions.add_symbol_map(symbols)
            model.solutions.index = model.solutions.add_solution(solution, id(symbols))
        return results

    def _sorted(self, given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords for the solve itself, and Pyomo's usual ones."""
        keywords: dict[str, Any] = {}
        for source in (self._defaults, given):
            keywords |= {"time_limit" if k == "timelimit" else k: v for k, v in source.items()}
        options = {**self.options, **(keywords.pop("options", None) or {})}
        options |= self._options_string_to_dict(keywords.pop("options_string", ""))
        ours = {"solver": options.pop("solver", None) or "scip", "options": options}
        ours |= {name: keywords.pop(name) for name in _OF_SOLVE.split() if name in keywords}
        usual = {name: keywords.pop(name, None) for name in _OF_PYOMO.split()}
        if unknown := sorted(keywords.keys() - _WITHOUT_EFFECT.split()):
            raise ValueError(f"{NAME} does not take the keyword {', '.join(unknown)}.")
        return ours, usual


def _results(model: BlockData, solved: Solved) -> SolverResults:
    result, compiled, results = solved.result, solved.problem.compiled, SolverResults()
    set_symbol_map(results, None)
    solver, problem, program = results.solver, results.problem, compiled.program
    solver.name = NAME
    solver.status, solver.termination_condition = _ENDINGS[result.status]
    solver.termination_message = solver.message = result.status
    solver.wallclock_time = solver.time = result.seconds
    solver.statistics.branch_and_bound.number_of_created_subproblems = result.nodes

    problem.name, problem.sense = model.name, maximize if compiled.sign > 0 else minimize
    found = -compiled.sign * math.inf if result.objective is None else result.objective
    bounds = (found, result.bound) if compiled.sign > 0 else (result.bound, found)
    problem.lower_bound, problem.upper_bound = bounds
    free = [variable for variable in compiled.variables if not variable.fixed]
    problem.number_of_objectives = len(_objectives(model))
    problem.number_of_constraints = len(compiled.constraints + compiled.nonlinear_constraints)
    problem.number_of_nonzeros = program.matrix.nnz
    problem.number_of_variables = len(free)
    problem.number_of_binary_variables = sum(variable.is_binary() for variable in free)
    problem.number_of_integer_variables = int(program.integer.sum())
    problem.number_of_continuous_variables = len(free) - int(program.integer.sum())
    return results


def _objectives(model: BlockData) -> list[Any]:
    return list(model.component_data_objects(Objective, active=True))


def _solution(
    model: BlockData,
    solved: Solved,
    values: ComponentMap,
    imported: dict[str, ComponentMap],
    symbols: SymbolMap,
) -> Solution:
    """What `model.solutions.load_from` reads."""
    result, solution = solved.result, Solution()
    optimal = result.status == "optimal"
    solution.status = SolutionStatus.optimal if optimal else SolutionStatus.feasible
    solution.gap = abs(result.bound - (result.objective or 0))
    for objective in _objectives(model):
        solution.objective[symbols.getSymbol(objective)] = {"Value": result.objective}
    for variable, value in [*values.items(), *truths(solved.problem.compiled, values)]:
        solution.variable[symbols.getSymbol(variable)] = {"Value": value}
    for name, numbers in imported.items():
        entries = solution.variable if name == "rc" else solution.constraint
        for component, number in numbers.items():
            entries.setdefault(symbols.getSymbol(component), {})[name.capitalize()] = number
    return solution


# This registers each class with its own SolverFactory.
SolverFactory.register(NAME, doc="Branch and cut with the cuts of pyomo_nn.")(
    BranchAndCutSolver, BranchAndCut
)
