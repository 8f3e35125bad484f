"""Solutions first: one from the user's rows alone, and then better ones from near the best."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._work import Work
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.backends.exchange import Outcome
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.steps.block_hulls import BlockHulls
from pyomo_nn.solvers.steps.search import ShortSearch
from pyomo_nn.solvers.subproblems.neighbourhoods import HELD, Neighbourhoods

_RADII = 0.03, 0.1, 0.3  # of each input's range
_GROWTH = 1.5
_SHARE = 0.4  # of the time left
_PATIENCE, _AFTER_LOCAL_SEARCH, _MOST_WORK = 4.0, 0.5, 12.0  # seconds of work
_PRESOLVE = 1e-5  # seconds of work for each non-zero: what a solver takes before its first LP


class FirstSolution(Step):
    """It holds the inputs of a solution of the user's rows, and gives them room if that fails.

    Then, in turn, it moves all inputs a little, frees some of the user's integers too, and frees a
    few blocks. A neighbourhood grows when searched to the end, and shrinks when too hard.
    """

    name = "first solution"

    def applies(self, problem: Problem) -> bool:
        """A search finds solutions by itself for a single network, by its gradient."""
        program, neurons = problem.program, np.zeros(len(problem.program.cost), dtype=bool)
        for part, columns in zip(problem.compiled.parts, problem.compiled.columns, strict=True):
            neurons[columns] |= part.function is not None
        is_free = program.integer & (program.lower < program.upper)
        own = [each.hidden[is_free[each.hidden]] for each in problem.predictors]
        is_simple = sum(len(each) > 0 for each in own) < 2 and all(neurons[z].all() for z in own)
        return not (is_simple or problem.graphs)

    def apply(self, problem: Problem) -> Problem:
        settings = self.chain.settings
        self._settings = replace(
            settings, deadline=time.monotonic() + _SHARE * settings.remaining()
        )
        self._around = Neighbourhoods(problem, self._settings)
        if self.chain.start is None:
            self._find()
        if self.chain.start is not None:
            self._improve(*self._budget(problem))
        return problem

    def _budget(self, problem: Problem) -> tuple[float, float]:
        """The least work that may pass in vain, and the most in all. The search may be easy."""
        presolve = _PRESOLVE * problem.program.matrix.nnz
        return 2 * presolve, 3 * presolve

    def _take(self, outcome: Outcome) -> bool:
        """True if it has a better solution."""
        before = self.chain.record.value
        if outcome.point is not None:
            self.chain.offer(self._around.polished(outcome.point), FINE)
        return self.chain.record.value > before

    def _find(self) -> None:
        around, floor = self._around, self.chain.floor
        if (point := around.without_predictors()) is None:
            return
        users = around.users_integers
        for radius, held in [(HELD, users), *((radius, users & False) for radius in _RADII)]:
            if self._take(around.near(point, radius, held, floor)):
                return

    def _improve(self, patience: float, most: float) -> None:
        chain, around, self._rng = self.chain, self._around, np.random.default_rng(0)
        count, has_integers = around.blocks.count, around.users_integers.any()
        sizes = {self._move_inputs: _RADII[1]}
        sizes |= {self._free_integers: _RADII[2]} if has_integers else {}
        sizes |= {self._free_blocks: min(2 / count, 0.5)} if count > 1 else {}
        work, gained = Work(), 0.0
        for search in itertools.cycle(sizes):
            is_spent = work.seconds > min(gained + max(gained, patience), most)
            if is_spent or chain.is_over or not self._settings.remaining():
                return
            if chain.start is None or min(sizes.values()) >= 1:
                return
            if sizes[search] >= 1:
                continue
            outcome = search(chain.start, sizes[search], chain.worth_finding)
            if is_better := self._take(outcome):
                gained = work.seconds
            if outcome.status in ("optimal", "infeasible"):
                sizes[search] *= _GROWTH
            elif not is_better:
                sizes[search] /= _GROWTH

    def _move_inputs(self, start: Floats, size: float, cutoff: float) -> Outcome:
        return self._around.near(start, size, self._around.users_integers, cutoff)

    def _free_integers(self, start: Floats, size: float, cutoff: float) -> Outcome:
        held = self._around.users_integers & (self._rng.random(len(start)) > size)
        return self._around.near(start, size, held, cutoff)

    def _free_blocks(self, start: Floats, size: float, cutoff: float) -> Outcome:
        count = self._around.blocks.count
        freed = self._rng.permutation(count) < math.ceil(size * count)
        return self._around.freeing(start, freed, cutoff)


class Improve(FirstSolution):
    """The same with more patience, as soon as the problem has proved hard."""

    name = "improve"

    def applies(self, problem: Problem) -> bool:
        chain = self.chain
        is_due = chain.has_run(ShortSearch.name, BlockHulls.name) and not chain.has_run(self.name)
        return is_due and chain.settings.uses(FirstSolution.name) and super().applies(problem)

    def _budget(self, problem: Problem) -> tuple[float, float]:
        return _AFTER_LOCAL_SEARCH if problem.stated else _PATIENCE, _MOST_WORK
