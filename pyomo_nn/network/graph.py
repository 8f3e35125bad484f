"""A network as a directed acyclic graph of layers."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import partial
from itertools import accumulate

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.layers import (
    Activation,
    Affine,
    Clip,
    Layer,
    Maximum,
    Nonlinear,
    Rectifier,
    Smooth,
    Step,
)
from pyomo_nn.network.names import Names, labels_of
from pyomo_nn.network.nodes import INPUT, add_layer, new_graph
from pyomo_nn.network.tracing import smooth
from pyomo_nn.network.tracing.builder import GraphBuilder
from pyomo_nn.network.tracing.tensor import finish, from_columns

_SMOOTH = ("tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "gelu_tanh", "exp")
_ACTIVATIONS: dict[str, Callable[[int], Activation | Smooth]] = {
    "relu": lambda size: Rectifier(np.zeros(size)),
    "leaky_relu": lambda size: Rectifier(np.full(size, 0.01)),
    "abs": lambda size: Rectifier(np.full(size, -1.0)),
    "relu6": lambda size: Clip(np.zeros(size), np.full(size, 6.0)),
    "hard_tanh": lambda size: Clip(np.full(size, -1.0), np.ones(size)),
    **{name: partial(Smooth, Curve(name)) for name in _SMOOTH},
}
_OF_ALL_NEURONS = ("softmax", "log_softmax")


class Network:
    """A trained model: a network, an ensemble of trees, or a mix of them.

    Each node of `graph` has a `layer` and the names of its `sources`. The first node is
    "input", and the one node that feeds no other is the output.

    >>> net = Network.from_layers([([[1, 1]], [-1.5], "relu")])
    >>> net([1, 1])
    array([0.5])
    """

    def __init__(self, graph: nx.DiGraph) -> None:
        ends = [name for name, degree in graph.out_degree if degree == 0]
        if INPUT not in graph or len(ends) != 1 or not nx.is_directed_acyclic_graph(graph):
            raise ValueError("a network's graph must be acyclic, from 'input' to one output node")
        self.graph = graph
        self._order: list[str] = list(nx.topological_sort(graph))
        for name, layer, sources in self._steps():
            _check_layer(name, layer, sum(self._layer(source).size for source in sources))

    @classmethod
    def from_layers(
        cls, layers: Iterable[tuple[ArrayLike, ArrayLike | None, str | None]]
    ) -> Network:
        """A chain of `(W, b, activation)`, with `W` outputs × inputs, dense or sparse.

        `b` is None for a layer without biases.
        The activation is "relu", "leaky_relu" (slope 0.01), "abs", "relu6", "hard_tanh",
        "tanh", "sigmoid", "softplus", "elu", "silu", "gelu", "gelu_tanh", "exp", "softmax",
        "log_softmax" or None.
        """
        graph, last = None, INPUT
        for number, parts in enumerate(layers, start=1):
            if len(parts) != 3:
                raise ValueError(f"layer {number} must have three parts: (W, b, activation)")
            weight, bias, activation = parts
            if np.ndim(weight) != 2:
                raise ValueError(f"layer {number}: W must be a matrix, outputs × inputs")
            matrix = sparse.csr_array(weight, dtype=float, copy=True)
            matrix.eliminate_zeros()
            if graph is None:
                graph = new_graph(matrix.shape[1])
            biases = np.zeros(matrix.shape[0]) if bias is None else np.array(bias, dtype=float)
            affine = Affine(matrix, biases.ravel())
            last = add_layer(graph, f"affine{number}", affine, last)
            if activation is None:
                continue
            if activation in _OF_ALL_NEURONS:
                last = _add_softmax(graph, activation, number, last)
                continue
            if activation not in _ACTIVATIONS:
                raise ValueError(
                    f"layer {number}: unknown activation {activation!r}; "
                    f"use None or one of {', '.join([*_ACTIVATIONS, *_OF_ALL_NEURONS])}"
                )
            layer = _ACTIVATIONS[activation](affine.size)
            last = add_layer(graph, f"{activation}{number}", layer, last)
        if graph is None:
            raise ValueError("a network needs at least one layer")
        return cls(graph)

    @property
    def input_size(self) -> int:
        """How many numbers one sample has."""
        return self._layer(INPUT).size

    @property
    def output_size(self) -> int:
        """How many numbers the network gives for one sample."""
        return self._layer(self._output).size

    @property
    def input_names(self) -> list[str] | None:
        """The columns that the model was fitted on, or its several inputs, if they have names."""
        return list(self._names.columns) or None

    @property
    def output_names(self) -> list[Hashable] | None:
        """The model's classes, or its outputs, if they have names."""
        return list(self.graph.graph.get("output_names", ())) or None

    @property
    def categories(self) -> dict[str | int, list[Hashable]]:
        """For each categorical column, by name or else by number, what its 0/1 inputs stand for."""
        return {column: list(group) for column, group in self._names.categories.items()}

    def __call__(self, x: ArrayLike | Mapping[Hashable, ArrayLike]) -> Floats:
        """The forward pass in float64, of a flat vector or of a matrix with a sample per row.

        A dict, Series or data frame with a label for each input is matched by name.
        A categorical column may hold the categories themselves.
        """
        x = self._names.encode(x, self.input_size)
        if isinstance(x, Mapping):
            inputs = np.array(list(x.values()), dtype=float).T
        else:
            inputs = np.asarray(x, dtype=float)
        labels = labels_of(x)
        if labels is not None and len(labels) == self.input_size:
            inputs = inputs[..., self._names.order(labels, [1] * len(labels)) or slice(None)]
        if inputs.ndim == 2 and inputs.shape[1] == self.input_size:
            return self._values(inputs)[self._output]
        if inputs.size != self.input_size:
            raise ValueError(f"the network takes {self.input_size} inputs, not {inputs.size}")
        return self._values(inputs.reshape(1, -1))[self._output][0]

    def __repr__(self) -> str:
        layers = " ".join(f"{name}({self._layer(name).size})" for name in self._order)
        return f"<Network {layers}>"

    @property
    def _names(self) -> Names:
        return self.graph.graph.get("names", Names())

    @property
    def _output(self) -> str:
        return self._order[-1]

    def _layer(self, name: str) -> Layer:
        return self.graph.nodes[name]["layer"]

    def _steps(self) -> Iterator[tuple[str, Step, tuple[str, ...]]]:
        """Every layer after the input, sources first."""
        for name in self._order:
            if name != INPUT:
                yield name, self.graph.nodes[name]["layer"], self.graph.nodes[name]["sources"]

    def _relu_steps(self, purpose: str) -> list[tuple[str, Affine | Activation, tuple[str, ...]]]:
        """`_steps`, for a `purpose` that cannot do with a `Nonlinear` layer."""
        steps = []
        for name, layer, sources in self._steps():
            if isinstance(layer, Nonlinear):
                raise ValueError(
                    f"{purpose} takes only networks of piecewise-linear neurons, not "
                    f"{layer.description} (layer {name})"
                )
            steps.append((name, layer, sources))
        return steps

    def _spans(self, sources: tuple[str, ...]) -> list[tuple[str, slice]]:
        """Where each source lies in what a layer reads."""
        ends = [0, *accumulate(self._layer(source).size for source in sources)]
        return [(source, slice(ends[k], ends[k + 1])) for k, source in enumerate(sources)]

    def _values(self, samples: Floats, until: str | None = None) -> dict[str, Floats]:
        """What each node holds, up to the node `until`, for a matrix with a sample per row."""
        values = {INPUT: samples}
        for name, layer, sources in self._steps():
            if until in values:
                break
            values[name] = layer.forward(np.hstack([values[source] for source in sources]))
        return values


def _add_softmax(graph: nx.DiGraph, kind: str, number: int, source: str) -> str:
    """It takes several layers, which are traced on their own and then joined on."""
    size = graph.nodes[source]["layer"].size
    x = from_columns(GraphBuilder(size), np.arange(size), (size,))
    part = Network(finish([getattr(smooth, kind)(x)]))
    names = {name: f"{kind}{number}_{name}" for name in part.graph} | {INPUT: source}
    for name, layer, sources in part._steps():
        add_layer(graph, names[name], layer, *map(names.__getitem__, sources))
    return names[part._output]


def _check_layer(name: str, layer: Step, inputs: int) -> None:
    for array in vars(layer).values():
        if isinstance(array, Curve):
            array = np.array(array.alpha)
        elif isinstance(array, str) or callable(array):
            continue
        if not np.isfinite(array.data if sparse.issparse(array) else array).all():
            raise ValueError(f"layer {name} has NaN or infinite weights; check the training run")
    if isinstance(layer, Affine) and len(layer.bias) != layer.size:
        raise ValueError(f"layer {name} has {layer.size} outputs but {len(layer.bias)} biases")
    if isinstance(layer, Maximum):
        expected = max(inputs, int(layer.windows.max()) + 1)
    elif isinstance(layer, Nonlinear):
        expected = layer.input_size
    else:
        expected = layer.weight.shape[1] if isinstance(layer, Affine) else layer.size
    if expected != inputs:
        raise ValueError(f"layer {name} takes {expected} inputs, but its sources give {inputs}")
