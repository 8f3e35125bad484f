"""Halving and shrinking boxes; and a partition, with a network between two planes on each cell."""

from __future__ import annotations

import copy

import numpy as np

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._work import spend
from pyomo_nn.enclosures.relu_network import ReluNetwork
from pyomo_nn.programs.tolerances import NOISE, TINY

_NEARLY_WHOLE = 1e-9  # An integer input keeps a value that rounding alone would cost it.


def halve(
    lower: Floats, upper: Floats, blame: Floats, integer: Mask | None = None, times: int = 1
) -> tuple[Floats, Floats]:
    """The first half of the box in each row, then the second, cut where the `blame` is greatest.

    To halve them more `times`, an input's blame is taken to fall with its width.
    """
    blame, inputs = (blame + TINY) * (lower < upper), np.arange(lower.shape[1])
    for _ in range(times):
        along, middle = blame.argmax(axis=1)[:, None] == inputs, (lower + upper) / 2
        end = start = middle
        if integer is not None:
            end = np.where(integer, np.floor(middle), middle)
            start = np.minimum(end + integer, upper)
        lower, upper = (
            np.concatenate([lower, np.where(along, start, lower)]),
            np.concatenate([np.where(along, end, upper), upper]),
        )
        blame = np.concatenate([blame / (1 + along)] * 2)
    return lower, upper


def shrink(
    lower: Floats, upper: Floats, slope: Floats, top: Floats, integer: Mask | None = None
) -> tuple[Floats, Floats]:
    """The box around the part where a plane is not negative. `top` is its maximum on the box."""
    with np.errstate(over="ignore"):
        room = np.maximum(top, 0) / np.where(slope == 0, 1, abs(slope))
    if integer is not None:
        room = np.where(integer, np.floor(room + _NEARLY_WHOLE), room)
    return (
        np.where(slope > 0, np.fmax(lower, upper - room), lower),
        np.where(slope < 0, np.fmin(upper, lower + room), upper),
    )


class Cells:
    """Boxes that cover the domain: the x in a box for which rows · (x, f(x)) ≤ sides.

    On cell c, from lower[c] to upper[c], f(x) is within radius[c] of slope[c] · x + offset[c].
    A cell shrinks or goes as far as those planes show it to be outside the domain. The arrays are
    replaced and never written to, so a `copy` is cheap.
    """

    _ARRAYS = ("lower", "upper", "slope", "offset", "radius", "blame")
    lower: Floats
    upper: Floats
    slope: Floats
    offset: Floats
    radius: Floats
    blame: Floats

    def __init__(self, net: ReluNetwork, lower: Floats, upper: Floats, integer: Mask) -> None:
        self.net, self.integer, self._reach = net, integer, np.maximum(abs(lower), abs(upper))
        self._argument_rounding, self._rounding = net.rounding(self._reach)
        self.rows, self.sides = np.zeros((0, len(lower) + len(net.outputs))), np.zeros(0)
        self._store(self._enclosed(lower[None], upper[None]))

    def __len__(self) -> int:
        return len(self.lower)

    def copy(self) -> Cells:
        return copy.copy(self)

    def maxima(self, direction: Floats) -> Floats:
        """For each cell, an upper bound on direction · (x, f(x)) there."""
        slope, constant = self._above(direction)
        return np.maximum(slope * self.lower, slope * self.upper).sum(axis=1) + constant

    def corners(self, direction: Floats, cells: Indices) -> Floats:
        """Where in these cells the bounds of `maxima` are reached."""
        d = self.net.input_size
        rising = direction[:d] + direction[d:] @ self.slope[cells] > 0
        return np.where(rising, self.upper[cells], self.lower[cells])

    def box(self) -> tuple[Floats, Floats]:
        """Around all (x, f(x)) of the domain, which must not be empty."""
        ends = self.slope * self.lower[:, None], self.slope * self.upper[:, None]
        least = np.minimum(*ends).sum(axis=2) + self.offset - self.radius
        most = np.maximum(*ends).sum(axis=2) + self.offset + self.radius
        return np.hstack([self.lower, least]).min(axis=0), np.hstack([self.upper, most]).max(axis=0)

    def argument_ranges(self) -> tuple[Floats, Floats]:
        """Bounds on each neuron's argument over the domain."""
        low: Floats = np.full(self.net.size, np.inf)
        high: Floats = -low
        for found in self.net.enclosures(self.lower, self.upper):
            low, high = (
                np.minimum(low, found.low.min(axis=0)),
                np.maximum(high, found.high.max(axis=0)),
            )
        return low - self._argument_rounding, high + self._argument_rounding

    def inputs_that_matter(self) -> float:
        """All the blame for the radius, over that of the input with the most."""
        blame = self.blame.sum(axis=0) + TINY
        return float(blame.sum() / blame.max())

    def split(self, cells: Indices) -> None:
        """Halve these cells, each along the input that is most to blame for its radius."""
        boxes = halve(self.lower[cells], self.upper[cells], self.blame[cells], self.integer)
        halves = self.copy()
        halves._store(self._enclosed(*boxes))
        halves._cut_down(self.rows, self.sides)
        kept = np.ones(len(self), dtype=bool)
        kept[cells] = False
        pairs = zip(self._arrays(), halves._arrays(), strict=True)
        self._store([np.concatenate([old[kept], new]) for old, new in pairs])

    def split_evenly(self, count: int) -> None:
        """Until there are about `count` cells, or f is linear on each."""
        for _ in range(2 * count.bit_length()):
            curved = np.flatnonzero(self.blame.any(axis=1))
            if len(self) + len(curved) > count or not len(curved):
                break
            self.split(curved)

    def restrict(self, lower: Floats, upper: Floats, rows: Floats, sides: Floats) -> None:
        """Keep the domain within a box around (x, f(x)), and let these rows replace the old.

        The old rows stay true: cells that they have ruled out do not come back.
        """
        d = self.net.input_size
        self.lower, self.upper = (
            np.maximum(self.lower, lower[:d]),
            np.minimum(self.upper, upper[:d]),
        )
        self._keep((self.upper - self.lower).min(axis=1) >= 0)
        outputs = np.eye(len(lower))[d:]
        every = np.concatenate([sides, upper[d:], -lower[d:]])
        finite = np.isfinite(every)
        self.rows, self.sides = np.vstack([rows, outputs, -outputs])[finite], every[finite]
        self._cut_down(self.rows, self.sides)

    def _above(self, direction: Floats) -> tuple[Floats, Floats]:
        """On each cell, direction · (x, f(x)) ≤ slope · x + constant."""
        alpha, beta = direction[: self.net.input_size], direction[self.net.input_size :]
        spend(3e-4 + 2e-8 * len(self) * len(direction))
        rounding = NOISE * abs(alpha) @ self._reach
        slope = alpha + np.einsum("m,cmi->ci", beta, self.slope)
        return slope, self.offset @ beta + self.radius @ abs(beta) + rounding

    def _cut_down(self, rows: Floats, sides: Floats) -> None:
        for row, side in zip(rows, sides, strict=True):
            slope, constant = self._above(-row)
            spare = np.maximum(slope * self.lower, slope * self.upper).sum(axis=1) + constant + side
            self.lower, self.upper = shrink(
                self.lower, self.upper, slope, spare[:, None], self.integer
            )
            self._keep(spare >= 0)

    def _enclosed(self, lower: Floats, upper: Floats) -> list[Floats]:
        parts = [
            (found.slope, found.offset, found.radius + self._rounding, found.blame)
            for found in self.net.enclosures(lower, upper)
        ]
        return [lower, upper, *map(np.concatenate, zip(*parts, strict=True))]

    def _keep(self, cells: Mask) -> None:
        if not cells.all():
            self._store([array[cells] for array in self._arrays()])

    def _arrays(self) -> list[Floats]:
        return [getattr(self, name) for name in self._ARRAYS]

    def _store(self, arrays: list[Floats]) -> None:
        vars(self).update(zip(self._ARRAYS, arrays, strict=True))
