"""The gradient of a network of any size, back through the forward pass on its graph."""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.as_relus import neuron_steps
from pyomo_nn.network.graph import INPUT, Network


def gradient(net: Network, values: dict[str, Floats], weights: Floats) -> Floats:
    """Of weights · outputs in the inputs, with a row for each sample of `net._values`."""
    gradients = {net._output: weights}
    for name, layer, sources in reversed(neuron_steps(net)):
        x = np.hstack([values[source] for source in sources])
        read = layer.backward(x, gradients.pop(name))
        for source, span in net._spans(sources):
            gradients[source] = gradients.get(source, 0) + read[:, span]
    return gradients[INPUT]
