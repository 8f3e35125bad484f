"""Why is it slow? The root bound with one disjunction enforced, and after basic steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.basic_step import apply_basic_step

from pyomo_nn.comparison.methods import Method, Twins, copy_of
from pyomo_nn.diagnosis.parts import disjuncts_of, rules_of, variables_of
from pyomo_nn.diagnosis.results import Measured, Named, RootGap
from pyomo_nn.diagnosis.trials import Clock, Trial, by_any_solver
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.programs.tolerances import FEASIBLE
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.quadratic import refuse_what_it_cannot_take
from pyomo_nn.solvers.chain.check import Check
from pyomo_nn.solvers.chain.record import Record
from pyomo_nn.solvers.plan import PLAIN, run_plan
from pyomo_nn.solvers.problems.compile import compile_model, present_contents
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.sos import refuse_indicators, with_sos_rows
from pyomo_nn.transformations.edits.refresh import refresh
from pyomo_nn.transformations.reading.chosen import Disjuncts

_STEPS = 3  # Each multiplies disjuncts, so few ever pay.
_CANDIDATES = 6  # disjunctions to pair in a round: 15 pairs, each a transformation and a solve
_MOST_DISJUNCTS = 32  # after a step; the hull has a copy of the variables for each
_MOST_ROWS = 40  # that a step takes in from farther away; each is copied into every disjunct
_WORTH = 0.01  # of the gap: less is not worth a line
_MOST = 0.9  # of the gap: with that closed, no further step is looked for


class Relaxation:
    """Of a transformed copy, as arrays. Values are those of the maximised objective."""

    def __init__(self, copy: BlockData, twins: Twins, solver: str, clock: Clock) -> None:
        contents = clock.run(lambda: present_contents(copy))
        compiled = clock.run(lambda: compile_model(copy, contents))
        compiled = with_sos_rows(compiled, clock.deadline)
        contents.records, contents.inner_records = [], []  # No disjunct's own rows have to hold.
        functions = Functions.of(compiled.nonlinear, compiled.variables, compiled.simpler_bodies)
        self._problem, self._disjuncts = Problem(compiled, functions), Disjuncts(contents, compiled)
        self._columns = {id(variable): j for j, variable in enumerate(compiled.variables)}
        self._twins, self._solver, self.sign = twins, solver, compiled.sign
        self._root = self._solve([], clock)
        self.value, self.is_solved = (
            self._root.bound,
            self._root.status() in ("optimal", "unbounded"),
        )
        self.noise = 2 * self._root.allowed_gap

    def in_own_sense(self, value: float) -> float:
        return 0.0 if abs(value) <= self.noise else self.sign * value

    def _solve(self, integers: list[int], clock: Clock) -> Record:
        program = self._problem.program
        integer = program.integer & np.isin(np.arange(len(program.integer)), integers)
        problem = self._problem.bare(replace(program, integer=integer))
        switched = [each for each in problem.compiled.indicators if integer[each.binary]]
        problem = replace(problem, compiled=replace(problem.compiled, indicators=switched))

        def run(solver: str) -> Record:
            refuse_what_it_cannot_take(solver, problem.nonlinear)
            refuse_indicators(solver, problem, clock.deadline)
            settings = Settings(clock.deadline, without=PLAIN)
            record = Record(Check(problem, self._disjuncts), settings)
            run_plan(problem, record, solver, settings)
            return record

        record = by_any_solver(self._solver, clock, run)
        if record.status() == "interrupted":
            raise KeyboardInterrupt
        return record

    def _integers(self, choice: Any) -> list[int]:
        if choice.ctype is Disjunction:
            own = [self._twins[id(d)].binary_indicator_var for d in disjuncts_of([choice])]
        else:  # The copy's network may have been built again, with other disjuncts.
            own = self._twins[id(choice)].component_data_objects(
                Var, None, False, (Block, Disjunct)
            )
        found = [self._columns[id(v)] for v in own if id(v) in self._columns]
        return [j for j in found if self._problem.program.integer[j]]

    def fractional(self, choices: list[Any]) -> list[Any]:
        """Most fractional first. Enforcing any other would leave the root's solution standing."""
        if (point := self._root.point) is None or self._problem.compiled.indicators:
            return choices
        distance = abs(point - point.round())
        ranked = [(distance[self._integers(each)].max(initial=0), each) for each in choices]
        return [each for far, each in sorted(ranked, key=lambda pair: -pair[0]) if far > 0]

    def enforce(self, choices: list[Any], clock: Clock) -> tuple[list[tuple[float, Any]], int]:
        """The bound with each alone, strongest first; and how many were not solved."""
        found, unsolved = [], len(choices)
        for done, choice in enumerate(choices):
            with clock.attempt():
                if clock.left():
                    record = self._solve(self._integers(choice), clock.one_of(len(choices) - done))
                    found.append((min(record.bound, self.value), choice))
                    unsolved -= record.status() in ("optimal", "unbounded")
        return sorted(found, key=lambda pair: pair[0]), unsolved


class GapSearch:
    """`best` is the objective of the best solution known. `undecided` gets what is left open."""

    def __init__(
        self, model: BlockData, best: float | None, solver: str, undecided: list[str]
    ) -> None:
        self.model, self.best, self.solver, self.undecided = model, best, solver, undecided
        rules = rules_of(model)
        self._rows = [(r, variables_of([r])) for r in rules if r.ctype is Constraint]
        self.choices = [r for r in rules if r.ctype in (Disjunction, Block)]

    def run(self, big_m: Method | None, clock: Clock) -> RootGap | None:
        """`big_m` is gdp.bigm with the user's Ms, if those are known to be valid."""
        root, name = None, "gdp.bigm"
        if big_m is not None:
            with Clock(clock.deadline).attempt():  # What it refuses, ours may take.
                copy, twins = clock.run(lambda: copy_of(self.model))
                clock.run(lambda: refresh(copy))  # Its networks' inputs may have changed.
                clock.run(lambda: big_m.apply_to(copy, twins))
                root = Relaxation(copy, twins, self.solver, clock)
        if root is None:
            root = self._relaxed(name := "gdp.tight_bigm", [], clock)
        if root is None or not root.is_solved:
            self.undecided.append("the root gap: the relaxation itself was not solved")
            return None
        gap = RootGap(name, root.in_own_sense(root.value), self.best)
        if self._is_closed(root, root.value):
            return gap
        hull = self._relaxed("gdp.cayley", [], clock.share(1 / 3))
        bounds, unsolved = root.enforce(root.fractional(self.choices), clock.share(1 / 2))
        gap.disjunctions = [
            Measured(Named([choice]), root.in_own_sense(bound))
            for bound, choice in bounds
            if self._gains(root, bound)
        ]
        if unsolved:
            self.undecided.append(f"the share of {unsolved} of the disjunctions in the gap")
        if hull is None or not hull.is_solved:
            self.undecided.append("basic steps: the hull's relaxation was not solved")
        else:
            gap.hull = hull.in_own_sense(hull.value)
            gap.basic_steps = self._basic_steps(hull, clock)
        return gap

    def _relaxed(self, name: str, steps: Sequence[list[Any]], clock: Clock) -> Relaxation | None:
        def take_steps(copy: BlockData, twins: Twins) -> None:
            for step in steps:
                block = apply_basic_step([twins[id(each)] for each in step])
                copy.add_component(unique_component_name(copy, "basic_step"), block)
                for row in (each for each in step if each.ctype is Constraint):
                    twins[id(row)].activate()  # Missing bounds may be inferred from it.

        with clock.attempt():
            trial = Trial(self.model, clock, take_steps, name)
            if trial.exact:
                return Relaxation(trial.model, trial.twins, self.solver, clock)
        return None

    def _gap(self, relaxation: Relaxation, value: float) -> float:
        return abs(value) if self.best is None else value - relaxation.sign * self.best

    def _is_closed(self, relaxation: Relaxation, value: float) -> bool:
        noise = relaxation.noise + FEASIBLE * abs(self.best or 0)
        return self.best is not None and self._gap(relaxation, value) <= noise

    def _gains(self, before: Relaxation, value: float) -> bool:
        if before.value == math.inf:
            return value < math.inf
        return before.value - value > max(_WORTH * self._gap(before, before.value), before.noise)

    def _basic_steps(self, hull: Relaxation, clock: Clock) -> list[Measured]:
        """Greedy: each round adds the best step, or one more disjunction to the last step."""
        taken, now = list[Measured](), hull
        free = [each for each in self.choices if _can_be_intersected(each)]
        while not self._is_closed(now, now.value) and (
            self._gap(hull, now.value) >= (1 - _MOST) * self._gap(hull, hull.value)
        ):
            ranked, _ = now.enforce(now.fractional(free), clock.share(1 / 4))
            steps, best, tried, used = [step.components for step in taken], None, [], []
            for plan in self._plans(steps, [each for _, each in ranked[:_CANDIDATES]], free):
                used += plan[-1]
                tried.append(after := self._relaxed("gdp.cayley", plan, clock.share(1 / 2)))
                # Smaller steps come first, and a larger one has to do better.
                if after is not None and self._gains(now, after.value):
                    if best is None or self._gains(best[0], after.value):
                        best = after, plan
                    if self._is_closed(after, after.value):
                        break
            if not clock.left() or not all(each and each.is_solved for each in tried):
                self.undecided.append("whether other basic steps would do better")
            if best is None:
                self._note_missing_bound(used, clock)
                break
            now, plan = best
            taken[len(plan) - 1 :] = [Measured(Named(plan[-1]), now.in_own_sense(now.value))]
            free = [each for each in free if all(each is not part for part in plan[-1])]
        return taken

    def _note_missing_bound(self, parts: list[Any], clock: Clock) -> None:
        """The hull has no copies of such a variable, so a step can do nothing with its rows."""
        model = ModelBounds(self.model, Reader(fixed_are_constant=True))
        with clock.attempt():
            variables = [v for v in variables_of(ComponentSet(parts)) if v.ctype is Var]
            for variable, column in zip(variables, model.reader.columns(variables), strict=True):
                low, high = clock.run(partial(model.bounds, column))
                if high - low == math.inf:
                    self.undecided.append(f"what basic steps would do if {variable} had bounds")
                    break

    def _plans(
        self, steps: list[list[Any]], leading: list[Any], free: list[Any]
    ) -> Iterator[list[list[Any]]]:
        """A step is some disjunctions, alone or with the constraints around them."""
        groups = [(steps, [each]) for each in leading]
        # One that is whole at the root may still be what a fractional one has to be paired with.
        own = variables_of(leading)
        near = [d for d in free if all(d is not e for e in leading) and own & variables_of([d])]
        pool = [*leading, *near][:_CANDIDATES]
        groups += [(steps, list(pair)) for pair in itertools.combinations(pool, 2)]
        groups += [(steps, pool[:size]) for size in range(3, len(pool) + 1)]
        if len(steps) == _STEPS:
            groups = []
        for last in steps[-1:]:
            joined = [each for each in last if each.ctype is Disjunction]
            groups += [(steps[:-1], [*joined, each]) for each in leading]
        for before, group in groups:
            if math.prod(len(each.disjuncts) for each in group) <= _MOST_DISJUNCTS:
                near, far = self._rows_around(group)
                yield from [[*before, group]] if len(group) > 1 else []
                yield from [[*before, group + near]] if near else []
                yield from [[*before, group + far]] if len(far) > len(near) else []

    def _rows_around(self, group: list[Any]) -> tuple[list[Any], list[Any]]:
        """Those on its variables; and those that chains of rows reach, as along a job's route."""
        variables, rings = variables_of(group), list[list[Any]]()
        while ring := [row for row, used in self._rows if any(v in variables for v in used)]:
            if rings and not len(rings[-1]) < len(ring) <= _MOST_ROWS:
                break
            rings.append(ring)
            variables = variables | variables_of(ring)
        return (rings[0], rings[-1]) if rings else ([], [])


def _can_be_intersected(choice: Any) -> bool:
    """Pyomo's basic step copies a disjunct's own variables, which cuts them off from the model."""
    if choice.ctype is not Disjunction or not choice.xor:
        return False
    return all(
        each.active and len(list(each.component_objects(Var, None, False, (Block, Disjunct)))) == 1
        for each in choice.disjuncts
    )
