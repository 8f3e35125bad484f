"""The network's inputs, where a categorical one turns into an indicator for each category.

Which inputs are categorical shows only when an encoder is reached. So a model that has
encoders is run twice: once to find them, and once with the indicators in place.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine, Nonlinear
from pyomo_nn.network.names import Names
from pyomo_nn.network.nodes import INPUT
from pyomo_nn.network.tracing.builder import GraphBuilder, selected_columns
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.limits import check_size
from pyomo_nn.network.tracing.tensor import Tensor, Value, finish, from_columns

# For each encoded feature, in the order met: its flat position and its categories.
Encodings = list[tuple[int, list[Any]]]


class Inputs:
    """The tensors that a model is run on, and what its steps report about how they read them."""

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
        self.categories = {i: _as_array(names) for i, names in categories.items()}
        self.pandas_categories: set[int] = set()  # the features that must have that type
        self.dropped: set[int] = set()  # the inputs that some step leaves out
        self.float32_steps = 0  # how often a value may be rounded to float32
        self._known = known
        self._starts: list[int] = starts.tolist()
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

    def indicators(self, feature: Value, categories: Sequence[Any], typed: bool = False) -> Tensor:
        """The indicators of `feature`, a single entry that must be one of the inputs."""
        names = list(categories)
        if self._known:
            position = self._known[len(self.met)][0]
            self.met.append((position, names))
            self.pandas_categories.update([position] * typed)
            return from_columns(self._builder, self.groups[position], (len(names),))
        columns = selected_columns(feature._function) if isinstance(feature, Tensor) else None
        if columns is None or columns[0] >= self._features:
            raise ValueError("a categorical encoder must read the model's inputs directly")
        position = int(columns[0])
        if dict(self.met).get(position, names) != names:
            raise ValueError(f"input {position} is encoded twice, with different categories")
        self.met.append((position, names))
        return from_columns(self._builder, columns.repeat(len(names)), (len(names),))

    def note_precision(self, step: Any) -> None:
        """A step may compute in float32, or lose as many digits in a sum over support vectors."""
        fields = getattr(step, "__dict__", {}).values()
        numbers = (v[0] if isinstance(v, list) and v else v for v in fields)
        single = any(isinstance(each, np.ndarray) and each.dtype == np.float32 for each in numbers)
        if single or hasattr(step, "init_") or hasattr(step, "support_vectors_"):
            self.float32_steps = max(self.float32_steps, 1)

    def columns(self, samples: Floats) -> list[NDArray[Any]]:
        """Each feature's values in these rows, with the categories in place of their indicators."""
        return [
            self.categories[i][samples[:, self.groups[i]].argmax(axis=1)]
            if i in self.groups
            else samples[:, start]
            for i, start in enumerate(self._starts[:-1])
        ]

    def names(self, named: Mapping[str, int]) -> Names:
        """Where the names and the categories lie. `named` has each name's number of features."""
        columns, single, feature = {}, {}, 0
        for name, count in named.items():
            columns[name] = range(self._starts[feature], self._starts[feature + count])
            if count == 1:
                single[feature] = name
            feature += count
        categories: dict[str | int, dict[Hashable, int]] = {}
        for feature, values in sorted(dict(self._known).items()):
            plain = [value.item() if isinstance(value, np.generic) else value for value in values]
            places = self.groups[feature].tolist()
            categories[single.get(feature, feature)] = dict(zip(plain, places, strict=True))
        return Names(columns, categories)


def named_inputs(names: Iterable[str], shapes: Sequence[Shape]) -> dict[str, int]:
    """The size of each of several inputs. The name of an only input tells nothing apart."""
    sizes = dict(zip(names, map(math.prod, shapes), strict=False))
    return sizes if len(sizes) == len(shapes) > 1 else {}


def trace(
    shapes: Sequence[Shape], run: Callable[[Inputs], Sequence[Value]], named: Mapping[str, int]
) -> Network:
    """The network that `run` computes from inputs of the given shapes.

    `named` has the inputs' names, if any, in order, and how many features each stands for.
    """
    # Weights that are not finite get one clear error from `Network`, not a warning per step.
    with np.errstate(all="ignore"):
        inputs = Inputs(shapes, known=[])
        outputs = run(inputs)
        if inputs.met:
            inputs = Inputs(shapes, known=inputs.met)
            outputs = run(inputs)
        network = Network(finish(outputs))
    if inputs.groups:
        network.graph.graph["one_hot"] = [group.tolist() for group in inputs.groups.values()]
    ignored = frozenset(inputs.dropped - _read_by(network) if inputs.dropped else ())
    if named or inputs.groups or ignored:
        network.graph.graph["names"] = replace(inputs.names(named), ignored=ignored)
    return network


def _read_by(network: Network) -> set[int]:
    """The inputs that some layer reads, and those that stand for a category."""
    read = {i for group in network.graph.graph.get("one_hot", ()) for i in group}
    for _, layer, sources in network._steps():
        if sources[0] != INPUT:
            continue
        if isinstance(layer, Affine):
            read.update(layer.weight.indices.tolist())
        elif isinstance(layer, Nonlinear):
            read.update(np.flatnonzero(layer.reads(np.ones(layer.size, dtype=bool))).tolist())
        else:
            read.update(range(network.input_size))
    return read


def _as_array(categories: list[Any]) -> NDArray[Any]:
    """Of the type that they were fitted on, which an encoder may insist on."""
    is_typed = all(
        isinstance(each, np.generic) and not isinstance(each, str) for each in categories
    )
    return np.array(categories, dtype=None if is_typed else object)
