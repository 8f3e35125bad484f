"""A block that keeps a surrogate's inputs where its data are."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, Constraint, Var, quicksum
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct, Disjunction
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.graph import Network
from pyomo_nn.network.hulls import clustered, principal_axes, spanning
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.magnitudes import magnitude
from pyomo_nn.network.names import Names, labels_of
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.tables import indexed_by_rows, read_samples
from pyomo_nn.network.units import Units

_GIVE = 1e-4  # of each range, so that no slab binds beside the hull


def validity_domain(
    data: Any, inputs: Any, *, clusters: int | Sequence[Hashable] = 1, enlarge: float = 0.0
) -> Block:
    """A block that keeps `inputs` in the convex hull of `data`, or in that of one of its clusters.

        inputs = Σ weight[i] · data[i],   weight ≥ 0,   Σ weight[i] = 1 over one cluster

    `data` is an array or a data frame with a sample in each row. A column of words, or of pandas's
    categories, takes a binary variable for each category. `inputs` are as for `NetworkBlock`, and
    need no bounds. For a table of them, each row gets its own block, `rows[row]`.

    `clusters` is their number, for k-means, or each sample's label. With more than one, the block
    has a Disjunct `cluster[k]` for each, and needs a transformation. `enlarge` lets each numeric
    input leave the hull by this share of its column's range.

    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var(range(2))
    >>> m.seen = validity_domain([[0, 0], [1, 0], [0, 1], [0.2, 0.2]], inputs=m.x)
    >>> list(m.seen.weight)
    [0, 1, 2]
    """
    if not isinstance(enlarge, Real) or not 0 <= enlarge < np.inf:
        raise ValueError(f"enlarge must be a share of each range, such as 0.05, not {enlarge!r}")
    numbers, names = _as_numbers(data)
    like = Network.from_layers([(sparse.eye_array(numbers.shape[1]), None, None)])
    like.graph.graph["names"] = names
    try:
        rows = read_samples(inputs, like).rows
    except ValueError as error:
        raise ValueError(str(error).replace("the network", "the domain")) from None
    width = np.ptp(numbers, axis=0)
    units = Units(numbers.min(axis=0), np.where(width > 0, width, 1))
    points, room = (numbers - units.offset) / units.scale, float(enlarge) * (width > 0)
    room[[j for group in names.categories.values() for j in group.values()]] = 0
    hulls = {k: own[spanning(points[own])] for k, own in _clusters(points, clusters).items()}

    block = Block(concrete=True)
    if len(rows) > 1:
        block.rows = indexed_by_rows(rows)
    with PauseGC():
        for label, items in rows.items():
            _write(block.rows[label] if len(rows) > 1 else block, items, points, hulls, units, room)
    return block


def _write(
    block: BlockData,
    items: list[Any],
    points: Floats,
    hulls: dict[Hashable, Indices],
    units: Units,
    room: Floats,
) -> None:
    """The data, and each input's `position`, are in `units` in which they run from 0 to 1."""
    used, columns = np.sort(np.concatenate(list(hulls.values()))), np.arange(len(items))
    reach = dict(enumerate(room.tolist()))
    block.weight = Var(used.tolist(), bounds=(0, 1))
    block.position = Var(list(reach), bounds={j: (-r, 1 + r) for j, r in reach.items()})
    block.tie, block.combination = Constraint(list(reach)), Constraint(list(reach))
    mixing = Affine(sparse.csr_array(points[used].T), np.zeros(len(items)))
    for j, mixed in expressions(mixing, columns, list(block.weight.values())).items():
        block.tie[j] = units.tie(j, block.position[j], magnitude(items[j]))
        gap = block.position[j] - mixed
        block.combination[j] = (-reach[j], gap, reach[j]) if reach[j] else gap == 0
    _write_slabs(block, points[used], room)
    totals = {k: quicksum(block.weight[i] for i in own.tolist()) for k, own in hulls.items()}
    if len(hulls) == 1:
        block.total = Constraint(expr=totals.popitem()[1] == 1)
        return
    # The long sums stay outside the disjuncts, so that no transformation copies the weights.
    labels = list(hulls)
    block.share = Var(labels, bounds=(0, 1))
    block.share_definition = Constraint(
        labels, rule={k: block.share[k] == totals[k] for k in labels}
    )
    block.total = Constraint(expr=quicksum(block.share.values()) == 1)
    block.cluster = Disjunct(labels)
    for k, disjunct in block.cluster.items():
        disjunct.whole = Constraint(expr=block.share[k] >= 1)
    block.choice = Disjunction(expr=list(block.cluster.values()))


def _write_slabs(block: BlockData, points: Floats, room: Floats) -> None:
    """Rows that the hull implies, in the inputs alone. By them `solve` drops a network's cells."""
    directions = principal_axes(points)
    heights, give = points @ directions.T, abs(directions) @ (room + _GIVE)
    lower, upper = (heights.min(axis=0) - give).tolist(), (heights.max(axis=0) + give).tolist()
    slabs = Affine(sparse.csr_array(directions), np.zeros(len(directions)))
    bodies = expressions(slabs, np.arange(len(directions)), list(block.position.values()))
    rows = {k: (lower[k], body, upper[k]) for k, body in bodies.items()}
    block.slabs = Constraint(list(rows), rule=rows)


def _clusters(points: Floats, clusters: Any) -> dict[Hashable, Indices]:
    if isinstance(clusters, Integral) and 1 <= int(clusters) <= len(points):
        labels = np.unique(clustered(points, int(clusters)), return_inverse=True)[1]
    elif (labels := np.asarray(clusters)).shape != (len(points),):
        raise ValueError(
            f"clusters must be a number from 1 to {len(points)}, or a label for each of the "
            f"{len(points)} samples"
        )
    names, number = np.unique(labels, return_inverse=True)
    return {name: np.flatnonzero(number == k) for k, name in enumerate(names.tolist())}


def _as_numbers(data: Any) -> tuple[Floats, Names]:
    """A matrix, with a 0/1 column for each category, and the names of its columns."""
    if isinstance(data, Mapping) or hasattr(type(data), "columns"):
        labels = labels_of(data) or []
        columns = [data[label] for label in labels]
    else:
        table = data.toarray() if sparse.issparse(data) else np.array(data, dtype=object)
        labels, columns = [], list(table.T if table.ndim == 2 else [table] * (table.ndim == 1))
    if not columns or not len(columns[0]) or any(np.ndim(each) != 1 for each in columns):
        raise ValueError("data must be a table with a sample in each row, and distinct columns")
    parts, names, size = [], Names(), 0
    for j, column in enumerate(columns):
        key: Any = labels[j] if labels and all(isinstance(each, str) for each in labels) else j
        values, categories = _read_column(column, key)
        parts.append(values)
        span = range(size, size := size + values.shape[1])
        if isinstance(key, str):
            names.columns[key] = span
        if categories:
            names.categories[key] = dict(zip(categories, span, strict=True))
    return np.hstack(parts), names


def _read_column(column: Any, key: Any) -> tuple[Floats, list[Hashable]]:
    values = np.array(column, dtype=object)
    declared = getattr(getattr(column, "dtype", None), "categories", None)
    words = {value for value in values if isinstance(value, str)}
    categories = sorted(words) if declared is None else declared.tolist()
    try:
        if categories:
            numbers = np.array([values == each for each in categories], dtype=float).T
            is_whole = (numbers.sum(axis=1) == 1).all()
        else:
            numbers = values.astype(float)[:, None]
            is_whole = np.isfinite(numbers).all()
    except (TypeError, ValueError):
        is_whole = False
    if not is_whole:
        raise ValueError(
            f"column {key!r} of the data has a missing or infinite value, or one that is neither "
            "a number nor a category like the rest; drop or fill those rows"
        )
    return numbers, categories
