"""The cells that wait to be split, in a fixed amount of memory."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.cells import halve
from pyomo_nn.verification.margins import Batch, Findings

MEMORY = 2**28  # bytes


class Frontier:
    """Each cell has a `bound` on its margins, the best `margin` seen in it, and inputs to blame."""

    def __init__(self, inputs: int, neurons: int, clauses: int) -> None:
        self._layout = np.dtype(
            [
                *((name, float, (inputs,)) for name in ("lower", "upper", "blame")),
                *((name, float, (neurons,)) for name in ("low", "high")),
                ("clauses", bool, (clauses,)),
            ]
        )
        self._capacity = MEMORY // self._layout.itemsize
        # The system backs only the pages that get used.
        self._cells = np.empty(self._capacity, self._layout)
        self._bound, self._margin = np.empty((2, self._capacity))
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @property
    def room(self) -> int:
        return self._capacity - self._count

    @property
    def is_crowded(self) -> bool:
        return self.room < self._capacity / 4

    @property
    def bound(self) -> float:
        return float(self._bound[: self._count].max(initial=-np.inf))

    @property
    def clauses(self) -> Mask:
        """Those that may hold in some cell."""
        return np.asarray(self._cells["clauses"][: self._count].any(axis=0))

    def add(self, found: Findings, margin: Floats) -> None:
        new = slice(self._count, self._count + len(margin))
        for name, columns in found.cells._asdict().items():
            self._cells[name][new] = columns.T
        self._cells["blame"][new] = found.blame.T
        self._bound[new], self._margin[new] = found.bound, margin
        self._count = new.stop

    def halves(self, count: int) -> Batch:
        """Take out about `count` cells, and return both halves of each."""
        cells = self._take(self._choose(count))
        lower, upper = halve(cells["lower"], cells["upper"], cells["blame"])
        inherited = (np.tile(cells[name].T, 2).copy() for name in Batch._fields[2:])
        return Batch(lower.T.copy(), upper.T.copy(), *inherited)

    def _choose(self, count: int) -> Indices:
        if self._count <= count:
            return np.arange(self._count)
        bound, margin = self._bound[: self._count], self._margin[: self._count]
        if self.is_crowded:
            # These are the nearest to being refuted, which makes room.
            return _largest(-bound, count)
        # High bounds hold up a proof, and high margins lead to counterexamples.
        return np.union1d(_largest(bound, count // 2), _largest(margin, count // 2))

    def _take(self, chosen: Indices) -> np.ndarray:
        """The last cells move into the gaps."""
        cells, count = self._cells[chosen], self._count - len(chosen)
        last = np.setdiff1d(np.arange(count, self._count), chosen)
        for array in (self._cells, self._bound, self._margin):
            array[chosen[chosen < count]] = array[last]
        self._count = count
        return cells


def _largest(values: Floats, count: int) -> Indices:
    return np.argpartition(values, -count)[-count:]
