"""Experiments on copies of a model, against the clock. What fails or times out proves nothing."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Objective, Suffix, Var, maximize
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, GDP_Error

from pyomo_nn.comparison.methods import Method, Twins, copy_of
from pyomo_nn.comparison.watchdog import run_within
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.result import Result
from pyomo_nn.solvers.solve import solve_with

Value = TypeVar("Value")
Edit = Callable[[BlockData, Twins], object]

UNDECIDED = Result("error", None, math.inf, 0, 0.0, 0)
_HARD_SOLVES = 8  # One solve of many gets this part of the time left, as most need far less.
_LEAST_SECONDS = 0.5  # for one solve: a few that finish tell more than many that only start
_TRIAL_M = 1e5  # for a nonlinear row without bounds: ten times more, and tolerances open the row


@dataclass
class Clock:
    """`failures` has what went wrong other than time, each once. All shares of a clock have it."""

    deadline: float
    failures: dict[str, None] = field(default_factory=dict)

    def left(self) -> float:
        return max(self.deadline - time.monotonic(), 0.0)

    def share(self, part: float) -> Clock:
        return Clock(time.monotonic() + part * self.left(), self.failures)

    def one_of(self, solves: int) -> Clock:
        seconds = max(self.left() / min(solves, _HARD_SOLVES), _LEAST_SECONDS)
        return Clock(min(time.monotonic() + seconds, self.deadline), self.failures)

    def run(self, work: Callable[[], Value]) -> Value:
        if not self.left():
            raise TimeoutError
        return run_within(self.left(), work)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Go on after the block if the time runs out, or if the model is refused."""
        try:
            yield
        except TimeoutError:
            pass
        except (GDP_Error, ValueError, ArithmeticError, NotImplementedError) as error:
            self.failures[" ".join(str(error).split())] = None


class Trial:
    """An edited and transformed copy. Unless it is `exact`, it may lack some solutions."""

    def __init__(
        self, model: BlockData, clock: Clock, edit: Edit | None = None, name: str = "gdp.tight_bigm"
    ) -> None:
        self.model, self.twins = clock.run(lambda: copy_of(model))
        self.exact = True
        for suffix in self.model.component_objects(Suffix, descend_into=(Block, Disjunct)):
            if suffix.local_name == "BigM":  # The user's M is what is on trial.
                suffix.clear()
        if edit is not None:
            edit(self.model, self.twins)
        options: dict[str, Any] = {"assume_fixed_vars_permanent": True}
        try:
            clock.run(lambda: Method(name, options).apply_to(self.model, self.twins))
        except GDP_Error as error:
            self.exact, options["bigM"] = False, _TRIAL_M
            clock.run(lambda: Method(name, options).apply_to(self.model, self.twins))
            clock.failures[str(error).split(". Give")[0] + "."] = None

    @cached_property
    def _goal(self) -> Objective:
        for objective in self.model.component_data_objects(Objective, active=True):
            objective.deactivate()
        goal = Objective(expr=0, sense=maximize)
        self.model.add_component(unique_component_name(self.model, "goal"), goal)
        return goal

    def __getitem__(self, component: Any) -> Any:
        return self.twins[id(component)]

    def maximize(self, expression: Any, solver: str, clock: Clock, careful: bool = False) -> Result:
        """The status is "infeasible" and the bound is finite only as far as that is proven."""

        def run(name: str) -> Result:
            return solve_with(self.model, name, Settings(clock.deadline, careful=careful))[0]

        self._goal.expr, result = expression, UNDECIDED
        with clock.attempt():
            result = by_any_solver(solver, clock, run)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status == "unbounded" or (self.exact and result.status != "inaccurate"):
            return result
        return replace(UNDECIDED, objective=result.objective, resolution=result.resolution)

    def polish(self, solver: str, clock: Clock) -> float | None:
        """The last objective without what tolerances gave it: tight ones, on the same integers."""
        every = self.model.component_data_objects(Var, descend_into=(Block, Disjunct))
        integers = [v for v in every if v.is_integer() and v.value is not None and not v.stale]
        with fixed(integers, [round(v.value) for v in integers]):
            return self.maximize(self._goal.expr, solver, clock, careful=True).objective


@contextmanager
def fixed(variables: Sequence[Any], values: Sequence[int]) -> Iterator[None]:
    free = [(v, number) for v, number in zip(variables, values, strict=True) if not v.fixed]
    for variable, number in free:
        variable.fix(number)
    yield
    for variable, _ in free:
        variable.unfix()


def by_any_solver(solver: str, clock: Clock, run: Callable[[str], Value]) -> Value:
    """SCIP takes what another refuses, such as the indicator constraints of a dropped bound."""
    if not clock.left():
        raise TimeoutError
    try:
        return run(solver)
    except (ValueError, GDP_Error):
        if solver == "scip":
            raise
        return run("scip")


def has_solution(result: Result) -> bool | None:
    if result.objective is not None or result.status == "unbounded":
        return True
    return False if result.status == "infeasible" else None
