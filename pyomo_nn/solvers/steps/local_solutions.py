"""Local solutions: choose disjuncts, and solve only their rows, with a local NLP solver."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from pyomo_nn.programs.tolerances import FEASIBLE
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps.search import ShortSearch
from pyomo_nn.solvers.subproblems.logic_based import LogicBased

_SHARE = 1 / 3  # of the time left
# The more columns a global solver has to branch on, the more trials in vain are worth their time.
_COLUMNS_PER_TRIAL, _MOST_TRIALS = 5, 40
_GAIN = 1e-4  # of the value: any less is the same solution again


class LocalSolutions(Step):
    """It ends after so many trials in vain, or as many as its last gain took. It proves nothing."""

    name = "local solutions"

    def applies(self, problem: Problem) -> bool:
        chain = self.chain
        return bool(problem.nonlinear) and not (chain.is_retry or chain.record.has_ray)

    def apply(self, problem: Problem) -> Problem:
        self.search = LogicBased(problem, self.chain.record.check.disjuncts)
        curved = np.count_nonzero(problem.nonlinear.mentions(len(problem.program.cost)))
        self.patience = min(1 + curved // _COLUMNS_PER_TRIAL, _MOST_TRIALS)
        self._run(self.search, self.patience)
        return problem

    def _run(self, search: LogicBased, patience: int) -> None:
        """The search keeps to the model's own columns, so its points go straight to the record."""
        chain, record = self.chain, self.chain.record
        deadline = time.monotonic() + _SHARE * chain.settings.remaining()
        settings, gained = replace(chain.settings, deadline=deadline), 0
        for count, trial in enumerate(search.trials(settings, record.point), 1):
            before, value = record.value, search.nlp.scale.unscaled(trial.value)
            if value > max(before + _GAIN * record.allowed_gap, chain.floor):
                point = search.nlp.completed(trial, chain.settings)
                # A repair would take a global search, which costs more than the next trial.
                if record.offer(point, FEASIBLE, may_repair=False):
                    chain.start_from_the_record()
                    gained = count if value - before > _GAIN * abs(value) else gained
                    settings.progress.show(self.name, record.value, record.bound)
            if count - gained >= max(patience, gained) or chain.is_over:
                break


class LocalSolutionsAgain(LocalSolutions):
    """It goes on from the best solution of a short search that has left the gap open."""

    def applies(self, problem: Problem) -> bool:
        kinds = set(map(type, self.chain.steps))
        return LocalSolutions in kinds and ShortSearch in kinds

    def apply(self, problem: Problem) -> Problem:
        (first,) = (step for step in self.chain.steps if isinstance(step, LocalSolutions))
        self._run(first.search, 3 * first.patience)
        return problem
