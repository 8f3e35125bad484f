"""Local solutions: choose disjuncts, and solve only their rows, with a local NLP solver."""

from __future__ import annotations

import time
from dataclasses import replace

from pyomo_nn.programs.tolerances import FEASIBLE
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.curvature import nonconvex_columns
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps.search import ShortSearch
from pyomo_nn.solvers.steps.small_program import SmallProgram
from pyomo_nn.solvers.subproblems.logic_based import LogicBased, is_a_gain

_SHARE, _MOST = 0.25, 0.5  # of the time left: no trial starts later given a solution, or ends later
# The more columns a global solver has to branch on, the more trials in vain are worth their time.
_COLUMNS_PER_TRIAL, _MOST_TRIALS = 5, 30
_FEW_COLUMNS = 7  # SCIP branches through so few in less time than the first trials take.
_MORE_PATIENT = 3  # times, once a short search has shown that the model is hard


class LocalSolutions(Step):
    """It proves nothing. On convex rows SCIP's own cuts do the same, so there it waits its turn."""

    name = "local solutions"

    def applies(self, problem: Problem) -> bool:
        if not problem.nonlinear or self.chain.is_retry or self.chain.record.has_ray:
            return False
        if has_cells := self._has_cells(problem):
            rows = tuple(row for row in problem.nonlinear.rows if not row.is_neuron)
            problem = replace(problem, nonlinear=replace(problem.nonlinear, rows=rows))
        self._hard = nonconvex_columns(problem)
        return bool(self._hard.sum() > _FEW_COLUMNS or (problem.predictors and not has_cells))

    def apply(self, problem: Problem) -> Problem:
        self.search = LogicBased(problem, self.chain.record.check.disjuncts)
        self._run(self.search, _patience(self._hard.sum()))
        return problem

    def _has_cells(self, problem: Problem) -> bool:
        """Whether smooth networks have so few inputs that their cells show where to start."""
        small = SmallProgram(self.chain)
        return small.applies(problem) and any(each.net.smooth.any() for each in small.networks)

    def _run(self, search: LogicBased, patience: int) -> None:
        """Until so many trials have been in vain, or as many as it took to reach the last gain.

        The search keeps to the model's own columns, so its points go straight to the record.
        """
        chain, record = self.chain, self.chain.record
        now, left = time.monotonic(), chain.settings.remaining()
        settings, gained = replace(chain.settings, deadline=now + _MOST * left), 0
        for count, trial in enumerate(search.trials(settings, record.point), 1):
            before, value = record.value, search.nlp.scale.unscaled(trial.value)
            if value > max(before, chain.floor):
                point = search.nlp.completed(trial, chain.settings)
                # A repair would take a global search, which costs more than the next trial.
                if record.offer(point, FEASIBLE, may_repair=False):
                    chain.start_from_the_record()
                    settings.progress.show(self.name, record.value, record.bound)
                    gained = count if is_a_gain(value, before) else gained
            is_late = record.point is not None and time.monotonic() > now + _SHARE * left
            if count - gained >= max(patience, gained) or is_late or chain.is_over:
                break


class LocalSolutionsAgain(LocalSolutions):
    """It goes on from the best solution of a short search that has left the gap open."""

    def applies(self, problem: Problem) -> bool:
        chain = self.chain
        is_due = bool(problem.nonlinear) and chain.has_run(ShortSearch.name)
        return is_due and not (chain.is_retry or chain.record.has_ray)

    def apply(self, problem: Problem) -> Problem:
        check = self.chain.record.check
        earlier = [step.search for step in self.chain.steps if isinstance(step, LocalSolutions)]
        search = earlier[0] if earlier else LogicBased(check.problem, check.disjuncts)
        curved = problem.nonlinear.mentions(len(problem.program.cost))
        self._run(search, _patience(_MORE_PATIENT * curved.sum()))
        return problem


def _patience(columns: int) -> int:
    return min(1 + columns // _COLUMNS_PER_TRIAL, _MOST_TRIALS)
