"""scikit-learn's transformers that make new features: bins, monomials and unit vectors."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.readers.features import Features, is_sparse, joined
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.polynomials import monomials
from pyomo_nn.network.tracing.smooth import power
from pyomo_nn.network.tracing.tensor import Tensor, Value
from pyomo_nn.network.trees.ensemble import LEAF


def binarizer(step: Any, x: Value, inputs: Inputs) -> Value:
    cuts = [np.array([step.threshold], dtype=float)] * x.size
    return Features(_binned(x, cuts, one_hot=False, strict=False), is_sparse(x))


def discretizer(step: Any, x: Value, inputs: Inputs) -> Value:
    """An edge belongs to the bin above it."""
    single = step.dtype == np.float32
    inputs.float32_steps = max(inputs.float32_steps, single)
    cuts = [trees.below(edges[1:-1], single) for edges in step.bin_edges_]
    y = _binned(x, cuts, one_hot=step.encode != "ordinal", strict=True)
    return Features(y, step.encode == "onehot")


def _binned(x: Value, cuts: Sequence[Floats], one_hot: bool, strict: bool) -> Value:
    """A tree for each feature, whose node 2k splits at cut k, and has bin k as its first child."""
    widths = [len(own) + 1 if one_hot else 1 for own in cuts]
    parts = []
    for j, own in enumerate(cuts):
        nodes = np.arange(2 * len(own) + 1)
        feature = np.where((nodes % 2 == 0) & (nodes < nodes[-1]), j, LEAF)
        values = np.eye(len(own) + 1)[nodes // 2] if one_hot else nodes // 2
        cut, children = np.append(own.repeat(2), 0), nodes[:, None] + [1, 2]
        tree = trees.tree(x.size, feature, cut, children, values, strict=strict)
        parts.append(tree.writing(sum(widths[:j]), sum(widths)))
    y = trees.add_up(parts, x)
    assert isinstance(y, Tensor)
    y._builder.bins.update(y._weight.indices.tolist())
    return y


def polynomial(step: Any, x: Value, inputs: Inputs) -> Value:
    """The terms of degree one stay the features that they were, for the sake of later trees."""
    powers = step.powers_
    places = np.where(
        powers.sum(axis=1) == 1, powers.argmax(axis=1), x.size + np.arange(len(powers))
    )
    return joined([x, monomials(x, powers)])[places]


def normalizer(step: Any, x: Value, inputs: Inputs) -> Value:
    if step.norm == "l2":
        return Features(x * power((x**2).sum(), -0.5), is_sparse(x))
    sizes = rectify(x, -1.0)
    return Features(x * power(sizes.sum() if step.norm == "l1" else sizes.max(), -1), is_sparse(x))
