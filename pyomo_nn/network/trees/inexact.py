"""The features that a solver computes only to its tolerance, and may put on either side of a cut.

Those come from continuous inputs through a nonlinear row. From integers alone, a feature has few
values, and one of them may be the threshold itself, which has to stay within reach. So has zero,
for a product with a binary.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Mask
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine, Curved, Maximum, Opaque, Product, Step
from pyomo_nn.network.trees.ensemble import Trees


class Origins(NamedTuple):
    """Which values depend on a continuous input, on an integer, and on a solver's tolerance."""

    continuous: Mask
    discrete: Mask
    inexact: Mask


def origins_of_features(net: Network, trees: Trees, varies: Mask, whole: Mask) -> Origins:
    """`varies` and `whole` describe the network's inputs."""
    found = {INPUT: Origins(varies & ~whole, varies & whole, np.zeros_like(whole))}
    for name, layer, sources in net._steps():
        x = Origins(*np.hstack([found[source] for source in sources]))
        if layer is trees:
            break
        if isinstance(layer, Trees | Opaque):
            none = np.zeros(layer.size, dtype=bool)
            found[name] = Origins(none, none | isinstance(layer, Trees), none)
        else:
            x = x._replace(inexact=x.continuous) if isinstance(layer, Curved) else x
            found[name] = Origins(*(_readers(layer, entries) for entries in x))
    return x


def _readers(layer: Step, x: Mask) -> Mask:
    """The neurons that read any of these entries."""
    if isinstance(layer, Affine):
        return abs(layer.weight) @ x > 0
    if isinstance(layer, Product):
        return x[layer.left] | x[layer.right]
    return np.count_nonzero(x[layer.windows], axis=1) > 0 if isinstance(layer, Maximum) else x
