"""Planes above a network's values, on many boxes at once, by substituting backward.

A ReLU of l ≤ t ≤ u lies between two lines, for any 0 ≤ a ≤ 1:

    a·t  ≤  max(0, t)  ≤  s·(t − l),     s = u / (u − l).

To bound a sum of values from above, replace each ReLU by its upper line if its coefficient is
positive and by its lower line if not, last layer first, until only (1, x) is left.
Each unstable neuron costs two such passes, where `ReluNetwork.enclose` makes do with one in all.
But its lines are parallel, and in a deep network their errors leave too many cells for a proof.

Arrays have a column for each box or each sum, so that a layer is one block of memory.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.enclosures.relu_network import ReluNetwork, relu_chord
from pyomo_nn.programs.tolerances import TINY

AT_ONCE = 512  # sums in one pass: more would fall out of the cache
STRIDES = (0.5, 0.3, 0.15)  # of the descent on the lower lines' slopes


def highest(planes: Floats, lower: Floats, upper: Floats) -> Floats:
    """The maximum of each plane, a column over (1, x), on its box."""
    return planes[0] + np.maximum(planes[1:] * lower, planes[1:] * upper).sum(axis=0)


class BackwardPlanes:
    """The two lines of every neuron on each box.

    `low` and `high` must bound the neurons' arguments, and are tightened in place. Only unstable
    neurons cost work, so a box does well to inherit them from one around it. `rounding` is that
    of the arguments; the caller pads the planes that it asks for. `check` is called between
    passes, and may end the work by raising.
    """

    def __init__(
        self,
        net: ReluNetwork,
        lower: Floats,
        upper: Floats,
        low: Floats,
        high: Floats,
        rounding: Floats,
        check: Callable[[], None],
    ) -> None:
        self.net, self.lower, self.upper, self.first = net, lower, upper, 1 + net.input_size
        self.check = check
        # The lines are chord · t + lift and tangent · t. Their rows are those of the values.
        self.chord, self.lift, self.tangent = np.zeros((3, self.first + net.size, lower.shape[1]))
        # What share of an unstable argument's range comes from each input.
        self.shares = np.zeros((net.input_size, *self.chord.shape))
        for own, _, _ in net.layers:
            neurons = slice(own.start - self.first, own.stop - self.first)
            self._tighten(own, low[neurons], high[neurons], rounding[neurons])
            self.chord[own], self.lift[own] = relu_chord(low[neurons], high[neurons])
            self.tangent[own] = self.chord[own] > 0.5

    def planes(self, sums: Floats, boxes: Indices) -> Floats:
        """A plane above each sum of values, on the box of that number."""
        return self._substitute(sums, boxes)[: self.first]

    def best_planes(self, sums: Floats, boxes: Indices) -> tuple[Floats, Floats]:
        """With the slopes a chosen for each sum; and each input's blame for the plane's excess."""
        lower, upper = self.lower[:, boxes], self.upper[:, boxes]
        chord, lift, tangent = self.chord[:, boxes], self.lift[:, boxes], self.tangent[:, boxes]
        effects = self._substitute(sums, boxes)
        best, harm = effects[: self.first], abs(effects) * lift
        for stride in STRIDES:
            # Run the lines forward from the plane's highest corner. A lower line that is in use
            # should be steeper where its argument is positive there, and flatter where not.
            v = np.ones_like(effects)
            v[1 : self.first] = np.where(effects[1 : self.first] > 0, upper, lower)
            for own, reads, weights in self.net.layers:
                t, rising = weights.T @ v[reads] + self._biases(own)[:, None], effects[own] > 0
                v[own] = np.where(rising, chord[own] * t + lift[own], tangent[own] * t)
                free = ~rising & (lift[own] > 0)
                tangent[own] = np.clip(tangent[own] + stride * np.sign(t) * free, 0, 1)
            effects = self._substitute(sums, boxes, tangent)
            new = effects[: self.first]
            best = np.where(highest(new, lower, upper) < highest(best, lower, upper), new, best)
        return best, np.array([(share[:, boxes] * harm).sum(axis=0) for share in self.shares])

    def _tighten(self, own: slice, low: Floats, high: Floats, rounding: Floats) -> None:
        unstable = np.argwhere((low < 0) & (high > 0))
        for start in range(0, len(unstable), AT_ONCE):
            self.check()
            neurons, boxes = unstable[start : start + AT_ONCE].T
            arguments = self.net.arguments[own.start - self.first + neurons, : own.start].T
            lower, upper = self.lower[:, boxes], self.upper[:, boxes]
            above, below = self.planes(arguments, boxes), self.planes(-arguments, boxes)
            most, least = highest(above, lower, upper), -highest(below, lower, upper)
            high[neurons, boxes] = np.fmin(high[neurons, boxes], most + rounding[neurons])
            low[neurons, boxes] = np.fmax(low[neurons, boxes], least - rounding[neurons])
            swings = (abs(above[1:]) + abs(below[1:])) * (upper - lower)
            self.shares[:, own.start + neurons, boxes] = swings / (swings.sum(axis=0) + TINY)

    def _substitute(self, sums: Floats, boxes: Indices, tangent: Floats | None = None) -> Floats:
        """Each value's coefficient as its turn came. Those of (1, x) are the plane."""
        effects = sums.copy()
        for own, reads, weights in reversed(self.net.layers):
            if own.stop > len(effects):
                continue
            rising = np.maximum(effects[own], 0)
            passed = effects[own] - rising
            passed *= self.tangent[own].take(boxes, axis=1) if tangent is None else tangent[own]
            effects[0] += np.einsum("jb,jb->b", rising, self.lift[own].take(boxes, axis=1))
            rising *= self.chord[own].take(boxes, axis=1)
            passed += rising
            effects[0] += self._biases(own) @ passed
            effects[reads] += weights @ passed
        return effects

    def _biases(self, own: slice) -> Floats:
        return self.net.arguments[own.start - self.first : own.stop - self.first, 0]
