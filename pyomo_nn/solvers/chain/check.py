"""Check: round the integers, hold the point against the user's own rows, and repair it."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.propagation import propagate
from pyomo_nn.programs.scaling import Scaling
from pyomo_nn.programs.switched import scaling_when_on
from pyomo_nn.programs.tightening import within
from pyomo_nn.programs.tolerances import FEASIBLE, FINE, ROUNDING
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.backends.nonlinear import Function
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.solvers.problems.thresholds import into_cells
from pyomo_nn.solvers.subproblems.fixed_choice import FixedChoice
from pyomo_nn.solvers.tree.search import Search
from pyomo_nn.transformations.reading.chosen import Disjuncts
from pyomo_nn.transformations.reading.thresholds import ContinuousFeature

_ROUNDINGS = 16  # The values in a row come from other sums, which were rounded too.
_NEARBY = 1e-5  # of a column's size: ten times what a solver may miss a row by
_REPAIR_NODES = 10  # With the integers fixed, solutions come from a local solver at the root.
_REPAIR_SECONDS = 5.0  # past the time limit if need be, as the solution is otherwise lost


class Check:
    """Knows the rows in the model, and those that its disjuncts had before any transformation."""

    def __init__(
        self, problem: Problem, disjuncts: Disjuncts, features: Sequence[ContinuousFeature] = ()
    ) -> None:
        self.problem, self.disjuncts, self._features = problem, disjuncts, features

    def solution_near(
        self,
        point: Floats,
        scaling: Scaling,
        settings: Settings,
        tolerance: float = FEASIBLE,
        may_repair: bool = True,
    ) -> Floats | None:
        """`point` rounded, if within `tolerance` of each row's scale; else a repaired one.

        A start needs a fine one: by leaning on the usual tolerance, it could beat the optimum.
        """
        program = self.problem.program
        point, is_in_cells = self._rounded(point)
        chosen = self.problem.with_indicators_fixed(point).with_chosen_rows(self.disjuncts, point)
        if chosen.nonlinear:
            scaling = scaling_when_on(program, scaling, point)
        # Any more than rounding might take a feature of some trees over a threshold.
        if _passes(chosen, point, scaling, tolerance if is_in_cells else ROUNDING):
            return point
        best = None
        for repaired in self._repairs(chosen, point, scaling, settings) if may_repair else ():
            repaired = self._rounded(np.where(program.integer, point, repaired))[0]
            if _passes(chosen, repaired, scaling):
                best = repaired if best is None else max(best, repaired, key=chosen.value)
                if chosen.value(best) >= _nearly(chosen.value(point), settings):
                    break
        return best

    def _repairs(
        self, chosen: Problem, point: Floats, scaling: Scaling, settings: Settings
    ) -> Iterator[Floats]:
        """The quickest first."""
        seconds = max(settings.remaining(), _REPAIR_SECONDS)
        seconds = min(seconds, 2 * _REPAIR_SECONDS) if chosen.nonlinear else seconds
        careful = Settings(time.monotonic() + seconds, settings.gap, careful=True)
        if chosen.nonlinear:
            start = self._nlp.scale.columns.scaled(point)
            half = careful.aside(seconds / 2, settings.gap)
            yield self._nlp.completed(self._nlp.solve(start, start, half), careful)
        if (found := _by_search(chosen, point, scaling, careful)) is not None:
            yield found

    @cached_property
    def _nlp(self) -> FixedChoice:
        return FixedChoice(self.problem, self.disjuncts)

    def _rounded(self, point: Floats) -> tuple[Floats, bool]:
        program = self.problem.program
        point = np.where(program.integer, np.round(point), point)
        point[self.problem.zeros(point)] = 0
        point, is_in_cells = into_cells(self._features, point)
        return np.clip(point, program.lower, program.upper) + 0.0, is_in_cells


def _passes(problem: Problem, point: Floats, scaling: Scaling, tolerance: float = FEASIBLE) -> bool:
    steps = 10 * tolerance * (abs(point - scaling.origin) + 1e-3 * scaling.unit) * ~scaling.integer
    # An LP can repair a point to its fine tolerance, and a nonlinear solver cannot.
    least_share = 1.0 if problem.nonlinear else min(FINE / tolerance, 1.0)
    return (
        problem.program.violation(point, scaling, least_share) <= tolerance
        and all(_holds(row, point, steps) for row in problem.nonlinear.rows)
        and bool(np.isfinite(problem.value(point)))
    )


def _holds(row: Function, point: Floats, steps: Floats) -> bool:
    """Whether these small steps could make up for what it misses."""
    value = float(row.at(point[row.columns]))
    if row.lower <= value <= row.upper:
        return True
    if np.isnan(value):  # It may be just outside the domain of a root.
        own, moves = point[row.columns, None], np.diag(steps[row.columns] / 8)
        around = np.hstack([own + moves, own - moves])
        inside = np.flatnonzero(np.isfinite(row.at(around)))
        point = point.copy()
        point[row.columns] = around[:, inside[0]] if len(inside) else own[:, 0]
        return bool(len(inside)) and _holds(row, point, steps)
    tolerance = (
        row.swing(point, steps)
        + _ROUNDINGS * float(row.rounding(point[row.columns]))
        + ROUNDING * abs(value)
    )
    return row.lower - tolerance <= value <= row.upper + tolerance


def _nearly(value: float, settings: Settings) -> float:
    """What a repair may come down to, and lose nothing."""
    return value - settings.gap * abs(value) / 10


def _by_search(
    problem: Problem, point: Floats, scaling: Scaling, settings: Settings
) -> Floats | None:
    program = problem.program.with_integers_fixed(point)
    sides, box = (program.row_lower, program.row_upper), (program.lower, program.upper)
    program = within(program, propagate(program.matrix, sides, box), ~program.integer)
    if not problem.nonlinear:
        lp = program.relaxation(settings.deadline, tolerance=FINE)
        solution = lp.maximize(program.cost)
        return solution.point if solution.status == "optimal" else None
    # It stops at the first solution that loses nothing, or else at the best of a few nodes.
    careful = replace(settings, nodes=_REPAIR_NODES)
    scale = Scale(problem.bare(program), near=point, columns=scaling)
    reach = _NEARBY * (abs(point - scale.columns.origin) + scale.columns.unit)
    lower, upper = ((point + s * reach).clip(program.lower, program.upper) for s in (-1, 1))
    for tried in (replace(program, lower=lower, upper=upper), program):
        search = Search(problem.bare(tried), careful, scale=scale)
        if np.isfinite(value := problem.value(point)):
            search.stop_at(scale.shift + _nearly(value - scale.shift, settings))
        if (found := search.run("scip").point) is not None:
            return found
    return None
