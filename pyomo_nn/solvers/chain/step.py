"""A step, and the loop that runs a plan of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import ClassVar

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import FEASIBLE
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.heuristics.local_search import LocalSearch
from pyomo_nn.solvers.problems.problem import Problem


class Step:
    """Turns a problem into another, which has every solution that is above the chain's `floor`.

    On the way, it may `offer` the chain a point of the problem that it was given, or `prove` a
    bound on it. A step that changes the columns also says how a point goes `forward` and `back`.
    """

    name: ClassVar[str]

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    def applies(self, problem: Problem) -> bool:
        return True

    def apply(self, problem: Problem) -> Problem:
        raise NotImplementedError

    def forward(self, point: Floats) -> Floats:
        return point

    def back(self, point: Floats) -> Floats:
        return point

    def has_doubts(self) -> bool:
        """Whether the answer in the record shows that a solver may have been misled."""
        return False


class Chain:
    """One run of a plan. Its points are in the columns of the problem that it has come to."""

    def __init__(
        self, record: Record, solver: str, settings: Settings, bound: float = math.inf
    ) -> None:
        self.record, self.solver, self.settings = record, solver, settings
        self.steps: list[Step] = []
        self.is_retry = bool(record.runs)
        self.bound = bound
        self.floor = settings.cutoff  # No solution below it is of interest.
        self.start = record.point  # for a solver or a heuristic to start from
        self.near: Floats | None = None  # shows the sizes that matter
        self.is_bounded = False  # as is proven
        self.is_coarse = False  # The objective's scale hid differences that matter.
        self.has_ended = False
        self.local_search: LocalSearch | None = None
        self.heuristic: Callable[[Floats], Floats | None] | None = None  # from an LP's solution

    def run(self, plan: Sequence[type[Step]], problem: Problem) -> None:
        self.record.runs += 1
        for step in (kind(self) for kind in plan if self.settings.uses(kind.name)):
            if step.applies(problem):
                with self.record.timing(step.name):
                    problem = step.apply(problem)
                self.steps.append(step)
                self.start = None if self.start is None else step.forward(self.start)
                self.near = None if self.near is None else step.forward(self.near)
                if self.is_over:
                    return

    @property
    def is_over(self) -> bool:
        if self.has_ended or self.bound <= self.floor or not self.settings.remaining():
            return True
        return self.record.needs_no_more(self.bound)

    @property
    def worth_finding(self) -> float:
        """The floor; or the best solution's value and the gap."""
        record = self.record
        if record.point is None or record.has_ray:
            return self.floor
        return max(self.floor, record.value + record.aim(record.value))

    def has_run(self, *names: str) -> bool:
        """Whether it has run a step of one of these names."""
        return any(step.name in names for step in self.steps)

    def offer(self, point: Floats, tolerance: float = FEASIBLE) -> None:
        """Take it back to the model's own columns, where the record checks it."""
        for step in reversed(self.steps):
            point = step.back(point)
        if self.record.offer(point, tolerance):
            self.start_from_the_record()

    def start_from_the_record(self) -> None:
        assert self.record.point is not None
        self.start = self.record.point
        for step in self.steps:
            self.start = step.forward(self.start)

    def prove(self, bound: float) -> None:
        """No solution of the present problem is better, unless it is below the floor."""
        self.bound = min(self.bound, max(bound, self.floor))
        self.record.prove(max(bound, self.floor))
