"""Solutions of a small program, from LPs in which each network is one of its linear pieces.

That copes with equalities between networks, with budgets, and with the user's own integers.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, stacked
from pyomo_nn.formulations.network_hull import Graph
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends import backend
from pyomo_nn.solvers.backends.exchange import Exchange, Settings
from pyomo_nn.solvers.backends.nonlinear import Nonlinear
from pyomo_nn.solvers.steps.first_solution import FEASIBLE
from pyomo_nn.solvers.steps.problem import Problem
from pyomo_nn.solvers.steps.scale import Scale

_SHRINK = 0.6  # of the trust region, at each step
_INTEGER_STEPS, _PIECES = 4, 12
_PENALTY = 100.0  # for missing an output by its whole range, in ranges of the objective


class LocalSearch:
    """Keeps the `best` point that meets the rows, and y = f(x) by a true forward pass."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.best: Floats | None = None
        self.value = -math.inf
        program, graphs = problem.program, problem.graphs
        self._inputs = np.unique(np.concatenate([graph.inputs for graph in graphs]))
        self._step = 1e-7 * program.scaling.cost_unit(program.cost)
        # Each output may miss its piece, either way and at a price.
        ranges = np.concatenate([graph.hull.widths[graph.net.input_size :] for graph in graphs])
        price = _PENALTY * (abs(program.cost) @ program.scaling.unit or 1.0) / ranges
        elastic = program.with_columns(np.zeros(2 * len(ranges)), np.tile(100 * ranges, 2))
        self._elastic = replace(elastic, cost=np.concatenate([program.cost, -price, -price]))
        self._misses = sparse.hstack(
            [sparse.eye_array(len(ranges)), -sparse.eye_array(len(ranges))]
        )

    def start_from(self, point: Floats, radius: Floats, steps: int = 5) -> bool:
        """Follow the slopes in a trust region that shrinks from `radius`. True if that helped."""
        program, inputs, before = self._elastic, self._inputs, self.value
        width, point = len(point), np.where(self.problem.program.integer, np.round(point), point)
        for step in range(steps):
            lower, upper = program.lower.copy(), program.upper.copy()
            near = radius[inputs] * _SHRINK**step
            near = np.where(program.integer[inputs], np.ceil(near), near)
            lower[inputs] = np.maximum(lower[inputs], point[inputs] - near)
            upper[inputs] = np.minimum(upper[inputs], point[inputs] + near)
            if step >= _INTEGER_STEPS:
                integer = np.flatnonzero(program.integer)
                lower[integer] = upper[integer] = point[integer]
            lines, sides = _pieces(self.problem.graphs, point)[:2]
            rows = sparse.hstack([lines, self._misses], format="csr")
            found = self._solved(replace(program, lower=lower, upper=upper), rows, sides, sides)
            if found is None:  # The user's rows are out of reach.
                radius = 8 * radius
            else:
                point = found[:width]
        self._walk(point)
        return self.value > before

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
            self._offer(found)
            point = found + 1e-3 * (found - point)

    def _offer(self, point: Floats) -> None:
        program = self.problem.program
        point = np.clip(point, program.lower, program.upper)
        for graph in self.problem.graphs:
            point[graph.outputs] = graph.net(point[None, graph.inputs])[0]
        if program.value(point) > self.value + self._step and program.violation(point) <= FEASIBLE:
            self.best, self.value = point, program.value(point)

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
        scale = Scale(Problem(replace(self.problem.compiled, program=program), Nonlinear()))
        deadline = min(self.settings.deadline, time.monotonic() + 1)
        brief = Settings(deadline, 1e-3, options={"mip_max_nodes": 200}, stop=self.settings.stop)
        exchange = Exchange(scale.program(program), Nonlinear(), brief)
        exchange.tuned = True
        found = backend("highs")(exchange).point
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
