"""Which linear pieces of an activation its input can reach. A neuron with one is stable."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.network import maps
from pyomo_nn.network.layers import Activation, Affine, Clip, Maximum, Rectifier

# Bounds are padded against rounding, and the padding alone must not cost a binary. So a piece is
# out of reach if it has less than this share of the interval, and is shorter than the second.
SLIVER, SLIVER_LENGTH = 1e-11, 1e-9


class Interval(NamedTuple):
    """lower ≤ x ≤ upper, for each neuron of a layer."""

    lower: Floats
    upper: Floats

    @property
    def reach(self) -> Floats:
        """The largest |x|."""
        return np.maximum(abs(self.lower), abs(self.upper))

    @property
    def varies(self) -> Mask:
        return self.lower < self.upper


@dataclass(frozen=True)
class Segments:
    """y = slopes[k] · x + intercepts[k] from knots[k] to knots[k + 1]; a column for each neuron.

    The knots are the activation's kinks, moved into the interval of x, and its two ends.
    """

    names: tuple[str, ...]
    knots: Floats
    slopes: Floats
    intercepts: Floats

    @property
    def reachable(self) -> Mask:
        lengths = self.knots[1:] - self.knots[:-1]
        return lengths > np.minimum(SLIVER * lengths.sum(axis=0), SLIVER_LENGTH)


def segments(layer: Rectifier | Clip, x: Interval) -> Segments:
    kinks = layer.kinks
    if isinstance(layer, Rectifier):
        kinks = np.where(layer.slope == 1, -np.inf, kinks)
    knots = np.minimum(np.maximum([x.lower, *kinks, x.upper], x.lower), x.upper)
    return Segments(layer.pieces, knots, layer.slopes, layer.intercepts)


def contenders(layer: Maximum, x: Interval) -> Mask:
    """The entries of each window that can be its largest, without repeats."""
    windows = layer.windows
    lower, upper = x.lower[windows], x.upper[windows]
    result = upper > lower.max(axis=1, keepdims=True)
    # Keep one entry with the best lower bound, even a constant: it may be the largest.
    leader = np.where(lower == lower.max(axis=1, keepdims=True), upper, -np.inf).argmax(axis=1)
    result[np.arange(layer.size), leader] = True
    order = np.argsort(windows, axis=1, kind="stable")
    rows, repeats = np.nonzero(np.diff(np.take_along_axis(windows, order, axis=1), axis=1) == 0)
    result[rows, order[rows, repeats + 1]] = False
    return result


def unstable(layer: Activation, x: Interval) -> Mask:
    """The neurons that can reach more than one piece."""
    if isinstance(layer, Maximum):
        return contenders(layer, x).sum(axis=1) > 1
    return segments(layer, x).reachable.sum(axis=0) > 1


def read_by(layer: Activation, x: Interval, neurons: Mask) -> Mask:
    """The entries of x on which these neurons depend."""
    if not isinstance(layer, Maximum):
        return neurons
    result = np.zeros(len(x.lower), dtype=bool)
    result[layer.windows[contenders(layer, x) & neurons[:, None]]] = True
    return result


def stable_part(layer: Activation, x: Interval) -> Affine:
    """The affine layer that equals `layer` on its stable neurons and is zero on the others."""
    neurons, stable = np.arange(layer.size), ~unstable(layer, x)
    if isinstance(layer, Maximum):
        columns = layer.windows[neurons, contenders(layer, x).argmax(axis=1)]
        slope, intercept = np.ones(layer.size), np.zeros(layer.size)
    else:
        pieces, columns = segments(layer, x), neurons
        longest = np.diff(pieces.knots, axis=0).argmax(axis=0)
        slope = np.where(x.varies, pieces.slopes[longest, neurons], 0.0)
        intercept = np.where(x.varies, pieces.intercepts[longest, neurons], layer.forward(x.lower))
    rows = np.flatnonzero(slope * stable)
    return maps.from_terms(rows, columns[rows], slope[rows], intercept * stable, len(x.lower))
