"""Reduce: shrink the networks' domains to where a better solution can be, before any search.

The small LP has the user's rows and network cuts. With a solution's value as a cutoff, it bounds
each input; smaller boxes give stronger cuts, and those give smaller boxes again.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn._work import Work
from pyomo_nn.enclosures.network_hull import FIRST_CELLS, Graph, NetworkSeparator
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.lp import LinearProgram, Solution
from pyomo_nn.programs.tolerances import ROUNDING
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.heuristics.local_search import LocalSearch
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import RESOLUTION, Scale
from pyomo_nn.solvers.steps.block_hulls import BlockHulls
from pyomo_nn.solvers.steps.formulate_again import BY_NEURONS, may_branch_on_inputs

EASY = 24
"""Unstable neurons that a solver decides sooner than another round would."""

_PATIENCE = {True: 1.0, False: 8.0}  # seconds of work in vain, with and without input branching
_TRIAL = 4.0  # the same for cells on many inputs, whose rounds are long
_MOST_THAT_MATTER = 8  # inputs; with more, each round of halving gains too little
_CUT_ROUNDS = 30
_STARTS = 4
_MOST_EFFORT = 2000


class Reduce(Step):
    name = "reduce"

    def applies(self, problem: Problem) -> bool:
        return bool(problem.graphs)

    def apply(self, problem: Problem) -> Problem:
        chain, local = self.chain, self.chain.local_search
        settings = chain.settings
        if chain.has_run(BlockHulls.name):  # Cells are no closer to those hulls.
            settings = replace(settings, without=settings.without | {"many inputs"})
        reduction = Reduction(problem, settings, local, chain.record.aim)
        if chain.start is not None and local is not None:
            local.start_from(
                chain.start, np.nan_to_num(reduction.upper - reduction.lower, posinf=0) / 32
            )
        reduction.run(_PATIENCE[problem.is_smooth or may_branch_on_inputs(problem, chain)])
        if local is not None and local.best is not None:
            chain.offer(local.best)
        chain.start = None if local is None else local.best
        chain.floor = max(chain.floor, reduction.floor)
        chain.settings = replace(chain.settings, cutoff=max(chain.settings.cutoff, reduction.floor))
        chain.prove(-math.inf if reduction.is_done else reduction.bound)
        chain.is_coarse |= reduction.floor > reduction.value + chain.record.allowed_gap > -math.inf
        chain.record.cuts += reduction.cuts_found
        return reduction.problem()


class Reduction:
    """Solutions no better than `floor` are of no interest, and none is better than `bound`.

    `aim` gives the gap that a solution of some value may leave. Networks of many inputs get cuts
    for as long as those keep closing the gap.
    """

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        search: LocalSearch | None,
        aim: Callable[[float], float],
    ) -> None:
        self._problem, self.settings, self._search, self._aim = problem, settings, search, aim
        program, self.graphs = problem.program, problem.graphs
        self._least_step, self._cost = RESOLUTION * Scale(problem).unit, program.cost
        self._few = [graph for graph in self.graphs if graph.has_few_inputs or graph.is_smooth]
        self._on_trial = _worth_a_trial(problem, self._few) if settings.uses("many inputs") else []
        self._work, self._marked = Work(), 0.0
        self._rng = np.random.default_rng(0)
        self.bound, self.cuts_found, self._effort = math.inf, 0, 32
        self.lower, self.upper = program.lower.copy(), program.upper.copy()
        self._cuts = Cuts.stack([], len(program.cost))
        self._rows = [_rows_within(problem, graph) for graph in self.graphs]

    @property
    def value(self) -> float:
        """Of the best solution."""
        return -math.inf if self._search is None else self._search.value

    @property
    def floor(self) -> float:
        """The cutoff; or the best value and the gap."""
        if self._problem.nonlinear.objective is not None:
            return -math.inf
        if self.value <= self.settings.cutoff:
            return self.settings.cutoff
        return self.value + max(self._aim(self.value), self._least_step)

    @property
    def is_done(self) -> bool:
        """Whether nothing of interest is left."""
        return self.bound <= self.floor or not all(len(graph.hull.cells) for graph in self.graphs)

    def problem(self) -> Problem:
        """The small problem with its new bounds, and the cuts that bind."""
        program = replace(self._problem.program, lower=self.lower, upper=self.upper)
        return self._problem.with_program(program.with_cuts(self._cuts))

    def run(self, patience: float) -> None:
        """Rounds, until neither the gap nor the unstable neurons fall for `patience` seconds."""
        for graph in self._on_trial:
            graph.hull.cells.split_evenly(FIRST_CELLS)
        self._restrict([None] * len(self.graphs))
        last_gap, last_unstable = math.inf, 1.0
        while True:
            if self._must_stop():
                return
            self._new_lp()
            solution = self._bound_objective()
            if solution.status == "optimal" and self._search and not self._must_stop():
                self._look_for_solutions(self._search, solution)
            if self._must_stop():
                return
            self._shrink(solution)
            if self._must_stop():
                return
            # A smooth neuron never becomes stable.
            unstable = math.inf if self._problem.is_smooth else self._problem.unstable()
            now, gap = self._work.seconds, self.bound - self.floor
            self.settings.progress.show("reducing", self.value, self.bound)
            if gap < 0.7 * last_gap or unstable < 0.8 * last_unstable:
                self._marked, last_gap, last_unstable = now, gap, unstable
            elif self._effort < _MOST_EFFORT:
                self._effort *= 3
            else:
                return
            # A solver needs about twice the time for every dozen neurons more.
            if now - self._marked > min(patience, 0.03 * 2 ** min(unstable / 12, 20)):
                return
            if unstable <= EASY or not self._with_cuts or self._problem.nonlinear.objective:
                return

    @property
    def _with_cuts(self) -> list[Graph]:
        if self._work.seconds - self._marked > _TRIAL:
            self._on_trial = []
        return self._few + self._on_trial

    def _must_stop(self) -> bool:
        on_target = self.settings.is_on_target(self.value)
        return self.is_done or on_target or not self.settings.remaining()

    def _new_lp(self) -> None:
        """Scaled afresh for the smaller box. The row of the cutoff comes before the cuts."""
        program = replace(self._problem.program, lower=self.lower, upper=self.upper)
        scaling = program.scaling
        program = program.with_objective_above(-math.inf)
        self._first_cut = len(program.row_lower)
        program = program.with_cuts(self._cuts).scaled_by(scaling)
        self._lp: LinearProgram = program.relaxation(self.settings.deadline, tolerance=1e-8)
        self._used = np.zeros(len(self._cuts), dtype=bool)

    def _maximize(self, objective: Floats) -> Solution:
        solution = self._lp.maximize(objective)
        self._used |= solution.duals[self._first_cut :] != 0
        return solution

    def _cut_off(self, solution: Solution, graphs: list[Graph], tolerance: float) -> bool:
        if solution.status != "optimal":
            return False
        members = [graph.member(int(graph.outputs[0])) for graph in graphs]
        separator = NetworkSeparator(members, len(self._cost), self._effort)
        if not len(cuts := separator.separate(solution.point, tolerance)):
            return False
        self._lp.add_rows(cuts.matrix, np.full(len(cuts), -np.inf), cuts.upper)
        self._cuts = Cuts.stack([self._cuts, cuts], len(self._cost))
        self._used = np.append(self._used, np.zeros(len(cuts), dtype=bool))
        self.cuts_found += len(cuts)
        return True

    def _bound_objective(self) -> Solution:
        """Rounds of cuts, until the last three have closed little of the gap."""
        values, offset = [], self._problem.program.offset
        for _ in range(_CUT_ROUNDS):
            solution = self._maximize(self._cost)
            values.append(solution.value + offset)
            left = values[-1] - self.floor if self.floor > -math.inf else values[0] - values[-1]
            slow = len(values) > 3 and values[-4] - values[-1] <= 0.03 * left
            if self._problem.nonlinear.objective is None or solution.status == "infeasible":
                self.bound = min(self.bound, self._lp.upper_bound(self._cost, solution) + offset)
            if slow or self._must_stop() or not self._cut_off(solution, self._with_cuts, 1e-5):
                return solution
        return self._maximize(self._cost)

    def _pull(self, solution: Solution) -> Floats:
        """The objective less the user's rows at their prices: where each network should go."""
        return self._cost - solution.duals[: self._first_cut] @ self._lp.matrix[: self._first_cut]

    def _look_for_solutions(self, search: LocalSearch, solution: Solution) -> None:
        """From the LP's point, from where its prices lead, and if need be from anywhere."""
        point, pull = solution.point.copy(), self._pull(solution)
        widths = np.nan_to_num(self.upper - self.lower, posinf=0)
        search.start_from(point, widths / 8)
        for graph in self.graphs:
            point[graph.columns] = graph.hull.best_sample(pull[graph.columns], self._rng)
        search.start_from(point, widths / 32)
        is_blind = len(self._few) < len(self.graphs) or self._problem.nonlinear.objective
        for _ in range(_STARTS):
            if not self._must_stop() and (search.best is None or is_blind):
                anywhere = self.lower + self._rng.random(len(point)) * widths
                search.start_from(np.where(widths > 0, anywhere, point), widths, steps=10)

    def _shrink(self, solution: Solution) -> None:
        """Bound each network's columns, and its part of the objective, above the cutoff.

        With bounds on the inputs alone, a model of several copies takes up to twice as long.
        """
        lp, program = self._lp, self._problem.program
        pull = self._pull(solution)
        row = np.array([self._first_cut - 1])
        lp.set_row_bounds(row, np.array([-np.inf]), np.array([program.offset - self.floor]))
        rows: list[tuple[Floats, float] | None] = []
        for graph in self.graphs:
            for j in graph.columns.tolist():
                for sign in (1.0, -1.0):
                    if self.lower[j] < self.upper[j] and not self._must_stop():
                        self._bound_column(j, sign, [graph] * (graph in self._with_cuts))
            objective = np.zeros(len(pull))
            objective[graph.columns] = -pull[graph.columns]
            side = lp.upper_bound(objective, self._maximize(objective))
            rows.append((objective[graph.columns], side) if np.isfinite(side) else None)
        self._cuts = self._cuts[self._used]
        if not self.is_done:
            self._restrict(rows)

    def _bound_column(self, j: int, sign: float, graphs: list[Graph]) -> None:
        axis = sign * np.eye(1, len(self._cost), j)[0]
        solution = self._maximize(axis)
        for _ in range(2):
            if not self._cut_off(solution, graphs, 1e-2):
                break
            solution = self._maximize(axis)
        end = self._lp.upper_bound(axis, solution)
        end = np.floor(end + 1e-6) if self._problem.program.integer[j] else end
        if sign > 0:
            self.upper[j] = min(self.upper[j], end)
        else:
            self.lower[j] = max(self.lower[j], -end)
        if self.lower[j] > self.upper[j]:
            self.bound = min(self.bound, self.floor)
        else:
            self._lp.set_bounds(np.array([j]), self.lower[[j]], self.upper[[j]])

    def _restrict(self, extra: list[tuple[Floats, float] | None]) -> None:
        """Drop the cells that are outside the new bounds, and take the box around the rest."""
        for graph, (rows, sides), more in zip(self.graphs, self._rows, extra, strict=True):
            hull, columns = graph.hull, graph.columns
            if more is not None:
                rows, sides = np.vstack([rows, more[0]]), np.append(sides, more[1])
            if hull.restrict(self.lower[columns], self.upper[columns], rows, sides):
                self.lower[columns] = np.maximum(self.lower[columns], hull.lower)
                self.upper[columns] = np.minimum(self.upper[columns], hull.upper)
            if not len(hull.cells) or (self.lower > self.upper).any():
                self.bound = min(self.bound, self.floor)
                return


def _worth_a_trial(problem: Problem, few: list[Graph]) -> list[Graph]:
    """Of its other graphs, those that a few inputs dominate; unless a solver will be quick."""
    others = [graph for graph in problem.graphs if graph not in few]
    others = [g for g in others if g.hull.cells.inputs_that_matter() <= _MOST_THAT_MATTER]
    return others if others and problem.unstable() > BY_NEURONS else []


def _rows_within(problem: Problem, graph: Graph) -> tuple[Floats, Floats]:
    """The user's rows that mention only this network's columns, as rows · (x, y) ≤ sides.

    A column that an equality ties to one of those counts too: it is `tied` · (x, y) + `shift`.
    """
    program, count = problem.program, len(graph.columns)
    matrix, lengths = program.matrix, np.diff(program.matrix.indptr)
    tied, shift = np.zeros((len(program.cost), count)), np.zeros(len(program.cost))
    tied[graph.columns, np.arange(count)] = 1
    is_own = np.count_nonzero(tied, axis=1) > 0
    is_tie = (lengths == 2) & (program.row_lower == program.row_upper)
    is_tie &= program.magnitudes.sign() @ (1.0 * is_own) == 1
    for r in np.flatnonzero(is_tie):
        span = matrix.indptr[r] + np.arange(2)
        span = span[np.argsort(is_own[matrix.indices[span]])]
        (other, own), (a, b) = matrix.indices[span], matrix.data[span]
        tied[other], shift[other] = -b / a * tied[own], program.row_upper[r] / a
    outside = program.magnitudes @ ~tied.any(axis=1)
    within = np.flatnonzero((outside == 0) & (lengths > 0) & ~is_tie)
    rows, moved = matrix[within] @ tied, matrix[within] @ shift
    # Substituting costs digits, which must not cut off a solution.
    give = ROUNDING * (program.magnitudes[within] @ abs(shift))
    sides = np.concatenate([program.row_upper[within] - moved, moved - program.row_lower[within]])
    return np.vstack([rows, -rows]), sides + np.tile(give, 2)
