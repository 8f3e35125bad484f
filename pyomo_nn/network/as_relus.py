"""A network of any layers, restated with plain ReLUs alone.

    rectifier(x) = slope · x + (1 − slope) · relu(x)
    clip(x)      = floor + relu(x − floor) − relu(x − ceiling)
    max(a, b)    = a + relu(b − a)

The result is dense, so ask `count_relus` first if the network may be large.
"""

from __future__ import annotations

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine, Clip, Maximum, Rectifier
from pyomo_nn.programs.lp import EPSILON


def as_relus(net: Network) -> ReluNetwork:
    """The same function, up to `conversion_error`.

    >>> relus = as_relus(Network.from_layers([([[1, 1]], [0], "hard_tanh")]))
    >>> relus.size, relus(np.array([[2.0, 3.0]]))
    (2, array([[1.]]))
    """
    build = Builder(net.input_size, count_relus(net))
    values = {INPUT: build.inputs}
    for name, layer, sources in net._relu_steps("as_relus"):
        x = np.vstack([values[source] for source in sources])
        if isinstance(layer, Affine):
            values[name] = layer.weight @ x + np.outer(layer.bias, build.one)
        elif isinstance(layer, Rectifier):
            slope = layer.slope[:, None]
            values[name] = slope * x + (1 - slope) * build.relu(x)
        elif isinstance(layer, Clip):
            floor, ceiling = np.outer(layer.floor, build.one), np.outer(layer.ceiling, build.one)
            values[name] = floor + build.relu(x - floor) - build.relu(x - ceiling)
        else:
            values[name] = np.array([build.maximum(x[np.unique(w)]) for w in layer.windows])
    return build.network(values[net._output])


def count_relus(net: Network) -> int:
    """The most neurons that `as_relus` makes."""
    count = 0
    for _, layer, _ in net._relu_steps("as_relus"):
        if isinstance(layer, Maximum):
            count += layer.windows.size - layer.size
        elif not isinstance(layer, Affine):
            count += layer.size * (2 if isinstance(layer, Clip) else 1)
    return count


def conversion_error(net: Network, reach: Floats) -> Floats:
    """How far each output of `as_relus` may be from the forward pass, for |x| ≤ `reach`.

    Terms can cancel as layers are multiplied together, and the result no longer shows how large
    they were. So this adds up their sizes in the original, and counts the roundings on the way.
    """
    sizes, roundings = {INPUT: reach}, 0
    for name, layer, sources in net._relu_steps("as_relus"):
        x = np.hstack([sizes[source] for source in sources])
        if isinstance(layer, Affine):
            sizes[name] = abs(layer.weight) @ x + abs(layer.bias)
            roundings += int(np.diff(layer.weight.indptr).max(initial=0))
        elif isinstance(layer, Rectifier):
            sizes[name] = (abs(layer.slope) + abs(1 - layer.slope)) * x
        elif isinstance(layer, Clip):
            sizes[name] = 2 * (x + abs(layer.floor) + abs(layer.ceiling))
        else:
            pairings = (layer.windows.shape[1] - 1).bit_length()
            sizes[name] = 3.0**pairings * x[layer.windows].max(axis=1)
            roundings += 2 * pairings
        roundings += 4
    return roundings * EPSILON * sizes[net._output]
