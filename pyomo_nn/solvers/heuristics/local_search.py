"""Solutions of a small program, from LPs in which each network is one of its linear pieces.

That copes with equalities between networks, with budgets, and with the user's own integers.
A smooth neuron has no pieces, so there the LPs follow tangents until their steps die out.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, stacked
from pyomo_nn._work import Work, spend
from pyomo_nn.enclosures.network_hull import Graph
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import USUAL
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Exchange, Settings
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.solvers.problems.tangents import Tangents

_SHRINK = 0.6  # of the trust region, at each step
_INTEGER_STEPS, _PIECES, _TANGENTS = 4, 12, 60
_DEAR = 0.5  # seconds of work: a start takes no further MIP, as over a validity domain's weights
_PENALTY = 100.0  # for missing an output by its whole range, in ranges of the objective


class LocalSearch:
    """Keeps the `best` point that meets the rows, and y = f(x) by a true forward pass."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.best: Floats | None = None
        self.value = -math.inf
        program, graphs = problem.program, problem.graphs
        self._smooth = problem.is_smooth
        self._tangents, scale = Tangents(problem), Scale(problem)
        curved = problem.nonlinear.mentions(len(program.cost)) & ~program.integer
        inputs = [graph.inputs for graph in graphs]
        self._inputs = np.unique(np.concatenate([*inputs, np.flatnonzero(curved)]))
        self._step = 1e-7 * scale.unit
        # Each output may miss its piece, either way and at a price.
        ranges = np.concatenate([graph.hull.widths[graph.net.input_size :] for graph in graphs])
        ranges = np.append(ranges, self._tangents.ranges)
        price = _PENALTY * (self._tangents.objective_range or 1.0) / ranges
        elastic = program.with_columns(np.zeros(2 * len(ranges)), np.tile(100 * ranges, 2))
        self._elastic = replace(elastic, cost=np.concatenate([program.cost, -price, -price]))
        self._misses = sparse.hstack(
            [sparse.eye_array(len(ranges)), -sparse.eye_array(len(ranges))]
        )

    def start_from(self, point: Floats, radius: Floats, steps: int = 5) -> bool:
        """Follow the slopes in a trust region that shrinks from `radius`. True if that helped."""
        program, inputs, before = self._elastic, self._inputs, self.value
        point = np.where(self.problem.program.integer, np.round(point), point)
        if self._smooth:
            self.offer(point)
        work = Work()
        for step in range(steps):
            lower, upper = program.lower.copy(), program.upper.copy()
            near = radius[inputs] * _SHRINK**step
            near = np.where(program.integer[inputs], np.ceil(near), near)
            lower[inputs] = np.maximum(lower[inputs], point[inputs] - near)
            upper[inputs] = np.minimum(upper[inputs], point[inputs] + near)
            if step >= _INTEGER_STEPS or work.seconds > _DEAR:
                integer = np.flatnonzero(program.integer)
                lower[integer] = upper[integer] = point[integer]
            found = self._step_from(point, lower, upper)
            if found is None:  # The user's rows are out of reach.
                radius = 8 * radius
            else:
                point = found
        if self._smooth:
            self._converge(point, radius * _SHRINK ** (steps - 1))
        else:
            self._walk(point)
        return self.value > before

    def _step_from(
        self, point: Floats, lower: Floats, upper: Floats, up_to_kinks: bool = False
    ) -> Floats | None:
        """The best point in this box, by the slopes at `point`."""
        lines, sides, regions, floors = _pieces(self.problem.graphs, point)
        if (tangents := self._tangents.at(point)) is None:
            return None
        cost, rows, below, above = tangents
        rows = sparse.hstack([sparse.vstack([lines, rows]), self._misses], format="csr")
        cost = np.append(cost, self._elastic.cost[len(cost) :])
        program = replace(self._elastic, lower=lower, upper=upper, cost=cost)
        below, above = np.append(sides, below), np.append(sides, above)
        if up_to_kinks and len(floors):
            regions.resize(len(floors), rows.shape[1])
            rows = sparse.vstack([rows, regions], format="csr")
            below, above = np.append(below, floors), np.append(above, np.inf + 0 * floors)
        found = self._solved(program, rows, below, above)
        return None if found is None else found[: len(point)]

    def _converge(self, point: Floats, radius: Floats) -> None:
        """Each input's step grows while it keeps its direction, and halves when it turns back.

        A step ends at a ReLU's kink, and the next starts just beyond, so it can follow a ridge.
        """
        program, problem, inputs = self._elastic, self.problem, self._inputs
        integer, unit = np.flatnonzero(program.integer), problem.program.scaling.unit[inputs]
        radius, last = np.maximum(radius[inputs], 1e-5 * unit), np.zeros(len(inputs))
        values, beyond = [problem.value(self._on_the_graphs(point))], point
        for _ in range(_TANGENTS):
            lower, upper = program.lower.copy(), program.upper.copy()
            lower[inputs] = np.maximum(lower[inputs], point[inputs] - radius)
            upper[inputs] = np.minimum(upper[inputs], point[inputs] + radius)
            lower[integer] = upper[integer] = point[integer]
            if (found := self._step_from(beyond, lower, upper, up_to_kinks=True)) is None:
                return
            move, beyond = (found - point)[inputs], found + 1e-4 * (found - point)
            point = self._on_the_graphs(found)
            self.offer(point)
            growth = np.where(abs(move) > 0.99 * radius, 1.5, 1.0)
            radius, last = radius * np.where(move * last < 0, 0.4, growth), move
            values.append(problem.value(point))
            # What the slopes promised, and what came of it, show how much is left to gain.
            stir = abs(problem.value(found) - values[-1]) + np.ptp(values[-3:])
            if (abs(move) <= 1e-8 * unit).all() or values[-1] + 20 * stir < self.value:
                return
            if stir < self._step / 10 and self._is_feasible(point):
                return

    def _walk(self, point: Floats) -> None:
        """Optimise over the pieces at `point`, step over the boundary met, and repeat."""
        program, reached = self.problem.program, -math.inf
        rounded = np.round(point)
        lower, upper = (
            np.where(program.integer, rounded, end) for end in (program.lower, program.upper)
        )
        program = replace(program, lower=lower, upper=upper)
        on = [graph for graph in self.problem.graphs if graph.weight(rounded)]
        for _ in range(_PIECES):
            lines, sides, regions, floors = _pieces(on, point)
            found = self._solved(
                program,
                sparse.vstack([lines, regions], format="csr"),
                np.concatenate([sides, floors]),
                np.concatenate([sides, np.full(len(floors), np.inf)]),
            )
            if found is None or program.value(found) <= reached + self._step:
                return
            reached = program.value(found)
            self.offer(found)
            point = found + 1e-3 * (found - point)

    def offer(self, point: Floats) -> bool:
        """Keep the forward pass from its inputs, if that is better and feasible."""
        point = self._on_the_graphs(np.where(self.problem.program.integer, np.round(point), point))
        if self.problem.value(point) > self.value + self._step and self._is_feasible(point):
            self.best, self.value = point, self.problem.value(point)
            return True
        return False

    def _is_feasible(self, point: Floats) -> bool:
        return max(self.problem.program.violation(point), self._tangents.miss(point)) <= USUAL

    def _on_the_graphs(self, point: Floats) -> Floats:
        point = np.clip(point, self.problem.program.lower, self.problem.program.upper)
        for graph in self.problem.graphs:
            point[graph.outputs] = graph.net(point[None, graph.inputs])[0]
        return point

    def _solved(
        self, program: Program, rows: sparse.csr_array, lower: Floats, upper: Floats
    ) -> Floats | None:
        if not self.settings.remaining():
            return None
        scaling = (
            self._elastic
            if rows.shape[1] > len(self.problem.program.cost)
            else self.problem.program
        ).scaling
        program = program.with_rows(rows, lower, upper).scaled_by(scaling)
        if not (program.integer & (program.lower < program.upper)).any():
            solution = program.relaxation(self.settings.deadline).maximize(program.cost)
            return solution.point if solution.status == "optimal" else None
        scale = Scale(Problem(replace(self.problem.compiled, program=program), Functions()))
        brief = self.settings.aside(self.settings.remaining(), 1e-3, nodes=200)
        exchange = Exchange(scale.program(program), Functions(), brief)
        exchange.tuned = True
        outcome = backend("highs")(exchange)
        spend(5e-3 + 3e-5 * program.matrix.nnz + 1e-3 * outcome.nodes)
        found = outcome.point
        if found is None:
            return None
        return np.where(program.integer, np.round(found), scale.columns.unscaled(found))


def _pieces(
    graphs: Sequence[Graph], point: Floats
) -> tuple[sparse.csr_array, Floats, sparse.csr_array, Floats]:
    """The pieces at `point`: lines · v = sides, which hold where regions · v ≥ floors."""
    lines, regions = [], []
    for graph in graphs:
        line, region = graph.net.piece(point[graph.inputs])
        lines.append((np.hstack([line[:, 1:], -np.eye(len(line))]), graph.columns, -line[:, 0]))
        region = region[region[:, 1:].any(axis=1)]
        regions.append((region[:, 1:], graph.inputs, -region[:, 0]))
    return (*stacked(lines, len(point)), *stacked(regions, len(point)))
