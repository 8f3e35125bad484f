"""The network's inputs, where a categorical one turns into an indicator for each category.

Which inputs are categorical shows only when an encoder is reached. So a model that has
encoders is run twice: once to find them, and once with the indicators in place.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers.builder import GraphBuilder, selected_columns
from pyomo_nn.network.readers.indexing import Shape
from pyomo_nn.network.readers.limits import check_size
from pyomo_nn.network.readers.tensor import Tensor, Value, finish, from_columns

# For each encoded feature, in the order met: its flat position and its categories.
Encodings = list[tuple[int, list[Any]]]


class Inputs:
    """The tensors that a model is run on."""

    def __init__(self, shapes: Sequence[Shape], known: Encodings) -> None:
        sizes = [check_size(shape, "an input") for shape in shapes]
        if not sum(sizes):
            raise ValueError("the network has no inputs")
        categories = dict(known)
        widths = np.ones(check_size([sum(sizes)], "the input"), dtype=np.intp)
        widths[list(categories)] = [len(names) for names in categories.values()]
        starts = np.concatenate([[0], np.cumsum(widths)])

        self.met: Encodings = []
        self.groups = {i: np.arange(starts[i], starts[i + 1]) for i in sorted(categories)}
        self._known = known
        self._features = len(widths)
        self._builder = GraphBuilder(int(starts[-1]))

        # A categorical feature may be used as a number too: the sum of category · indicator.
        factors = np.ones(starts[-1])
        for feature, names in categories.items():
            factors[self.groups[feature]] = [x if isinstance(x, Real) else np.nan for x in names]
        weight = sparse.csr_array((factors, np.arange(starts[-1]), starts))
        flat = Tensor(self._builder, weight, np.zeros(len(widths)), widths.shape)
        self.tensors = [
            flat[end - size : end].reshape(shape)
            for shape, size, end in zip(shapes, sizes, np.cumsum(sizes), strict=True)
        ]

    def indicators(self, feature: Value, categories: Sequence[Any]) -> Tensor:
        """The indicators of `feature`, a single entry that must be one of the inputs."""
        names = list(categories)
        if self._known:
            position = self._known[len(self.met)][0]
            self.met.append((position, names))
            return from_columns(self._builder, self.groups[position], (len(names),))
        columns = selected_columns(feature._function) if isinstance(feature, Tensor) else None
        if columns is None or columns[0] >= self._features:
            raise ValueError("a categorical encoder must read the model's inputs directly")
        position = int(columns[0])
        if dict(self.met).get(position, names) != names:
            raise ValueError(f"input {position} is encoded twice, with different categories")
        self.met.append((position, names))
        return from_columns(self._builder, columns.repeat(len(names)), (len(names),))


def trace(shapes: Sequence[Shape], run: Callable[[Inputs], Sequence[Value]]) -> Network:
    """The network that `run` computes from inputs of the given shapes."""
    # Weights that are not finite get one clear error from `Network`, not a warning per step.
    with np.errstate(all="ignore"):
        inputs = Inputs(shapes, known=[])
        outputs = run(inputs)
        if inputs.met:
            inputs = Inputs(shapes, known=inputs.met)
            outputs = run(inputs)
        network = finish(outputs)
    if inputs.groups:
        network.graph.graph["one_hot"] = [group.tolist() for group in inputs.groups.values()]
    return network
