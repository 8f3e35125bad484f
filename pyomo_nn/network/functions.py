"""The maximum and the ReLU of linear expressions, for models that have no network."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_nn.network.arguments import flatten
from pyomo_nn.network.block import NetworkBlock
from pyomo_nn.network.graph import INPUT, Network, add_layer, new_graph
from pyomo_nn.network.layers import Activation, Maximum, Rectifier


def maximum(*expressions: Any) -> NetworkBlock:
    """A block whose `outputs[0]` is the largest of these linear expressions.

    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(bounds=(0, 4))
    >>> m.tariff = maximum(1, m.x, 3 * m.x - 6)
    >>> len(m.tariff.maximum.largest)
    3
    """
    items = flatten(expressions, in_order=False)
    return _one_layer("maximum", Maximum(np.arange(len(items))[None, :]), items)


def relu(*expressions: Any) -> NetworkBlock:
    """A block whose `outputs[i]` is max(0, expression i), for linear expressions."""
    items = flatten(expressions)
    return _one_layer("relu", Rectifier(np.zeros(len(items))), items)


def _one_layer(name: str, layer: Activation, items: list[Any]) -> NetworkBlock:
    if not items:
        raise ValueError(f"{name} needs at least one expression")
    graph = new_graph(len(items))
    add_layer(graph, name, layer, INPUT)
    return NetworkBlock(Network(graph), items, bounds="linear")
