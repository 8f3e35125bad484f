"""Pricing: the maximum of α·x over one block, and all its pieces that come close to that."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.solvers.backends.exchange import Settings
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.relu_rows import formulated_tightly
from pyomo_nn.solvers.problems.scale import RESOLUTION
from pyomo_nn.solvers.subproblems.pieces import Pieces
from pyomo_nn.solvers.tree.search import Search

_MARGIN = 10 * RESOLUTION  # of a scaled objective: by this much a solver's bound may be wrong
_NODES_BY_NONZEROS = 8e6  # A search of so many takes about two seconds.
_BEST_PIECES = 8  # on which LPs look for columns
_NO_HELP = frozenset({"cuts", "first solution"})  # On so small a MIP they cost what they save.


class Pricing:
    """For a block by itself, and prices α on its columns `seen`.

    `columns` has those columns of the solutions found so far. Its graphs are `formulated` with
    `ranges` from the block's own rows.
    """

    def __init__(self, block: Problem, seen: Indices, settings: Settings) -> None:
        self.seen, self._settings = seen, replace(settings, cutoff=-math.inf)
        self.ranges = [graph.argument_ranges() for graph in block.graphs]
        self.formulated = formulated_tightly(block, block.graphs, self.ranges, self._settings)
        self._problem = replace(self.formulated.problem, stated=(), kind="small")
        self._program, self.pieces = self._problem.program, Pieces(self._problem)
        self._lp = self._program.relaxation(settings.deadline)
        self.columns, self._piece_of = np.zeros((0, len(seen))), list[int]()

    def add(self, point: Floats) -> None:
        """A solution, with or without the neurons of its graphs."""
        if len(point) < len(self._program.cost):
            point = self.formulated.completed(point)
        self.columns = np.vstack([self.columns, point[self.seen]])
        self._piece_of.append(self.pieces.add(point))

    def on_known_pieces(self, prices: Floats, gain: float) -> None:
        """Add the columns that LPs find to be better than any so far, by this much."""
        values = self.columns @ prices
        ranked = dict.fromkeys(self._piece_of[j] for j in np.argsort(-values, kind="stable"))
        for piece in list(ranked)[:_BEST_PIECES]:
            binaries = self.pieces.known[piece]
            self._lp.set_bounds(self.pieces.binaries, binaries, binaries)
            solution = self._lp.maximize(self._cost(prices))
            if solution.status == "optimal" and solution.value > values.max() + gain:
                self.add(solution.point)

    def maximum(self, prices: Floats, gain: float) -> float:
        """An upper bound on α·x. It adds a column, if one is better than any so far by `gain`."""
        cutoff = (self.columns @ prices).max(initial=-math.inf) + gain
        search = self._search(prices, cutoff)
        outcome = search.run("scip")
        if outcome.point is not None and outcome.point[self.seen] @ prices > cutoff:
            self.add(outcome.point)
        if outcome.status == "error":
            return math.inf
        return outcome.bound + _MARGIN * search.scale.unit

    def pieces_above(self, prices: Floats, least: float, most: int) -> list[int] | None:
        """Every piece on which α·x reaches `least`. None if it gives up, as beyond `most`."""
        found: dict[int, None] = {}

        def note(point: Floats) -> bool:
            found[self.pieces.add(point)] = None
            return len(found) <= most

        margin = _MARGIN * self._search(prices, least).scale.unit
        search = self._search(prices, least - margin)
        search.enumerate(self.pieces.binaries, note)
        is_complete = search.run("scip").status == "infeasible" and len(found) <= most
        return list(found) if is_complete else None

    def _search(self, prices: Floats, cutoff: float) -> Search:
        program = replace(self._program, cost=self._cost(prices)).scaled_by(self._program.scaling)
        nodes = math.ceil(_NODES_BY_NONZEROS / (1 + program.matrix.nnz))
        settings = self._settings
        brief = settings.aside(
            settings.remaining(), 0, cutoff=cutoff, nodes=nodes, without=_NO_HELP
        )
        return Search(self._problem.with_program(program), brief)

    def _cost(self, prices: Floats) -> Floats:
        cost = np.zeros(len(self._program.cost))
        cost[self.seen] = prices
        return cost
