"""Block hulls: solve each predictor's block by itself, with prices on the rows that link them."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.heuristics.local_search import LocalSearch
from pyomo_nn.solvers.problems.blocks import Blocks
from pyomo_nn.solvers.problems.problem import Problem
from pyomo_nn.solvers.problems.scale import Scale
from pyomo_nn.solvers.subproblems.block_rows import in_order, with_block_rows
from pyomo_nn.solvers.subproblems.column_generation import ColumnGeneration
from pyomo_nn.solvers.subproblems.counting import Counting
from pyomo_nn.solvers.subproblems.master import Linking
from pyomo_nn.solvers.subproblems.neighbourhoods import HELD, Neighbourhoods
from pyomo_nn.solvers.subproblems.pieces import Chosen, Pieces
from pyomo_nn.solvers.tree.search import Search

_SHARE = 0.6  # of the time left
_MOST_NONZEROS, _MOST_NEURONS = 30_000, 128  # A larger block takes too long to solve a dozen times.
_EASY = 32  # unstable neurons in all, which a solver decides sooner than it prices them
_MOST_PIECES = 400  # of all blocks together: SCIP lists so many in a second or two
_MOST_COUNTED, _NODES = 60_000, 2000  # non-zeros and nodes of the MIP over pieces
_TRIES, _NEARER = 3, 8  # Each try aims so many times nearer to the bound.


def linked_blocks(problem: Problem) -> tuple[Blocks, Linking] | None:
    """If it has several blocks, small enough to solve often, and cells do not see to them all."""
    program, graphs = problem.program, problem.graphs
    has_rows = any(program.integer[predictor.hidden].any() for predictor in problem.predictors)
    if problem.nonlinear or problem.is_smooth or len(graphs) + len(problem.predictors) < 2:
        return None
    if not has_rows and (all(g.has_few_inputs for g in graphs) or problem.unstable() <= _EASY):
        return None
    if (blocks := Blocks(problem)).count < 2:
        return None
    linking, lengths = Linking(program, blocks), np.diff(program.matrix.indptr)
    for block, *_ in linking.groups:
        neurons = sum(graphs[g].unstable() for g in block.graphs)
        if lengths[block.rows].sum() > _MOST_NONZEROS or neurons > _MOST_NEURONS:
            return None
    return blocks, linking


class BlockHulls(Step):
    """Prices give the Dantzig–Wolfe bound. A solution within the gap of that has each block within
    the gap of its cut, where few pieces are. A MIP over those ends the solve if it is small enough.
    Otherwise the solver gets the cuts, and the binaries on which those pieces agree.
    """

    name = "block hulls"

    def applies(self, problem: Problem) -> bool:
        self._found = linked_blocks(problem)
        return self._found is not None

    def apply(self, problem: Problem) -> Problem:
        assert self._found is not None
        chain, self._problem, (blocks, self._linking) = self.chain, problem, self._found
        deadline = time.monotonic() + _SHARE * chain.settings.remaining()
        self._settings, self._is_ordered = replace(chain.settings, deadline=deadline), False
        self._columns = columns = ColumnGeneration(blocks, self._linking, self._settings)
        has_converged = columns.run(chain.start, chain.record.aim, chain.worth_finding)
        chain.prove(columns.bound)
        if not has_converged or chain.is_over or columns.bound == math.inf:
            return problem

        self._count([range(len(pricing.pieces.known)) for pricing in columns.pricings])
        chosen = self._close_the_gap() if chain.settings.uses("pieces") else None
        if chain.is_over:
            return problem
        chain.floor, self._is_ordered = chain.worth_finding, True
        chain.settings = replace(chain.settings, cutoff=chain.floor)
        chain.record.cuts += sum(map(len, self._linking.groups))
        problem = with_block_rows(problem, columns, chain.floor, chosen)
        if chain.local_search is not None:
            chain.local_search = LocalSearch(problem, chain.settings)
        return problem

    def forward(self, point: Floats) -> Floats:
        cost = self._problem.program.cost
        return in_order(point, cost, self._linking.groups) if self._is_ordered else point

    def _close_the_gap(self) -> Chosen | None:
        """Returns all the pieces that a solution above the floor can take, if it has listed them.

        Where those are too many, it aims higher, to find a solution that raises the floor.
        """
        chain, top, too_low, chosen = self.chain, self._columns.bound, -math.inf, None
        for _ in range(_TRIES):
            if chain.is_over or not self._settings.remaining():
                break
            floor = chain.worth_finding
            depth = top - floor if floor > -math.inf else Scale(self._problem).spread
            target = floor if floor > too_low else top - min(depth, top - too_low) / _NEARER
            listed = self._columns.pieces_above(target, _MOST_PIECES)
            chosen = listed if listed is not None and target == floor else chosen
            if listed is None or (bound := self._count(listed)) is None:
                too_low = target
                continue
            chain.prove(max(bound, target))
            if target == floor or chain.worth_finding == floor > -math.inf:
                break
            top = target
        return chosen

    def _count(self, chosen: Chosen) -> float | None:
        """Offer the best solution on these pieces, and bound the rest. None for too many."""
        pieces, settings = [pricing.pieces for pricing in self._columns.pricings], self._settings
        if sum(map(Pieces.nonzeros, pieces, chosen)) > _MOST_COUNTED:
            return None
        counting = Counting(self._linking, pieces, chosen)
        problem = replace(self._problem.bare(counting.program), kind="trees")
        limits = {"cutoff": self.chain.worth_finding, "nodes": _NODES}
        search = Search(problem, settings.aside(settings.remaining(), settings.gap / 2, **limits))
        search.has_solution = True  # HiGHS's heuristics take longer than its tree, here.
        outcome = search.run("highs")
        if outcome.point is not None and problem.value(outcome.point) > self.chain.record.value:
            found = self._completed(counting.spread(outcome.point))
            if found is not None:
                self.chain.offer(found, FINE)
        return math.inf if outcome.status == "error" else outcome.bound

    def _completed(self, point: Floats) -> Floats | None:
        """With the outputs of its graphs, or the cells of its trees, filled in."""
        problem, program = self._problem, self._problem.program
        if (local := self.chain.local_search) is not None:
            room = HELD * np.nan_to_num(program.upper - program.lower, posinf=0)
            local.start_from(point, room, steps=1 if problem.predictors else 0)
            return local.best
        if problem.graphs:
            return None
        held = program.integer & self._linking.is_shared
        for group, pricing in zip(self._linking.groups, self._columns.pricings, strict=True):
            for block in group:
                held[block.columns[pricing.pieces.binaries]] = True
        around = Neighbourhoods(problem, self.chain.settings)
        found = around.near(point, HELD, held, -math.inf).point
        return None if found is None else around.polished(found)
