"""Bounds the margin of each clause on many cells, and shrinks the cells to where one may hold.

Where a clause holds, each of its slacks is non-negative, and so is any weighted mean of them.
A plane above a slack, or above such a mean, therefore rules out the side where it is negative.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.cells import shrink
from pyomo_nn.enclosures.planes import BackwardPlanes, highest
from pyomo_nn.network.as_relus import as_relus, conversion_error
from pyomo_nn.network.graph import Network
from pyomo_nn.programs.tolerances import LEAST_SCALE, TINY
from pyomo_nn.verification.clock import Clock

ROUNDS = 20  # of choosing the weights of a mean


class Batch(NamedTuple):
    """A column for each cell: its box, its neurons' bounds, and the clauses that may hold there."""

    lower: Floats
    upper: Floats
    low: Floats
    high: Floats
    clauses: Mask


class Findings(NamedTuple):
    """For each cell: a `bound` on its margins, the `corner` that reaches it, inputs' `blame`."""

    cells: Batch
    bound: Floats
    corner: Floats
    blame: Floats


class Margins:
    """`net` maps inputs of at most `reach` to the slacks, which the rows of `clauses` list."""

    def __init__(self, net: Network, clauses: Indices, reach: Floats) -> None:
        self.net, self.clauses = as_relus(net), clauses
        self.rounding, own = self.net.rounding(reach)
        # Raised once by all that rounding can cost, the slacks need no more care.
        self.slacks = self.net.outputs.T.copy()
        self.slacks[0] += own + conversion_error(net, reach)

    def at(self, points: Floats) -> Floats:
        """The best margin at each row of inputs. No cell around one that is ≥ 0 can be refuted."""
        return (self.net.values(points) @ self.slacks)[:, self.clauses].min(axis=2).max(axis=1)

    def examine(self, cells: Batch, clock: Clock) -> Findings:
        """What is left of these cells."""
        backward = BackwardPlanes(self.net, *cells[:4], self.rounding, clock.check)
        # From here on, a column is a pair of a cell and one of its clauses.
        cell, clause = np.nonzero(cells.clauses.T)
        lower, upper = cells.lower[:, cell], cells.upper[:, cell]
        slacks = [self.slacks[:, rows] for rows in self.clauses[clause].T]
        planes, mean = [], slacks[0]
        if len(slacks) > 1:
            planes = [backward.planes(slack, cell) for slack in slacks]
            mean = np.einsum("kb,kjb->jb", _weights(np.array(planes), lower, upper), slacks)
        plane, blame = backward.best_planes(mean, cell)
        bound = np.full(len(cell), np.inf)
        for each in (*planes, plane):
            top = highest(each, lower, upper)
            bound = np.fmin(bound, top)
            lower, upper = shrink(lower, upper, each[1:], top)
        # An input that has just shrunk needs splitting less. Without blame, take the widest.
        blame *= (upper - lower) / (cells.upper - cells.lower + TINY)[:, cell]
        blame = np.where(blame.any(axis=0), blame, upper - lower)

        # The pairs that are left, by cell, and each cell's likeliest first.
        order = np.lexsort((-bound, cell))
        left = order[bound[order] >= 0]
        kept, starts = np.unique(cell[left], return_index=True)
        clauses = np.zeros_like(cells.clauses)
        clauses[clause[left], cell[left]] = True
        survivors = Batch(
            np.minimum.reduceat(lower[:, left], starts, axis=1),
            np.maximum.reduceat(upper[:, left], starts, axis=1),
            cells.low[:, kept],
            cells.high[:, kept],
            clauses[:, kept],
        )
        corner, likeliest = np.where(plane[1:] > 0, upper, lower), left[starts]
        return Findings(survivors, bound[likeliest], corner[:, likeliest], blame[:, likeliest])


def _weights(planes: Floats, lower: Floats, upper: Floats) -> Floats:
    """Weights that make the mean of each clause's planes low. Any would be valid.

    They move towards the planes that are lowest where the mean is highest.
    """
    tops = np.array([highest(plane, lower, upper) for plane in planes])
    spans = (abs(planes[:, 1:]) * (upper - lower)).sum(axis=1) + abs(tops) + LEAST_SCALE
    planes = planes / spans[:, None]
    scores, least = np.zeros_like(tops), (tops / spans).min(axis=0)
    best = np.where(tops / spans == least, 1.0, 0.0)
    for number in range(1, ROUNDS + 1):
        weights = np.exp(scores - scores.max(axis=0))
        weights /= weights.sum(axis=0)
        corner = np.where(np.einsum("kb,kib->ib", weights, planes[:, 1:]) > 0, upper, lower)
        heights = planes[:, 0] + np.einsum("kib,ib->kb", planes[:, 1:], corner)
        top = (weights * heights).sum(axis=0)
        best, least = np.where(top < least, weights, best), np.minimum(top, least)
        scores -= 3 / np.sqrt(number) * heights
    best /= spans
    return best / best.sum(axis=0)
