"""The master LPs of Dantzig and Wolfe: the linking rows, with each block's hull from two sides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, stacked
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FEASIBLE, FINE, USUAL
from pyomo_nn.solvers.problems.blocks import SHARED, Blocks

_FIRST_PENALTY, _PENALTY_STEP = 4, 8  # A low one keeps the first prices from swinging wildly.


class Linking:
    """The linking rows, with one set of columns for the mean of each group of equal blocks.

    Its `program` has the whole one's `columns`, and sees group g at its own columns `seen[g]`.
    """

    def __init__(self, whole: Program, blocks: Blocks) -> None:
        self.groups, self.is_shared = blocks.equal_ones(), blocks.owner == SHARED
        first = np.where(self.is_shared, np.arange(len(whole.cost)), -1)
        for group in self.groups:
            for block in group:
                first[block.interface] = group[0].interface
        used = np.flatnonzero(first >= 0)
        self.columns, place = np.unique(first[used], return_inverse=True)
        self.seen = [self.columns.searchsorted(group[0].interface) for group in self.groups]
        own, rows = self.columns, blocks.linking
        copies = sparse.csr_array((np.ones(len(used)), (used, place)), (len(first), len(own)))
        self.program = Program(
            whole.matrix[rows] @ copies,
            whole.row_lower[rows],
            whole.row_upper[rows],
            whole.lower[own],
            whole.upper[own],
            (whole.integer & self.is_shared)[own],
            whole.cost @ copies,
            whole.offset,
        ).scaled_by(whole.scaling.only(own))


class Inner:
    """Each group's mean is a mixture Σ λⱼ xⱼ of known solutions, or `misses` it at a penalty.

    The duals of those equations are the `prices`.
    """

    def __init__(self, linking: Linking, deadline: float) -> None:
        self._linking, program, scaling = linking, linking.program, linking.program.scaling
        (height, width), seen = program.matrix.shape, np.concatenate(linking.seen)
        ends = np.cumsum([len(each) for each in linking.seen])
        self._means = np.split(height + np.arange(len(seen)), ends[:-1])
        self._sums = height + len(seen) + np.arange(len(ends))
        self._misses = width + np.arange(2 * len(seen))

        unit = sparse.diags_array(scaling.unit[seen])
        means = sparse.eye_array(width, format="csr")[seen]
        rows = sparse.hstack([means, unit, -unit], format="csr")
        rows.resize(len(seen) + len(ends), width + 2 * len(seen))
        sides = np.append(scaling.origin[seen], np.ones(len(ends)))
        elastic = program.with_columns(np.zeros(2 * len(seen)), np.full(2 * len(seen), np.inf))
        elastic = elastic.with_rows(rows, sides, sides)
        self._lp = elastic.scaled_by(scaling.with_columns(2 * len(seen))).relaxation(deadline)
        self._cost = elastic.cost
        self._cost[self._misses] = -_FIRST_PENALTY * (abs(program.cost * scaling.unit).max() or 1)
        self.prices = [program.cost[each] for each in linking.seen]
        self.value, self.misses = -np.inf, True

    def add(self, solutions: Sequence[tuple[int, Floats]]) -> None:
        """Each comes after the number of its group."""
        origin, columns = self._linking.program.scaling.origin, []
        for g, x in solutions:
            terms = np.append(origin[self._linking.seen[g]] - x, 1)
            columns.append((terms[None], np.append(self._means[g], self._sums[g]), np.zeros(1)))
        self._lp.add_columns(stacked(columns, len(self._lp.row_lower))[0].T)
        self._cost = np.append(self._cost, np.zeros(len(solutions)))

    def raise_penalty(self) -> None:
        self._cost[self._misses] *= _PENALTY_STEP

    def solve(self) -> bool:
        """False if that fails."""
        solution, program = self._lp.maximize(self._cost), self._linking.program
        self.value = solution.value + program.offset
        self.misses = bool(solution.point[self._misses].max() > FEASIBLE)
        self.prices = [solution.duals[rows] for rows in self._means]
        for prices, seen in zip(self.prices, self._linking.seen, strict=True):
            terms = abs(prices * program.scaling.unit[seen])
            prices[terms < USUAL * terms.max()] = 0  # A solver would drop these from a cut.
        return solution.status == "optimal"


class BlockCut(NamedTuple):
    """prices · x ≤ side, for the columns that are seen of each block in a group."""

    group: int
    prices: Floats
    side: float


class Outer:
    """Each group's mean meets the `cuts`."""

    def __init__(self, linking: Linking, deadline: float) -> None:
        self._linking, self._lp = linking, linking.program.relaxation(deadline, FINE)
        self.cuts: list[BlockCut] = []
        self._weights: Floats = np.zeros(0)

    def add(self, cut: BlockCut) -> None:
        row = cut.prices[None], self._linking.seen[cut.group], np.array([cut.side])
        matrix, sides = stacked([row], len(self._lp.lower))
        self._lp.add_rows(matrix, sides - np.inf, sides)
        self.cuts.append(cut)

    def bound(self) -> float:
        program = self._linking.program
        solution = self._lp.maximize(program.cost)
        self._weights = solution.duals[len(program.row_lower) :].clip(0)
        return self._lp.upper_bound(program.cost, solution) + program.offset

    def strongest(self, g: int) -> BlockCut:
        """The sum of a group's cuts that gave the last bound."""
        prices, side = np.zeros(len(self._linking.seen[g])), 0.0
        for weight, cut in zip(self._weights.tolist(), self.cuts, strict=False):
            if cut.group == g:
                prices, side = prices + weight * cut.prices, side + weight * cut.side
        return BlockCut(g, prices, side)

    def least(self, cuts: Sequence[BlockCut], floor: float) -> list[float]:
        """For each cut, how low prices · x can be on one block, in a solution that reaches `floor`.

        The mean of K blocks is at least m, and the other K − 1 meet the cut: K·m − (K − 1)·side.
        """
        linking, lp, found = self._linking, self._lp, []
        cost, side = linking.program.cost, np.array([floor - linking.program.offset])
        lp.add_rows(sparse.csr_array(cost[None]), side, np.array([np.inf]))
        for cut in cuts:
            objective, count = 0 * cost, len(linking.groups[cut.group])
            objective[linking.seen[cut.group]] = -cut.prices
            found.append(-count * lp.upper_bound(objective) - (count - 1) * cut.side)
        lp.delete_rows(np.array([len(lp.row_lower) - 1]))
        return found
