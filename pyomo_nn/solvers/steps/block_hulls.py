"""Block hulls: solve each predictor's block by itself, with prices on the rows that link them."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import FINE
from pyomo_nn.solvers.backends.nonlinear import Functions
from pyomo_nn.solvers.backends.side_by_side import side_by_side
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
from pyomo_nn.solvers.tree.search import Search

_SHARE = 0.6  # of the time left
# A block of more takes too long to solve some dozen times.
_MOST_NONZEROS, _MOST_NEURONS = 30_000, 128
_MOST_PIECES = 400  # to list, of all blocks together
_MOST_COUNTED = 60_000  # non-zeros in the MIP over pieces
_NODES = 2000
_TRIES = 3

Chosen = Sequence[Sequence[int]]  # the numbers of some pieces of each group


def linked_blocks(problem: Problem) -> tuple[Blocks, Linking] | None:
    """If it has several blocks, small enough to solve often, and cells do not see to them all."""
    program, graphs = problem.program, problem.graphs
    has_rows = any(program.integer[predictor.hidden].any() for predictor in problem.predictors)
    if problem.nonlinear or problem.is_smooth or len(graphs) + len(problem.predictors) < 2:
        return None
    if not has_rows and all(graph.has_few_inputs for graph in graphs):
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
        self._settings = replace(chain.settings, deadline=deadline)
        self._columns = columns = ColumnGeneration(blocks, self._linking, self._settings)
        has_converged = columns.run(chain.start, chain.record.aim, self._floor)
        chain.prove(columns.bound)
        self._is_ordered = False
        if not has_converged or chain.is_over or columns.bound == math.inf:
            return problem

        self._cuts = [columns.outer.strongest(g) for g in range(len(columns.pricings))]
        self._count([range(len(pricing.pieces.known)) for pricing in columns.pricings])
        chosen = self._close_the_gap() if chain.settings.uses("pieces") else None
        if chain.is_over:
            return problem
        chain.floor, self._is_ordered = self._floor, True
        chain.settings = replace(chain.settings, cutoff=chain.floor)
        chain.record.cuts += sum(map(len, self._linking.groups))
        least = columns.outer.least(self._cuts, chain.floor)
        problem = with_block_rows(problem, columns, self._cuts, least, chosen)
        if chain.local_search is not None:
            chain.local_search = LocalSearch(problem, chain.settings)
        return problem

    def forward(self, point: Floats) -> Floats:
        cost = self._problem.program.cost
        return in_order(point, cost, self._linking.groups) if self._is_ordered else point

    @property
    def _floor(self) -> float:
        record = self.chain.record
        if record.point is None or record.has_ray:
            return self.chain.floor
        return max(self.chain.floor, record.value + record.aim(record.value))

    def _close_the_gap(self) -> Chosen | None:
        """Returns all the pieces that a solution above the floor can take, if it has listed them.

        Where those are too many, it aims higher, to find a solution that raises the floor.
        """
        chain, top, too_low, chosen = self.chain, self._columns.bound, -math.inf, None
        for _ in range(_TRIES):
            if chain.is_over or not self._settings.remaining():
                break
            floor = self._floor
            depth = top - floor if floor > -math.inf else Scale(self._problem).spread
            target = floor if floor > too_low else top - min(depth, top - too_low) / 8
            listed = self._pieces_above(target)
            chosen = listed if listed is not None and target == floor else chosen
            if listed is None or (bound := self._count(listed)) is None:
                too_low = target
                continue
            chain.prove(max(bound, target))
            if target == floor or self._floor == floor > -math.inf:
                break
            top = target
        return chosen

    def _pieces_above(self, target: float) -> Chosen | None:
        pricings, least = self._columns.pricings, self._columns.outer.least(self._cuts, target)
        chosen: dict[int, list[int]] = {}

        def enumerate_group(g: int) -> None:
            if len(chosen) >= g - self._settings.threads + 1:  # None before it has given up.
                most = _MOST_PIECES - sum(map(len, chosen.values()))
                if (
                    own := pricings[g].pieces_above(self._cuts[g].prices, least[g], most)
                ) is not None:
                    chosen[g] = own

        groups = range(len(pricings))
        side_by_side([partial(enumerate_group, g) for g in groups], self._settings.threads)
        return [chosen[g] for g in groups] if len(chosen) == len(groups) else None

    def _count(self, chosen: Chosen) -> float | None:
        """Offer the best solution on these pieces, and bound the rest. None for too many."""
        pieces, settings = [pricing.pieces for pricing in self._columns.pricings], self._settings
        if (
            sum(own.nonzeros(numbers) for own, numbers in zip(pieces, chosen, strict=True))
            > _MOST_COUNTED
        ):
            return None
        counting = Counting(self._linking, pieces, chosen)
        problem = replace(self._problem.bare(counting.program), nonlinear=Functions(), kind="trees")
        brief = settings.aside(
            settings.remaining(), settings.gap / 2, cutoff=self._floor, nodes=_NODES
        )
        search = Search(problem, brief)
        search.has_solution = True
        outcome = search.run("highs")
        if outcome.point is not None and problem.value(outcome.point) > self.chain.record.value:
            self._offer(counting.spread(outcome.point))
        return math.inf if outcome.status == "error" else outcome.bound

    def _offer(self, point: Floats) -> None:
        """Once its neurons, or the cells of its trees, have been filled in."""
        chain, program, found = self.chain, self._problem.program, None
        if (local := chain.local_search) is not None:
            local.start_from(
                point,
                HELD * np.nan_to_num(program.upper - program.lower, posinf=0),
                steps=len(self._problem.predictors[:1]),
            )
            found = local.best
        elif not self._problem.graphs:
            held = program.integer & self._linking.is_shared
            for group, pricing in zip(self._linking.groups, self._columns.pricings, strict=True):
                for block in group:
                    held[block.columns[pricing.pieces.binaries]] = True
            around = Neighbourhoods(self._problem, chain.settings)
            if (found := around.near(point, HELD, held, -math.inf).point) is not None:
                found = around.polished(found)
        if found is not None:
            chain.offer(found, FINE)
