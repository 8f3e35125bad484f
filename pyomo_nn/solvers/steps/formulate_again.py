"""Formulate again: give the networks of a small program rows, for their smaller domains.

Where SCIP is to branch on a network's inputs, it gets none.
"""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._work import Work, spend
from pyomo_nn.solvers.chain.step import Chain, Step
from pyomo_nn.solvers.heuristics.local_search import LocalSearch
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.relu_rows import formulated_tightly

BY_NEURONS = 56  # unstable ones, up to which branching on them is the quicker
_ROUND, _NODES = 1e-3, 2e-2  # the solver's own work between two calls, with graphs or without
_SHARE_FOR_SOLUTIONS = 0.15  # of the time in the tree


def may_branch_on_inputs(problem: Problem, chain: Chain) -> bool:
    can = chain.solver == "scip" and not problem.nonlinear
    return can and chain.settings.uses("input branching")


class FormulateAgain(Step):
    """With bounds on the neurons from the cells, and then from LPs over all the model's rows."""

    name = "formulate again"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.graphs)

    def apply(self, problem: Problem) -> Problem:
        chain, settings = self.chain, self.chain.settings
        is_hard = problem.is_smooth or problem.unstable() > BY_NEURONS
        by_inputs = is_hard and may_branch_on_inputs(problem, chain)
        graphs = [
            g for g in problem.graphs if not (g.is_smooth or (by_inputs and g.has_few_inputs))
        ]
        ranges, self._work = [graph.argument_ranges() for graph in graphs], Work()
        self._formulated = formulated_tightly(problem, graphs, ranges, settings)
        self._widths = np.nan_to_num(problem.program.upper - problem.program.lower, posinf=0)
        if (local := chain.local_search) is not None:
            self._next_time = 0.0
            chain.heuristic = lambda point: self._nearby(local, point)
        return self._formulated.problem

    def forward(self, point: Floats) -> Floats:
        return self._formulated.completed(point)

    def back(self, point: Floats) -> Floats:
        return point[: len(self._widths)]

    def _nearby(self, local: LocalSearch, point: Floats) -> Floats | None:
        """A better solution around one of the solver's LPs."""
        better = local.problem.is_smooth and local.offer(self.back(point))
        spend(_ROUND if self._formulated.problem.graphs else _NODES)
        if (started := self._work.seconds) >= self._next_time:
            better |= local.start_from(self.back(point), self._widths / 8, steps=6)
            self._next_time = started + (self._work.seconds - started) / _SHARE_FOR_SOLUTIONS
        return self.forward(local.best) if better and local.best is not None else None
