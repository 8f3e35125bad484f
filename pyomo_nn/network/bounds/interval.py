"""Interval arithmetic: a layer's bounds from the bounds of what it reads."""

from __future__ import annotations

import numpy as np

from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Activation, Affine, Maximum, Nonlinear, Step
from pyomo_nn.network.pieces import Interval, segments
from pyomo_nn.network.trees.ensemble import Trees
from pyomo_nn.programs.lp import EPSILON, INFINITE

_FAR = 1e50  # stands for infinity, which would give NaNs; cubes of it do not overflow


class NeedsBounds(ValueError):
    """A layer of disjunctions reads a value that has no bound."""


def unbounded_intervals(net: Network, box: Interval) -> dict[str, Interval]:
    """The bounds of each node, over a box with infinite ends."""
    known = {INPUT: box}
    for name, layer, sources in net._steps():
        x = np.concatenate([known[source] for source in sources], axis=1)
        if isinstance(layer, Activation | Trees) and not np.isfinite(x).all():
            raise NeedsBounds(f"layer {name} needs bounds on the inputs")
        with np.errstate(over="ignore", invalid="ignore"):
            lower, upper = propagate(layer, Interval(*np.clip(x, -_FAR, _FAR)))
        known[name] = Interval(
            np.where(abs(lower) < INFINITE, lower, -np.inf),
            np.where(abs(upper) < INFINITE, upper, np.inf),
        )
    return known


def propagate(layer: Step, x: Interval) -> Interval:
    if isinstance(layer, Affine):
        return _through_affine(layer, x)
    if isinstance(layer, Nonlinear):
        return Interval(*layer.bounds(*x))
    if isinstance(layer, Maximum):
        return Interval(x.lower[layer.windows].max(axis=1), x.upper[layer.windows].max(axis=1))
    heights = layer.forward(segments(layer, x).knots) + 0.0  # Adding zero turns -0.0 into 0.0.
    return Interval(heights.min(axis=0), heights.max(axis=0))


def _through_affine(layer: Affine, x: Interval) -> Interval:
    weights, columns, rows = layer.weight.data, layer.weight.indices, layer.rows_of_weights()
    at_ends = weights * x.lower[columns], weights * x.upper[columns]
    # A sum of n terms is off by less than n ε times the sum of their sizes.
    rounding = (np.bincount(rows, minlength=layer.size) + 3) * EPSILON
    sides = []
    for sign, terms in ((-1, np.minimum(*at_ends)), (1, np.maximum(*at_ends))):
        total, size = (
            np.bincount(rows, terms, layer.size),
            np.bincount(rows, abs(terms), layer.size),
        )
        sides.append(total + layer.bias + sign * rounding * (size + abs(layer.bias)))
    lower, upper = sides
    # A neuron that reads only constants is the very number that the forward pass computes.
    constant = np.bincount(rows, abs(weights) * x.varies[columns], layer.size) == 0
    if constant.any():
        lower[constant] = upper[constant] = layer.forward(x.lower)[constant]
    return Interval(lower, upper)
