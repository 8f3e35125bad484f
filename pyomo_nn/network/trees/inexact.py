"""The features that a solver computes only to its tolerance, and may put on either side of a cut.

Those come from continuous inputs through a nonlinear row. From integers alone, a feature has few
values, and one of them may be the threshold itself, which has to stay within reach.
"""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Mask
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine, Curved, Maximum, Opaque, Product, Step
from pyomo_nn.network.trees.ensemble import Trees


def inexact_features(net: Network, trees: Trees, continuous_inputs: Mask) -> Mask:
    continuous, inexact = {INPUT: continuous_inputs}, {INPUT: np.zeros_like(continuous_inputs)}
    for name, layer, sources in net._steps():
        moving, rough = (np.hstack([own[s] for s in sources]) for own in (continuous, inexact))
        if layer is trees:
            break
        continuous[name] = _following(layer, moving)
        inexact[name] = _following(layer, moving if isinstance(layer, Curved) else rough)
    return rough


def _following(layer: Step, x: Mask) -> Mask:
    """The neurons that move continuously with these entries."""
    if isinstance(layer, Affine):
        return abs(layer.weight) @ x > 0
    if isinstance(layer, Product):
        return x[layer.left] | x[layer.right]
    if isinstance(layer, Maximum):
        return np.count_nonzero(x[layer.windows], axis=1) > 0
    return np.zeros(layer.size, dtype=bool) if isinstance(layer, Trees | Opaque) else x
