"""Which leaves of a tree the cells can reach, and which cells each branch needs.

A set of cells is an integer, with bit k for cell k.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.trees.ensemble import LEAF, Trees


class Feature(NamedTuple):
    """The choice that decides a feature, and the feature's value in each cell of that choice."""

    choice: int
    sample: Floats


class Branch(NamedTuple):
    """The leaves from `node` down need one of these `cells` of `choice`."""

    node: int
    choice: int
    cells: int
    leaves: list[int]


class Paths:
    def __init__(self, trees: Trees, features: Mapping[int, Feature]) -> None:
        self.features = features
        self.feature, self.children = trees.feature.tolist(), trees.children.tolist()
        self.starts, self.cuts = trees.starts.tolist(), trees.cuts.tolist()
        self._ranked = cache(self._rank)

    def through(self, root: int) -> tuple[list[int], list[Branch]]:
        """The leaves within reach, and the two branches of each split that can go either way."""
        leaves: list[int] = []
        branches: list[Branch] = []
        # A node, the cells that lead to it, and the lists that its leaves belong in.
        pending: list[tuple[int, dict[int, int], list[list[int]]]] = [(root, {}, [leaves])]
        while pending:
            node, path, lists = pending.pop()
            if self.feature[node] == LEAF:
                for each in lists:
                    each.append(node)
                continue
            choice, sample = self.features[self.feature[node]]
            here, second = path.get(choice, (1 << len(sample)) - 1), self._second_side(node)
            for child, cells in zip(
                self.children[node], (here & ~second, here & second), strict=True
            ):
                if cells == here:
                    pending.append((child, path, lists))
                elif cells:
                    branches.append(Branch(child, choice, cells, []))
                    pending.append((child, path | {choice: cells}, [*lists, branches[-1].leaves]))
        return leaves, branches

    def _second_side(self, node: int) -> int:
        """The cells that lie above an odd number of the node's cuts."""
        values, from_rank = self._ranked(self.feature[node])
        cells = 0
        for cut in self.cuts[self.starts[node] : self.starts[node + 1]]:
            cells ^= from_rank[bisect_right(values, cut)]
        return cells

    def _rank(self, feature: int) -> tuple[list[float], list[int]]:
        """The feature's values in ascending order, and the cells from each on."""
        sample = self.features[feature].sample
        order, cells = np.argsort(sample), [0]
        for cell in order[::-1].tolist():
            cells.append(cells[-1] | 1 << cell)
        return sample[order].tolist(), cells[::-1]


def runs(cells: int) -> Iterator[tuple[int, int]]:
    """The first and the last of each run of consecutive cells.

    >>> list(runs(0b1101))
    [(0, 0), (2, 3)]
    """
    while cells:
        lowest = cells & -cells
        carried = cells + lowest
        yield lowest.bit_length() - 1, (carried & -carried).bit_length() - 2
        cells &= carried
