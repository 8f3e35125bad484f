"""A network with one more affine layer at either end."""

from __future__ import annotations

from pyomo_nn.network.graph import INPUT, Network, add_layer, new_graph
from pyomo_nn.network.layers import Affine


def prepend(layer: Affine, net: Network) -> Network:
    """v ↦ net(layer(v))."""
    graph = new_graph(layer.weight.shape[1])
    first = add_layer(graph, _unused_name("features", net), layer, INPUT)
    for name, step, sources in net._steps():
        add_layer(graph, name, step, *(first if source == INPUT else source for source in sources))
    return Network(graph)


def append(net: Network, layer: Affine) -> Network:
    """x ↦ layer(net(x), x)."""
    graph = net.graph.copy()
    add_layer(graph, _unused_name("combination", net), layer, net._output, INPUT)
    return Network(graph)


def _unused_name(name: str, net: Network) -> str:
    while name in net.graph:
        name += "_"
    return name
