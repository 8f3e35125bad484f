"""The graph while it grows.

The inputs and every activation's outputs are numbered in one sequence, the *columns*.
Any other quantity is an affine function of the columns, and becomes a layer only when an
activation or the network's output needs it. That is what fuses consecutive affine operators.
"""

from __future__ import annotations

from collections import Counter
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.layers import (
    Activation,
    Affine,
    Clip,
    Layer,
    Maximum,
    Nonlinear,
    Product,
    Rectifier,
    Smooth,
)
from pyomo_nn.network.nodes import INPUT, add_layer, new_graph
from pyomo_nn.network.trees.ensemble import Trees, total


def selection(columns: Indices, width: int) -> sparse.csr_array:
    """The matrix whose row i picks entry `columns[i]` from a vector of length `width`."""
    count = len(columns)
    return sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), shape=(count, width))


def selected_columns(function: Affine) -> Indices | None:
    """The columns that `function` copies, or None if it computes anything."""
    weight = function.weight
    copies = (np.diff(weight.indptr) == 1).all() and (weight.data == 1).all()
    return weight.indices if copies and not function.bias.any() else None


def _first_equal_rows(function: Affine) -> Indices:
    """For each entry, the first that is the same function."""
    weight, first = function.weight.sorted_indices(), dict[object, int]()
    spans = (slice(*ends) for ends in pairwise(weight.indptr.tolist()))
    keys = ((weight.indices[span].tobytes(), weight.data[span].tobytes()) for span in spans)
    return np.array(
        [first.setdefault(key, i) for i, key in enumerate(zip(keys, function.bias, strict=True))]
    )


class GraphBuilder:
    """Adds layers that read affine functions of the columns."""

    def __init__(self, input_size: int) -> None:
        self.graph = new_graph(input_size)
        self.width = input_size
        self._columns = {INPUT: range(input_size)}
        self.bins: set[int] = set()  # the columns that hold the number or the indicator of a bin
        self._counts: Counter[str] = Counter()

    def widen(self, weight: sparse.csr_array) -> sparse.csr_array:
        """`weight`, with zeros for the columns that were added after it was made."""
        shape = (weight.shape[0], self.width)
        return sparse.csr_array((weight.data, weight.indices, weight.indptr), shape=shape)

    def activate(self, kind: str, layer: Rectifier | Clip | Nonlinear, function: Affine) -> Indices:
        """Apply `layer` to `function`'s entries. Returns the columns of the result."""
        source = self._node_for(function)
        for name in self.graph.successors(source) if isinstance(layer, Smooth) else ():
            if vars(self.graph.nodes[name]["layer"]).get("curve") == vars(layer)["curve"]:
                return np.asarray(self._columns[name])
        return self._add_activation(kind, layer, source)

    def maximize(self, kind: str, windows: Indices, function: Affine) -> Indices:
        """Take the maximum of each window of `function`'s entries. Returns the new columns."""
        used, positions = np.unique(windows, return_inverse=True)
        function = Affine(function.weight[used], function.bias[used])
        windows = positions.reshape(windows.shape)
        if copied := self._copied_from(function):
            source, entries = copied
            return self._add_activation(kind, Maximum(entries[windows]), source)
        return self._add_activation(kind, Maximum(windows), self._add_affine(function))

    def multiply(self, left: Indices, right: Indices, function: Affine) -> Indices:
        """Multiply these pairs of `function`'s entries. Returns the columns of the products."""
        firsts = _first_equal_rows(function)  # so that a square is known for one
        pairs, places = np.unique(
            np.sort([firsts[left], firsts[right]], axis=0), axis=1, return_inverse=True
        )
        used, factors = np.unique(pairs, return_inverse=True)
        source = self._node_for(Affine(function.weight[used], function.bias[used]))
        left, right = factors.reshape(2, -1)
        layer = Product(left, right, len(used))
        return self._add_activation("product", layer, source)[places.ravel()]

    def decide(self, trees: Trees, function: Affine) -> Indices:
        """Apply `trees` to `function`'s entries. Returns the new columns."""
        trees = self._between_bins(trees, function)
        if copied := self._copied_from(function):
            source, entries = copied
            trees = trees.reading(entries, len(self._columns[source]))
        else:
            source = self._add_affine(function)
        last = next(reversed(self._columns))
        node = self.graph.nodes[last]
        if not isinstance(node["layer"], Trees) or node["sources"] != (source,):
            return self._add_activation("trees", trees, source)
        # As one layer, the two ensembles share their choice of intervals.
        first = node["layer"].size
        node["layer"] = total([node["layer"], trees.writing(first, first + trees.size)])
        self.width += trees.size
        self._columns[last] = range(self._columns[last].start, self.width)
        return np.arange(self.width - trees.size, self.width)

    def finish(self, outputs: Affine) -> nx.DiGraph:
        """The graph that computes `outputs`, less the layers that they do not depend on."""
        last = self._node_for(outputs)
        if last == INPUT:
            last = self._add_affine(outputs)
        needed = nx.ancestors(self.graph, last) | {last}
        self.graph.remove_nodes_from([name for name in self.graph if name not in needed])
        return self.graph

    def _between_bins(self, trees: Trees, function: Affine) -> Trees:
        """The same trees, with each cut on a bin halfway between two whole numbers.

        Any other output of trees may lie right on a threshold, where no solver can tell the side.
        """
        decided = np.zeros(self.width)
        for name, node in self.graph.nodes.items():
            if isinstance(node["layer"], Trees):
                for later in nx.descendants(self.graph, name) | {name}:
                    decided[self._columns.get(later, [])] = 1
        features = np.flatnonzero(abs(function.weight) @ decided)
        if not len(features):
            return trees
        columns = selected_columns(Affine(function.weight[features], function.bias[features]))
        if columns is None or not self.bins.issuperset(columns.tolist()):
            raise ValueError("trees that split on the outputs of other trees are not supported")
        on_bins = np.isin(trees.feature[trees.owners], features)
        return trees.with_cuts(np.where(on_bins, np.floor(trees.cuts) + 0.5, trees.cuts))

    def _node_for(self, function: Affine) -> str:
        """A node that holds exactly `function`: an existing one if possible."""
        if copied := self._copied_from(function):
            source, entries = copied
            if np.array_equal(entries, np.arange(len(self._columns[source]))):
                return source
        return self._add_affine(function)

    def _copied_from(self, function: Affine) -> tuple[str, Indices] | None:
        """The node and its entries, if `function` only copies entries of a single node."""
        columns = selected_columns(function)
        if columns is None or len(sources := self._sources(function.weight)) != 1:
            return None
        return sources[0], columns.astype(np.intp) - self._columns[sources[0]].start

    def _sources(self, weight: sparse.csr_array) -> list[str]:
        read = np.zeros(self.width, dtype=bool)
        read[weight.indices] = True
        return [name for name, span in self._columns.items() if read[span.start : span.stop].any()]

    def _add_affine(self, function: Affine) -> str:
        # A constant reads nothing, but must still hang from the input.
        sources = self._sources(function.weight) or [INPUT]
        columns = np.concatenate([np.asarray(self._columns[source]) for source in sources])
        weight = self.widen(function.weight)[:, columns]
        weight.sum_duplicates()
        bias: Floats = function.bias + 0.0  # a copy, with -0.0 made 0.0
        layer = Affine(weight, bias)
        return self._twin(layer, sources) or self._add("affine", layer, *sources)

    def _twin(self, layer: Affine, sources: list[str]) -> str | None:
        """An equal affine layer, as when two activations read the same tensor."""
        for name in self.graph.successors(sources[0]):
            other = self.graph.nodes[name]["layer"]
            if (
                isinstance(other, Affine)
                and list(self.graph.nodes[name]["sources"]) == sources
                and np.array_equal(other.bias, layer.bias)
                and not (other.weight != layer.weight).nnz
            ):
                return name
        return None

    def _add_activation(self, kind: str, layer: Activation | Nonlinear, source: str) -> Indices:
        name = self._add(kind, layer, source)
        self._columns[name] = range(self.width, self.width + layer.size)
        self.width += layer.size
        return np.arange(self.width - layer.size, self.width)

    def _add(self, kind: str, layer: Layer, *sources: str) -> str:
        self._counts[kind] += 1
        return add_layer(self.graph, f"{kind}{self._counts[kind]}", layer, *sources)
