"""Inputs that hold a sample in each row, told apart from the inputs of one sample."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component import IndexedComponent, normalize_index
from pyomo.core.base.var import IndexedVar, VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nn._blocks import root_of
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.network.arguments import (
    Collection,
    Tree,
    arrange,
    flatten,
    read,
    size,
    with_indicators,
)
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import Network
from pyomo_nn.network.inputs import read_groups
from pyomo_nn.network.names import labels_of

Rows = list[tuple[Hashable, Tree]]


@dataclass(frozen=True)
class Samples:
    """The network's inputs, flat and in its order, for each label. None labels what is no row."""

    rows: dict[Hashable, list[Any]]
    bounds: dict[Hashable, Bounds] = field(default_factory=dict)  # which like rows share
    models: dict[BlockData, ModelBounds] = field(default_factory=dict)

    def model_of(self, variable: VarData) -> ModelBounds:
        """Its model is read once for all the rows."""
        model = root_of(variable)
        return self.models.setdefault(model, ModelBounds(model, Reader(fixed_are_constant=False)))

    def groups(self, one_hot: Iterable[Any] | None) -> dict[Hashable, Any]:
        """The one-hot groups of each row: those given by position, and those of its variables."""
        if isinstance(one_hot, IndexedComponent) or not isinstance(one_hot, Iterable):
            return dict.fromkeys(self.rows, one_hot)
        found: dict[Hashable, Any] = {label: [] for label in self.rows}
        for group in one_hot:
            members = flatten(group, in_order=False) if isinstance(group, Iterator) else group
            errors = []
            for label, items in self.rows.items():
                try:
                    found[label] += read_groups([members], items)
                except ValueError as error:
                    errors.append(error)
            if len(errors) == len(self.rows):
                raise ValueError(f"no row has all of a one-hot group; in the first, {errors[0]}")
        return found


class OutputsOfOneRow(IndexedVar):
    """A table of one row is one sample too, so `outputs[row, j]` is `outputs[j]`."""

    _row: tuple[Hashable, ...]

    def __getitem__(self, index: Any) -> Any:
        parts = key_of(index) if isinstance(index, tuple) else ()
        if len(parts) > 1 and any(isinstance(part, slice) for part in parts):
            return Reference({(*self._row, j): output for j, output in self.items()})[parts]
        return super().__getitem__(parts[-1] if parts[:-1] == self._row else index)


def key_of(label: Any) -> tuple[Any, ...]:
    """A label as Pyomo reads it in an index: a flat tuple."""
    key = normalize_index(label)
    return key if isinstance(key, tuple) else (key,)


def read_samples(inputs: Any, net: Network) -> Samples:
    """One sample if `inputs` has as many entries as `net` has inputs, and otherwise its rows."""
    tree = read(inputs)
    if not isinstance(tree, Collection):
        return Samples({None: arrange(tree, net)})
    readings = list(_readings(tree, net))
    # A frame of two rows and two columns, one of three categories, also has four entries.
    has_raw_columns = (
        bool(net.categories) and tree.is_matrix and _is_named(labels_of(tree.source), net)
    )
    if _fits(tree, net) and not (has_raw_columns and readings and len(readings[0]) > 1):
        only = [rows[0][0] for rows in readings if len(rows) == 1]
        return Samples({only[0] if only else None: arrange(tree, net)})
    for rows in readings:
        if rows and all(_fits(row, net) for _, row in rows):
            return _arranged(rows, net)
    for rows in readings:  # A row at fault makes the clearest error.
        if any(_fits(row, net) for _, row in rows) or (tree.is_matrix and len(rows) > 1):
            return _arranged(rows, net)
    return Samples({None: arrange(tree, net)})


def _fits(tree: Tree, net: Network) -> bool:
    if not isinstance(tree, Collection):
        return False
    try:
        return size(with_indicators(tree, net)) == net.input_size
    except ValueError:
        return len(tree.parts) == len(net._names.features(net.input_size))


def _is_named(labels: list[Hashable] | None, net: Network) -> bool:
    """Whether these are the names of all the network's columns."""
    found = {net._names.column(label) for label in labels or []}
    return bool(found) and found == set(net._names.columns)


def _readings(tree: Collection, net: Network) -> Iterator[Rows]:
    """The ways to cut `tree` into rows, the likeliest first."""
    if isinstance(tree.source, set | frozenset):
        return  # its rows would have no order
    if tree.is_matrix:
        nested: Iterable[Rows] = [_rows_of_array(tree)]
    else:
        labels = range(len(tree.parts)) if tree.labels is None else tree.labels
        nested = [*_rows_by_index(tree), list(zip(labels, tree.parts, strict=True))]
    for rows in nested:
        if not any(isinstance(row, Collection) for _, row in rows):
            continue
        names = [label for label, _ in rows]
        if _is_named(names, net):
            yield _transposed(rows, net)
        elif tree.is_matrix or not any(map(net._names.column, names)):
            yield rows


def _rows_of_array(tree: Collection) -> Rows:
    count = np.shape(tree.source)[0]
    labels = tree.source.index if hasattr(type(tree.source), "index") else range(count)
    width = len(tree.parts) // max(count, 1)
    return [
        (label, Collection(labels_of(tree.source), tree.parts[k * width : (k + 1) * width]))
        for k, label in enumerate(labels)
    ]


def _rows_by_index(tree: Collection) -> Iterator[Rows]:
    """For entries such as x[t, j]: a row for each leading part of the index, longest first."""
    keys = [key_of(label) for label in tree.labels or []]
    for cut in reversed(range(1, min(map(len, keys), default=0))):
        rows: dict[Hashable, dict[Hashable, Tree]] = {}
        for key, part in zip(keys, tree.parts, strict=True):
            rows.setdefault(normalize_index(key[:cut]), {})[normalize_index(key[cut:])] = part
        source = tree.source
        yield [(k, Collection(list(v), list(v.values()), source, cut)) for k, v in rows.items()]


def _transposed(columns: Rows, net: Network) -> Rows:
    """The rows of a table that is given by its named columns. One value stands in every row."""
    cells: list[dict[Hashable, Tree] | Tree] = []
    for name, column in columns:
        own = net._names.column(name) or ""
        categories = net._names.categories.get(own, {})
        if isinstance(column, Collection) and not _are_indicators(column, categories):
            wide = len(net._names.columns[own]) > 1
            split = _rows_of_array(column) if column.is_matrix else []
            split = split or (next(_rows_by_index(column), []) if wide else [])
            labels = column.labels or range(len(column.parts))
            split = split or list(zip(labels, column.parts, strict=True))
            if len(dict(split)) < len(split):
                return []
            cells.append(dict(split))
        else:
            cells.append(column)
    varying = [column for column in cells if isinstance(column, dict)]
    if not varying or any(column.keys() != varying[0].keys() for column in varying):
        return []
    names = [name for name, _ in columns]
    return [
        (row, Collection(names, [each[row] if isinstance(each, dict) else each for each in cells]))
        for row in varying[0]
    ]


def _are_indicators(column: Collection, categories: dict[Hashable, int]) -> bool:
    """Whether this has a variable for each category, and not a category for each row."""
    variables = all(isinstance(part, NumericValue) for part in column.parts)
    return bool(categories) and variables and set(column.labels or []) == set(categories)


def _arranged(rows: Rows, net: Network) -> Samples:
    result: dict[Hashable, list[Any]] = {}
    for label, row in rows:
        key = normalize_index(label)
        if key in result or any(map(_is_missing, key_of(label))):
            raise ValueError(
                f"the row label {label!r} is {'repeated' if key in result else 'missing'}; "
                "give each row its own, as with frame.reset_index(drop=True)"
            )
        try:
            result[key] = arrange(_like(rows[0][1], row), net)
        except ValueError as error:
            raise ValueError(f"row {label!r}: {error}") from None
    return Samples(result)


def _is_missing(label: Any) -> bool:
    """None, NaN, or pandas's NA and NaT, none of which can be looked up."""
    equal = label == label
    return label is None or not (isinstance(equal, bool | np.bool_) and equal)


def _like(first: Tree, row: Tree) -> Tree:
    """`row` in the order of the first row, if it has the same labels in another."""
    if not isinstance(first, Collection) or not isinstance(row, Collection):
        return row
    if not first.labels or not row.labels or first.labels == row.labels:
        return row
    parts = dict(zip(row.labels, row.parts, strict=True))
    if parts.keys() != set(first.labels) or len(parts) < len(row.parts):
        return row
    return Collection(first.labels, [parts[label] for label in first.labels])
