"""What the readers of trees share: every kind of split as cuts, and the ensemble as a tensor."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.network.readers.features import Features, joined
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.smooth import ratio
from pyomo_nn.network.tracing.tensor import Tensor, Value, concatenate, from_columns
from pyomo_nn.network.trees.ensemble import LEAF, Trees, total


def at_most(threshold: ArrayLike, single: bool) -> Floats:
    """The largest x that is ≤ `threshold`, once it is rounded to float32 if `single`.

    >>> cut = at_most(0.1, single=True)
    >>> bool(float(np.float32(cut)) <= 0.1 < float(np.float32(np.nextafter(cut, 1))))
    True
    """
    limit = np.asarray(threshold, dtype=float)
    if not single:
        return limit
    near, endless = limit.astype(np.float32), np.float32(np.inf)
    last = np.where(near > limit, np.nextafter(near, -endless), near)
    halfway = (last.astype(float) + np.nextafter(last, endless)) / 2
    return np.where(halfway.astype(np.float32) > last, np.nextafter(halfway, -np.inf), halfway)


def below(threshold: ArrayLike, single: bool) -> Floats:
    """As `at_most`, for x < `threshold`."""
    return at_most(np.nextafter(np.asarray(threshold, dtype=float), -np.inf), single)


def around(members: ArrayLike, single: bool) -> Floats:
    """The cuts of a split that sends just these values to its second child."""
    values = np.unique(members)
    return np.setxor1d(below(values, single), at_most(values, single))


def around_codes(codes: ArrayLike, single: bool) -> Floats:
    """As `around`, for a framework that first rounds x down to an integer."""
    values = np.unique(codes)
    return np.setxor1d(below(values, single), below(values + 1, single))


def with_exception(cuts: Floats, start: float, end: float, child: int) -> Floats:
    """The same split, except that start < x ≤ end goes to this child."""
    before, after = cuts[cuts < start], cuts[cuts > end]
    entering = [start] * (len(before) % 2 != child)
    leaving = [end] * ((len(cuts) - len(after)) % 2 != child)
    return np.concatenate([before, entering, leaving, after])


def tree(
    features: int,
    feature: ArrayLike,
    cut: ArrayLike,
    children: ArrayLike,
    values: ArrayLike,
    other_cuts: Mapping[int, Floats] | None = None,
    strict: Mask | bool = False,
) -> Trees:
    """A tree with its root at node 0, from a row for each node. A leaf has a negative feature.

    A node has the one `cut`, unless it is among `other_cuts`. `strict` is as in `Trees`.
    """
    read = np.maximum(np.array(feature, dtype=np.intp), LEAF)
    split, links = read != LEAF, np.array(children, dtype=np.intp).reshape(-1, 2)
    targets = np.append(links[split], 0)
    if targets.min() < 0 or targets.max() >= len(read) or np.bincount(targets).max() > 1:
        raise ValueError("the nodes do not form a tree")
    if read.max() >= features:
        raise ValueError(f"a tree reads feature {read.max()}, but there are only {features}")

    others, plain = other_cuts or {}, split.copy()
    plain[list(others)] = False
    owners = np.concatenate([np.flatnonzero(plain), *([n] * len(c) for n, c in others.items())])
    cuts = np.concatenate([np.asarray(cut, dtype=float)[plain], *others.values()])
    order = owners.argsort(kind="stable")
    result = Trees(
        np.zeros(1, dtype=np.intp),
        read,
        owners[order].searchsorted(np.arange(len(read) + 1)),
        cuts[order],
        links,
        sparse.csr_array(np.where(split[:, None], 0.0, np.reshape(values, (len(read), -1)))),
        sparse.csr_array((len(read), features)),
        np.zeros(len(read), dtype=np.intp),
        strict=strict,
    )
    # An infinite threshold only sets missing values apart, and an input is never missing.
    return result.with_cuts(result.cuts) if np.isinf(cuts).any() else result


def add_up(parts: Sequence[Trees], x: Value, rounding: float = 0.0) -> Value:
    """The sum of these trees at the feature vector `x`."""
    if not parts:
        raise ValueError("the model has no trees")
    layer = replace(total(parts), rounding=rounding)
    if not isinstance(x, Tensor):
        return layer.forward(np.asarray(x, dtype=float)[None])[0]
    if isinstance(x, Features):
        layer, x = _before_scalers(layer, x)
    return from_columns(x._builder, x._builder.decide(layer, x._function), (layer.size,))


def coded(x: Value, categories: Mapping[int, Iterable[Any]], inputs: Inputs, typed: bool) -> Value:
    """`x`, with the number of its category in place of each categorical feature.

    If `typed`, the framework wants those as pandas categories.
    """
    if not categories:
        return x
    parts, order = [x], np.arange(x.size)
    for j, names in categories.items():
        indicators = inputs.indicators(x[j], list(names), typed)
        order[j] = x.size + len(parts) - 1
        parts.append(indicators @ np.arange(indicators.size, dtype=float)[:, None])
    return joined(parts)[order]


def check_fields(stored: Iterable[str], known: str, where: str) -> None:
    """A field that a later version has added may change the prediction."""
    if unknown := set(stored).difference(known.split()):
        raise ValueError(f"{where} has the field {min(unknown)!r}, which is not supported")


def _before_scalers(layer: Trees, x: Features) -> tuple[Trees, Tensor]:
    """Splits read the unscaled features. Linear leaves go on reading the scaled ones."""
    layer = layer.with_cuts(x.unscale(layer.feature[layer.owners], layer.cuts))
    unscaled = x.unscaled
    if layer.slopes.nnz and ratio(x, unscaled) != 1:
        behind = layer.reading(np.arange(x.size) + x.size, 2 * x.size)
        layer, unscaled = replace(behind, feature=layer.feature), concatenate([unscaled, x], axis=0)
    assert isinstance(unscaled, Tensor)
    return layer, unscaled
