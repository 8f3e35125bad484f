"""Shrink: tighten the bounds of ordinary GDP by its other rows, and derive each M again."""

from __future__ import annotations

import math

from pyomo_nn.programs.tightening import shrink
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps.search import ShortSearch


class Shrink(Step):
    """It keeps only what is as good as the best solution, so a makespan in hand shrinks every M."""

    name = "shrink"

    def applies(self, problem: Problem) -> bool:
        return problem.kind is not None

    def apply(self, problem: Problem) -> Problem:
        chain, at_least = self.chain, -math.inf
        if chain.record.point is not None and problem.nonlinear.objective is None:
            at_least = chain.floor = max(chain.floor, chain.record.value)
        return problem.with_program(shrink(problem.program, at_least))


class ShrinkAgain(Shrink):
    def applies(self, problem: Problem) -> bool:
        return super().applies(problem) and self.chain.has_run(ShortSearch.name)
