"""Solutions first: one from the user's rows alone, and then better ones from near the best."""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import replace

import numpy as np

from pyomo_nn._work import Work
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.backends.exchange import Outcome
from pyomo_nn.solvers.chain.step import Chain, Step
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.subproblems.neighbourhoods import HELD, Neighbourhoods

_RADII = 0.03, 0.1, 0.3  # of each input's range
_SHARE = 0.25  # of the time left
_PATIENCE, _MOST_SECONDS = 0.5, 8.0  # of work: the least that may pass in vain, and in all
_GROWTH = 2.0


def _neighbourhoods(problem: Problem, chain: Chain) -> Neighbourhoods:
    deadline = time.monotonic() + _SHARE * chain.settings.remaining()
    return Neighbourhoods(problem, replace(chain.settings, deadline=deadline))


def _needs_help(problem: Problem) -> bool:
    """A search finds solutions by itself for a single network, by its gradient."""
    program, neurons = problem.program, np.zeros(len(problem.program.cost), dtype=bool)
    for part, columns in zip(problem.compiled.parts, problem.compiled.columns, strict=True):
        neurons[columns] |= part.function is not None
    has_choice = program.integer & (program.lower < program.upper)
    own = [p.hidden[has_choice[p.hidden]] for p in problem.predictors]
    is_simple = sum(map(bool, map(len, own))) < 2 and all(neurons[each].all() for each in own)
    return not (is_simple or problem.graphs)


class FirstSolution(Step):
    """It holds the inputs of a solution of the user's rows, and gives them room if that fails."""

    name = "first solution"

    def applies(self, problem: Problem) -> bool:
        return self.chain.start is None and _needs_help(problem)

    def apply(self, problem: Problem) -> Problem:
        chain, around = self.chain, _neighbourhoods(problem, self.chain)
        if (point := around.without_predictors()) is None:
            return problem
        users = around.users_integers
        for radius, held in [(HELD, users), *((radius, users & False) for radius in _RADII)]:
            if (found := around.near(point, radius, held, chain.floor).point) is not None:
                chain.offer(around.polished(found), FINE)
            if chain.start is not None:
                break
        return problem


class Improve(Step):
    """In turn it moves all inputs a little, and frees a few blocks.

    A neighbourhood grows when it is searched in vain, and shrinks when it is too hard to search.
    """

    name = "improve"

    def applies(self, problem: Problem) -> bool:
        return self.chain.start is not None and _needs_help(problem)

    def apply(self, problem: Problem) -> Problem:
        chain, record = self.chain, self.chain.record
        self._around, self._rng = _neighbourhoods(problem, chain), np.random.default_rng(0)
        users, count = self._around.users_integers, self._around.blocks.count
        sizes = {"inputs": _RADII[1]}
        sizes |= {"integers too": _RADII[0]} if users.any() else {}
        sizes |= {"blocks": min(2 / count, 0.5)} if count > 1 else {}
        work, gained, deadline = Work(), 0.0, time.monotonic() + _SHARE * chain.settings.remaining()
        for kind in itertools.cycle(sizes):
            is_spent = work.seconds > min(gained + max(gained, _PATIENCE), _MOST_SECONDS)
            if is_spent or chain.is_over or time.monotonic() > deadline or min(sizes.values()) >= 1:
                break
            before = record.value
            outcome = self._search(kind, sizes[kind], max(before + record.aim(before), chain.floor))
            if outcome.point is not None:
                chain.offer(self._around.polished(outcome.point), FINE)
            if record.value > before:
                gained = work.seconds
            else:
                sizes[kind] *= _GROWTH if outcome.status == "infeasible" else 1 / _GROWTH
        return problem

    def _search(self, kind: str, size: float, cutoff: float) -> Outcome:
        around, start = self._around, self.chain.start
        assert start is not None
        if kind == "blocks":
            count = around.blocks.count
            return around.freeing(
                start, self._rng.permutation(count) < math.ceil(size * count), cutoff
            )
        return around.near(start, size, around.users_integers & (kind == "inputs"), cutoff)


class ImproveAgain(Improve):
    """Once the networks have rows again."""

    def applies(self, problem: Problem) -> bool:
        return bool(problem.stated) and super().applies(problem)
