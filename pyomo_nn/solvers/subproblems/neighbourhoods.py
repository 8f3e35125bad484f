"""Solutions for predictors of any kind, from small MIPs around a point.

With the inputs held, propagation is a forward pass. With room to move, a MIP crosses to other cells
of a forest and other pieces of a network.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.programs.tightening import with_implied_integers
from pyomo_nn.solvers.backends.exchange import Outcome, Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.problems.blocks import Blocks
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.solvers.tree.search import Search

HELD = 1e-4
"""Of its range: an input that is held has this much room, to get out of a tree's margin."""

_NODES, _NODES_ALONE = 50, 1000
_MOST_INTEGERS = 1000  # of the user's: with more, the root takes longer than a gain is worth
_DEPTH = 4  # of definitions between one predictor and the next


class Neighbourhoods:
    """Each gives the best solution above a cutoff that a few nodes find there."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem, self._settings, program = problem, settings, problem.program
        self._hidden, outputs = np.zeros((2, len(program.cost)), dtype=bool)
        for predictor in problem.predictors:
            self._hidden[predictor.hidden] = outputs[predictor.outputs] = True
        self._own_rows = program.magnitudes @ self._hidden > 0
        inputs = (self._own_rows @ program.magnitudes > 0) & ~self._hidden
        inputs &= ~_computed_from(outputs, problem, ~self._own_rows)
        self._ranges = np.where(inputs, program.upper - program.lower, np.inf)
        self.users_integers: Mask = program.integer & ~self._hidden

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks(self._problem)

    def without_predictors(self) -> Floats | None:
        """A solution of the user's linear rows alone."""
        program, settings = self._problem.program, self._settings
        rest = program.only(~self._own_rows, ~self._hidden)
        rest = replace(rest, cost=0 * rest.cost)  # With the outputs free, it would only mislead.
        alone = replace(self._problem.bare(rest), nonlinear=Functions(), kind="small")
        any_will_do = settings.aside(settings.remaining(), 1.0, nodes=_NODES_ALONE)
        if (found := Search(alone, any_will_do).run("scip").point) is None:
            return None
        point = np.zeros(len(program.cost))
        point[~self._hidden] = found
        return point

    def near(self, point: Floats, radius: float, held: Mask, cutoff: float) -> Outcome:
        """With each input within this share of its range, and with some columns `held`."""
        reach = radius * self._ranges
        reach = np.where(self._problem.program.integer & (radius > HELD), np.ceil(reach), reach)
        return self._within(point, np.where(held, 0, reach), cutoff)

    def freeing(self, point: Floats, blocks: Mask, cutoff: float) -> Outcome:
        """With the integers of all but these blocks held."""
        held = self._problem.program.integer & ~np.append(blocks, True)[self.blocks.owner]
        return self._within(point, np.where(held, 0, np.inf), cutoff)

    def polished(self, point: Floats) -> Floats:
        """The best solution with the same integers."""
        held = self._problem.program.integer
        found = self._within(point, np.where(held, 0, np.inf), -math.inf).point
        return max([point, point if found is None else found], key=self._problem.value)

    def _within(self, point: Floats, reach: Floats, cutoff: float) -> Outcome:
        problem, settings, whole = self._problem, self._settings, self._problem.program
        point = np.where(whole.integer, np.round(point), point)
        lower, upper = ((point + sign * reach).clip(whole.lower, whole.upper) for sign in (-1, 1))
        program = with_implied_integers(replace(whole, lower=lower, upper=upper))
        if (program.lower > program.upper).any():
            return Outcome("infeasible", bound=-math.inf)
        kept = (program.lower < program.upper) | problem.nonlinear.mentions(len(point))
        if cutoff > -math.inf and self.users_integers[kept].sum() > _MOST_INTEGERS:
            return Outcome("limit")
        small = replace(
            problem.bare(program.with_columns_fixed(~kept)),
            nonlinear=problem.nonlinear.renumbered(np.cumsum(kept) - 1),
            kind="small",
        )
        brief = settings.aside(settings.remaining(), settings.gap, cutoff=cutoff, nodes=_NODES)
        scale = Scale(small, columns=whole.scaling.only(kept))
        outcome = Search(small, brief, scale=scale).run("scip")
        if outcome.point is None or small.value(outcome.point) <= cutoff:
            return replace(outcome, point=None)
        point = program.lower.copy()
        point[kept] = outcome.point
        return replace(outcome, point=point)


def _computed_from(outputs: Mask, problem: Problem, rows: Mask) -> Mask:
    """The columns that these rows define from outputs, as for the next predictor in a series."""
    program, defined, computed = problem.program, problem.compiled.defined, outputs.copy()
    equal = rows & (program.row_lower == program.row_upper)
    is_pair = np.diff(program.matrix.indptr) == 2
    for _ in range(_DEPTH):
        reached = equal & (program.magnitudes @ computed > 0)
        computed[defined[reached & (defined >= 0)]] = True
        computed |= (reached & is_pair) @ program.magnitudes > 0
    return computed
