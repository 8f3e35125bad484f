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
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.subproblems.choices import Choices
from pyomo_nn.solvers.subproblems.fixed_choice import FixedChoice, Trial
from pyomo_nn.transformations.reading.chosen import Disjuncts

GAIN = 1e-4
"""Of a value: any less is the same solution again."""

_COVERS = 2  # choices in the opening, after the modeller's own
_BEST_CHOICE = 0.3  # the chance that a restart takes the best choice; if not, the next, and so on
_REACHES = 0.1, 0.5, 1.0  # of the way to a random point
TWO = True


class LogicBased:
    """Its `trials` can be left, and taken up again."""

    def __init__(self, problem: Problem, disjuncts: Disjuncts) -> None:
        self.nlp = nlp = FixedChoice(problem, disjuncts)
        self._choices, self._rng = Choices(problem, nlp), np.random.default_rng(0)
        program = problem.program
        centre, unit = np.clip(0, program.lower, program.upper), program.scaling.unit
        reach = np.where(program.weakly_bounded, unit, program.upper - program.lower)
        ends = (np.clip(centre + sign * reach, program.lower, program.upper) for sign in (-1, 1))
        self._box = np.sort(list(map(nlp.scale.columns.scaled, ends)), axis=0)
        self._initial = np.where(np.isfinite(nlp.initial), nlp.initial, self._box.mean(axis=0))
        self._working = self._initial  # each column's value in the best solution that moved it
        self._ranked: list[Trial] = []  # the best trial of each choice, best first
        self._moves = self._in_turn()

    def trials(self, settings: Settings, known: Floats | None) -> Iterator[Trial]:
        """Until the time is up, or nothing is left to try. `known` is a solution from elsewhere."""
        self._settings = settings
        if known is not None:
            known = self.nlp.scale.columns.scaled(known)
            if self._is_a_gain(self.nlp.problem.value(known), self._value):
                yield from self._try(known, [known])
        while settings.remaining() and (trial := next(self._moves, None)) is not None:
            yield trial

    @property
    def _value(self) -> float:
        return self._ranked[0].value if self._ranked else -math.inf

    def _is_a_gain(self, value: float, before: float) -> bool:
        return value > before and value - before > GAIN * abs(value)

    def _in_turn(self) -> Iterator[Trial]:
        """The move that has had the least work goes next, but one that gains goes again."""
        yield from self._opening()
        spent = dict.fromkeys([self._promising, self._neighbour, self._restart], 0.0)
        while spent and self._ranked:
            move, before, is_spent = min(spent, key=spent.__getitem__), self._value, True
            work = Work()
            trials = list(move())
            spent[move] += work.seconds
            if self._is_a_gain(self._value, before):
                spent[move] = min(spent.values()) - work.seconds
            elif not trials and self._settings.remaining():
                del spent[move]
            yield from trials or self._ranked[:1] * (not self._settings.remaining())

    def _opening(self) -> Iterator[Trial]:
        choices, integers = self._choices, self._choices.integers
        if not len(integers):
            yield from self._try(self._initial.round(), [self._initial])
            return
        is_given, off = (
            np.isfinite(self.nlp.initial[integers]),
            np.ones(choices.conditions.shape[0]),
        )
        target, weights = self._initial[integers].round(), 1.0 * is_given
        for _ in range(1 + _COVERS):
            if not is_given.any() or self._ranked:
                target, weights = np.ones(len(integers)), (off @ choices.conditions)[integers]
            if self._ranked and not weights.any():
                return
            if (choice := choices.nearest(target, weights, self._settings)) is None:
                return
            off *= choices.conditions @ (1 - choice) > 0
            yield from self._try(choice)

    def _promising(self) -> Iterator[Trial]:
        return self._try(self._choices.promising(self._settings))

    def _neighbour(self) -> Iterator[Trial]:
        """One integer is to move, and as few others as the logic allows."""
        integers, rng = self._choices.integers, self._rng
        if len(integers):
            target, weights = self._ranked[0].point[integers], rng.uniform(1, 2, len(integers))
            j = rng.integers(len(integers))
            target[j] += 1 if rng.uniform(*self._box[:, integers[j]]) > target[j] else -1
            weights[j] = 2.5
            yield from self._try(self._choices.nearest(target, weights, self._settings))

    def _restart(self) -> Iterator[Trial]:
        rng = self._rng
        choice = self._ranked[(rng.geometric(_BEST_CHOICE) - 1) % len(self._ranked)].point
        start = self._initial if rng.random() < 0.5 else choice
        yield self._solve(choice, start + rng.choice(_REACHES) * (rng.uniform(*self._box) - start))

    def _try(self, choice: Floats | None, starts: list[Floats] | None = None) -> Iterator[Trial]:
        """A new choice, from a second start too if the first fails."""
        if choice is None:
            return
        self._choices.exclude(choice)
        second = choice if self._working is self._initial else self._initial
        for start in starts or [self._working, second][: 1 + TWO]:
            trial = self._solve(choice, start)
            if trial.value > -math.inf or not trial.free.any():
                break
        self._choices.note(trial)
        yield trial

    def _solve(self, choice: Floats, start: Floats) -> Trial:
        trial, integers = self.nlp.solve(choice, start, self._settings), self._choices.integers
        if trial.value > self._value:
            self._working = np.where(trial.free, trial.point, self._working)
        same = [t for t in self._ranked if (t.point[integers] == trial.point[integers]).all()]
        others = [t for t in self._ranked if not any(t is each for each in same)]
        best = max([*same, trial], key=lambda t: t.value)
        self._ranked = sorted([*others, best], key=lambda t: -t.value)
        return trial
