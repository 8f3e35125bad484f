"""Interval arithmetic: a layer's bounds from the bounds of what it reads."""

from __future__ import annotations

import numpy as np

from pyomo_nn.network.layers import Activation, Affine, Maximum
from pyomo_nn.network.pieces import Interval, segments
from pyomo_nn.programs.lp import EPSILON


def propagate(layer: Affine | Activation, x: Interval) -> Interval:
    if isinstance(layer, Affine):
        return _through_affine(layer, x)
    if isinstance(layer, Maximum):
        return Interval(x.lower[layer.windows].max(axis=1), x.upper[layer.windows].max(axis=1))
    heights = layer.forward(segments(layer, x).knots) + 0.0  # Adding zero turns -0.0 into 0.0.
    return Interval(heights.min(axis=0), heights.max(axis=0))


def _through_affine(layer: Affine, x: Interval) -> Interval:
    sizes = abs(layer.weight)
    positive, negative = (sizes + layer.weight) / 2, (sizes - layer.weight) / 2
    lower = positive @ x.lower - negative @ x.upper + layer.bias
    upper = positive @ x.upper - negative @ x.lower + layer.bias
    # A sum of n terms is off by less than n ε times the sum of their sizes.
    rounding = (np.diff(sizes.indptr) + 3) * EPSILON
    lower -= rounding * (positive @ abs(x.lower) + negative @ abs(x.upper) + abs(layer.bias))
    upper += rounding * (positive @ abs(x.upper) + negative @ abs(x.lower) + abs(layer.bias))
    # A neuron that reads only constants is the very number that the forward pass computes.
    constant = sizes @ x.varies == 0
    lower[constant] = upper[constant] = layer.forward(x.lower)[constant]
    return Interval(lower, upper)
