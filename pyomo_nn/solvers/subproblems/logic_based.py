"""A search for good solutions of a nonlinear GDP, one choice of disjuncts at a time.

It opens as Türkay and Grossmann's logic-based outer approximation does, with choices that between
them turn the nonlinear rows on. Then three moves share the work: the choice that the tangents
favour, a neighbour of the best choice, and a good choice again from another start.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._work import Work
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.problems.curvature import typical_box
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.subproblems.choices import Choices
from pyomo_nn.solvers.subproblems.fixed_choice import FixedChoice, Trial
from pyomo_nn.transformations.reading.chosen import Disjuncts

_GAIN = 1e-4  # of a value: any less is the same solution again
_PAID = 0.25  # the share of its work that counts against a move, if it gains
_LEAST_WORK = 0.05  # Quicker moves simply take turns, or restarts would use up all the trials.
_COVERS = 2  # choices in the opening, after the modeller's own
_BEST_CHOICE = 0.3  # the chance that a restart takes the best choice; if not, the next, and so on
_REACHES = 0.1, 0.5, 1.0  # of the way from a start to a random point


def is_a_gain(value: float, before: float) -> bool:
    return value > before and value - before > _GAIN * abs(value)


class LogicBased:
    """Its `trials` can be left, and taken up again. Points are in the units of its `nlp`."""

    def __init__(self, problem: Problem, disjuncts: Disjuncts) -> None:
        self.nlp = nlp = FixedChoice(problem, disjuncts)
        self._choices, self._rng = Choices(problem, nlp), np.random.default_rng(0)
        self._integers = self._choices.integers
        self._box = nlp.scale.columns.scaled(typical_box(problem.program))
        self._initial = np.where(np.isfinite(nlp.initial), nlp.initial, self._box.mean(axis=0))
        self._working = self._initial  # each column's value in the best solution that had it free
        self._tried: dict[tuple[float, ...], Trial] = {}  # the best trial of each choice
        # A move's work so far. One that has nothing left to try is dropped.
        self._spent = dict.fromkeys([self._promising, self._neighbour, self._restart], 0.0)

    def trials(self, settings: Settings, known: Floats | None) -> Iterator[Trial]:
        """The move that has had the least work goes next.

        `known` is a solution from elsewhere, in the model's units.
        """
        self._settings, spent, is_new = settings, self._spent, not self._tried
        if known is not None:
            known = self.nlp.scale.columns.scaled(known)
            if is_a_gain(self.nlp.problem.value(known), self._value):
                yield self._try(known, [known])
        if is_new:
            yield from self._opening()
        while self._tried and settings.remaining():
            move, before, work = min(spent, key=spent.__getitem__), self._value, Work()
            trial = move()
            share = _PAID if is_a_gain(self._value, before) else 1
            spent[move] += share * max(work.seconds, _LEAST_WORK)
            if trial is not None:
                yield trial
            elif settings.remaining():
                del spent[move]

    @property
    def _ranked(self) -> list[Trial]:
        return sorted(self._tried.values(), key=lambda trial: -trial.value)

    @property
    def _value(self) -> float:
        return self._ranked[0].value if self._tried else -math.inf

    def _opening(self) -> Iterator[Trial]:
        """The choice nearest to the initial values, and then those with most rows not yet on."""
        choices, is_given = self._choices, np.isfinite(self.nlp.initial[self._integers])
        if not len(self._integers):
            yield self._try(self._initial, [self._initial])
            return
        untried = np.ones(choices.conditions.shape[0])
        for number in range(0 if is_given.any() else 1, 1 + _COVERS):
            target, weights = self._initial[self._integers].round(), 1.0 * is_given
            if number:
                target, weights = (
                    np.ones_like(target),
                    (untried @ choices.conditions)[self._integers],
                )
            if self._tried and not weights.any():
                return
            if (choice := choices.nearest(target, weights, self._settings)) is None:
                return
            untried *= choices.conditions @ (1 - choice) > 0
            yield self._try(choice)

    def _promising(self) -> Trial | None:
        choice = self._choices.promising(self._settings)
        return None if choice is None else self._try(choice)

    def _neighbour(self) -> Trial | None:
        """One integer is to move, and as few others as the logic allows."""
        integers, rng = self._integers, self._rng
        if not len(integers):
            return None
        target, weights = self._ranked[0].point[integers], rng.uniform(1, 2, len(integers))
        j = rng.integers(len(integers))
        target[j] += 1 if rng.uniform(*self._box[:, integers[j]]) > target[j] else -1
        weights[j] = weights.sum()
        choice = self._choices.nearest(target, weights, self._settings)
        return None if choice is None else self._try(choice)

    def _restart(self) -> Trial | None:
        rng = self._rng
        choice = self._ranked[(rng.geometric(_BEST_CHOICE) - 1) % len(self._tried)].point
        start = self._initial if rng.random() < 0.5 else choice
        return self._solve(choice, start + rng.choice(_REACHES) * (rng.uniform(*self._box) - start))

    def _try(self, choice: Floats, starts: list[Floats] | None = None) -> Trial:
        """A new choice, from a second start too if the first fails."""
        self._choices.exclude(choice)
        second = choice if self._working is self._initial else self._initial
        for start in starts or [self._working, second]:
            trial = self._solve(choice, start)
            if trial.value > -math.inf or not trial.free.any():
                break
        self._choices.note(trial)
        return trial

    def _solve(self, choice: Floats, start: Floats) -> Trial:
        trial, key = self.nlp.solve(choice, start, self._settings), tuple(choice[self._integers])
        if trial.value > self._value:
            self._working = np.where(trial.free, trial.point, self._working)
        if key not in self._tried or trial.value > self._tried[key].value:
            self._tried[key] = trial
        return trial
