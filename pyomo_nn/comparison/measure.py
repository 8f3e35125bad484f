"""Transform, bound and solve one model by each method."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from pyomo.core import Block, Constraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.repn import generate_standard_repn

from pyomo_nn._progress import Line
from pyomo_nn.batch import if_interrupted
from pyomo_nn.comparison.methods import Entries, Method, copy_of, read_methods
from pyomo_nn.comparison.results import Comparison, Row
from pyomo_nn.comparison.watchdog import run_within
from pyomo_nn.solvers.backends import SOLVERS, backend
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.plan import ROWS_AND_CUTS
from pyomo_nn.solvers.problems.compile import compile_model
from pyomo_nn.solvers.relaxation import relax
from pyomo_nn.solvers.solve import solve_with
from pyomo_nn.solvers.steps.small_program import SmallProgram

Value = TypeVar("Value")

DEFAULT_METHODS = (
    "gdp.bigm",
    "gdp.mbigm",
    "gdp.hull",
    "gdp.tight_bigm",
    "gdp.sharp",
    "gdp.ideal_nonextended",
    "gdp.cayley",
)
TREATMENTS = ("equal", "solve")
_SHARE_FOR_BOUNDS = 0.25  # of a method's time limit, as rounds of cuts can tail off


def compare(
    model: BlockData,
    names: Entries | None = None,
    *,
    solver: str = "scip",
    time_limit: float | None = 60,
    treatment: str = "equal",
) -> Comparison:
    """Apply each transformation to a copy of a GDP model, and tabulate sizes, bounds and times.

    Args:
        names: transformations' names or (name, options) pairs, or a dict from labels to those.
            By default, this package's four and Pyomo's gdp.bigm, gdp.mbigm and gdp.hull.
        solver: as for `solve`.
        time_limit: seconds for each method, to transform, bound and solve; None for no limit.
        treatment: "equal" gives the solver each method's rows and cuts, and nothing else. "solve"
            adds the settings and heuristics of `solve`, most of which need this package's rows.

    A method that fails or runs out of time is a row with its reason. The model is not changed.
    """
    methods = read_methods(DEFAULT_METHODS if names is None else names)
    check_settings(solver, time_limit, treatment)
    rows: list[Row] = []
    line = Line(len(methods))
    with if_interrupted(lambda _: Comparison(rows) if rows else None), closing(line):
        for label, method in methods.items():
            line.show(label, len(rows), at_once=True)
            rows.append(measure(model, label, method, solver, time_limit, treatment))
    return Comparison(rows)


def check_settings(solver: str, time_limit: float | None, treatment: str = "equal") -> None:
    if treatment not in TREATMENTS:
        raise ValueError(f"unknown treatment {treatment!r}; use one of {', '.join(TREATMENTS)}")
    if solver not in SOLVERS:
        raise ValueError(f"unknown solver {solver!r}; use one of {', '.join(SOLVERS)}")
    backend(solver)
    if time_limit is not None and not time_limit > 0:
        raise ValueError(f"the time limit must be a positive number of seconds, not {time_limit!r}")


def measure(
    model: BlockData,
    label: str,
    method: Method,
    solver: str,
    time_limit: float | None,
    treatment: str,
) -> Row:
    """One row of the table. What was measured before a failure stays in it."""
    copy, twins = copy_of(model)
    row = Row(label, sense=_sense(copy))
    _refuse_transformed(copy)
    clock = _Clock(math.inf if time_limit is None else time_limit)
    try:
        if method.name == "gdp.mbigm":
            method = clock.run("transforming", lambda: _suited_mbigm(method, copy, row))
        clock.run("transforming", lambda: method.apply_to(copy, twins, clock.limit))
        row.transform_seconds = clock.elapsed()
        linear = clock.run("reading the rows", lambda: _count(copy, row))
        _bound(copy, row, min(clock.left(), _SHARE_FOR_BOUNDS * clock.limit), linear)
        clock.step = "solving"
        _solve(copy, row, solver, clock.left(), _left_out(method, treatment))
    except TimeoutError:
        row.status, row.reason = "time_limit", f"the time ran out while {clock.step}"
    except Exception as error:  # Anyone's transformation can raise anything.
        message = " ".join(str(error).split())
        row.status, row.reason = "error", f"{type(error).__name__} while {clock.step}: {message}"
    return row


class _Clock:
    """One method's time, and the step that it has reached."""

    def __init__(self, limit: float) -> None:
        self.limit, self.step, self._started = limit, "", time.monotonic()

    def elapsed(self) -> float:
        return time.monotonic() - self._started

    def left(self) -> float:
        return max(self.limit - self.elapsed(), 0.0)

    def run(self, step: str, work: Callable[[], Value]) -> Value:
        self.step = step
        if not self.left():
            raise TimeoutError
        return run_within(self.left(), work)


def _suited_mbigm(method: Method, model: BlockData, row: Row) -> Method:
    """With the options that this model needs, unless they are given."""
    options: dict[str, object] = {}
    for disjunct in model.component_data_objects(Disjunct, True, descend_into=(Block, Disjunct)):
        for constraint in disjunct.component_data_objects(Constraint, active=True):
            terms = generate_standard_repn(constraint.body, quadratic=False)
            if not terms.is_linear():
                options["solver"] = "scip_direct"  # Only a global optimum is a valid M.
            # Pyomo 6.11 reads -x ≤ 3 as x ≤ -3 when it merges bounds, and so cuts off solutions.
            weights = terms.linear_coefs
            reversible = len(weights) == 1 and weights[0] < 0 and not constraint.equality
            if reversible and "reduce_bound_constraints" not in {*options, *method.options}:
                options["reduce_bound_constraints"] = False
                row.reason = (
                    "run with reduce_bound_constraints=False, as Pyomo's default reverses "
                    f"the bound '{constraint.name}'"
                )
    return Method(method.name, {**options, **method.options})


def _count(model: BlockData, row: Row) -> bool:
    """Fill in the sizes. True if the model is linear."""
    compiled = compile_model(model)
    program = compiled.program
    free = sum(not variable.fixed for variable in compiled.variables)
    nonlinear_rows = sum(component.ctype is not Objective for component in compiled.nonlinear)
    row.binary = int(program.integer.sum())
    row.continuous = free - row.binary
    row.rows = program.matrix.shape[0] + nonlinear_rows
    row.nonzeros = int(program.matrix.count_nonzero())
    if compiled.nonlinear:
        note = "the LP bounds are those of the nonlinear relaxation; non-zeros are of linear rows"
        row.reason = f"{row.reason}; {note}" if row.reason else note
    return not compiled.nonlinear


def _bound(model: BlockData, row: Row, seconds: float, linear: bool) -> None:
    relaxed = relax(model, time_limit=seconds, nonlinear=True)
    row.lp_complete, row.cuts = relaxed.complete, relaxed.cuts
    if relaxed.complete or math.isfinite(relaxed.bounds[-1]):
        row.lp_bound = relaxed.bounds[-1]
        # The first round leaves out the nonlinear rows, so it is not the bound as written.
        if linear:
            row.lp_as_written = relaxed.bounds[0]
        elif relaxed.complete and not relaxed.cuts:
            row.lp_as_written = row.lp_bound


def _left_out(method: Method, treatment: str) -> frozenset[str]:
    if treatment == "equal":
        return ROWS_AND_CUTS
    # Formulating a network again would hide the very formulation that is being measured.
    return frozenset([] if method.options.get("network_cuts") else [SmallProgram.name])


def _solve(
    model: BlockData, row: Row, solver: str, seconds: float, without: frozenset[str]
) -> None:
    if not seconds:
        raise TimeoutError
    result, _ = solve_with(model, solver, Settings(time.monotonic() + seconds, without=without))
    if result.status == "interrupted":
        raise KeyboardInterrupt
    row.status, row.objective, row.bound = result.status, result.objective, result.bound
    row.solve_seconds, row.nodes = result.seconds, result.nodes
    if result.status == "time_limit":
        row.reason = "the time ran out while solving"
    elif not row.solved:
        row.reason = f"the solver ended with status '{result.status}'"


def _sense(model: BlockData) -> str:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ValueError(f"the model has several active objectives ({names}); keep one")
    return "maximize" if objectives and not objectives[0].is_minimizing() else "minimize"


def _refuse_transformed(model: BlockData) -> None:
    disjunctions = list(model.component_data_objects(Disjunction, descend_into=(Block, Disjunct)))
    transformed = any(each.algebraic_constraint is not None for each in disjunctions)
    if transformed and not any(each.active for each in disjunctions):
        raise ValueError("the model is already transformed; compare needs its disjunctions")
