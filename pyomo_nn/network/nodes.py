"""The nodes of a network's graph. Each has a `layer` and the names of its `sources`."""

from __future__ import annotations

import networkx as nx

from pyomo_nn.network.layers import Input, Layer

INPUT = "input"


def new_graph(input_size: int) -> nx.DiGraph:
    """A graph that holds only the inputs."""
    graph = nx.DiGraph()
    graph.add_node(INPUT, layer=Input(input_size), sources=())
    return graph


def add_layer(graph: nx.DiGraph, name: str, layer: Layer, *sources: str) -> str:
    """Add a node that reads `sources`, laid end to end. An activation has one source."""
    graph.add_node(name, layer=layer, sources=sources)
    graph.add_edges_from((source, name) for source in sources)
    return name
