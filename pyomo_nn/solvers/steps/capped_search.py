"""Capped search: for indicator constraints, where the objective may have no bound without them.

A solver calls a model unbounded if its LP is, and its LP leaves those constraints out. So it
maximises min(objective, ceiling). An optimum below the ceiling is the model's. A solution at the
ceiling either has a ray, with its indicators as they are, or the ceiling rises.
"""

from __future__ import annotations

from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.solvers.steps.ray import look_for_ray
from pyomo_nn.solvers.steps.search import FullSearch

_RISE, _ROUNDS = 32, 8  # Beyond 32⁸ times its size, an objective is lost in rounding.


class CappedSearch(FullSearch):
    name = "capped search"

    def applies(self, problem: Problem) -> bool:
        is_linear = problem.nonlinear.objective is None
        return bool(problem.compiled.indicators) and is_linear and not self.chain.is_bounded

    def apply(self, problem: Problem) -> Problem:
        chain, record, scale = self.chain, self.chain.record, Scale(problem, self.chain.near)
        base, height = problem.value(scale.columns.origin), scale.spread
        for _ in range(_ROUNDS):
            height = _RISE * max(height, record.value - base, chain.floor - base)
            self._ceiling = base + height
            super().apply(problem)
            if chain.start is not None and not chain.has_ended:
                piece = problem.with_indicators_fixed(chain.start)
                record.has_ray = look_for_ray(piece, chain.settings.deadline)[0]
            if chain.is_over:
                break
        chain.has_ended = True
        return problem
