"""The caller's nested inputs as one flat list, in the network's order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import accumulate
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.boolean_value import BooleanValue
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nn.network.graph import Network
from pyomo_nn.network.names import Names, labels_of


def arrange(tree: Tree, net: Network) -> list[Any]:
    """One item for each input of `net`: by name where the names are its own, else by position."""
    tree = _only_numeric(with_indicators(tree, net))
    if size(tree) != net.input_size:
        known = f"; it has {net._names}" if str(net._names) else ""
        raise ValueError(f"the network takes {net.input_size} inputs, not {size(tree)}{known}")
    return list(_leaves(tree, net._names, start=0, in_order=True))


def flatten(items: Any, in_order: bool = True) -> list[Any]:
    """The variables, expressions and numbers in an indexed component or nested sequence."""
    return list(_leaves(_only_numeric(read(items)), Names(), start=0, in_order=in_order))


@dataclass(eq=False)
class Collection:
    """A collection that has been read, since an iterator can be read only once.

    It is all of `source`, or a row for which the `leading` parts of the index are settled.
    """

    labels: list[Hashable] | None
    parts: list[Tree]
    source: Any = None
    leading: int = 0

    def __post_init__(self) -> None:
        self.sizes = [size(part) for part in self.parts]

    @property
    def is_matrix(self) -> bool:
        """Whether it is the entries, row after row, of a data frame or an array of several axes."""
        return hasattr(type(self.source), "shape") and len(self.source.shape) > 1


@dataclass(frozen=True)
class _Word:
    """What is no number, but may be a category."""

    value: Any


Tree: TypeAlias = Collection | NumericValue | float | _Word


def size(tree: Tree) -> int:
    return sum(tree.sizes) if isinstance(tree, Collection) else 1


def read(item: Any) -> Tree:
    if isinstance(item, IndexedComponent) and not item.is_constructed():
        raise ValueError(
            f"{item.name} is not constructed yet: add it to a ConcreteModel first, or, in an "
            "AbstractModel, make the block inside the rule of a Block"
        )
    if not (isinstance(item, IndexedComponent) and item.is_indexed()):
        if isinstance(item, NumericValue):
            return item
        if isinstance(item, Real):
            return int(item) if isinstance(item, Integral) else float(item)
        if isinstance(item, BooleanValue):
            raise ValueError(f"{item} is true or false, not a number; use a Binary variable")
        is_collection = isinstance(item, Iterable) or hasattr(type(item), "__array__")
        if not is_collection or isinstance(item, str | bytes):
            return _Word(item)
    labels, entries = _entries(item)
    return Collection(labels, [read(entry) for entry in entries], item)


def with_indicators(tree: Tree, net: Network) -> Tree:
    """The tree with 0s and 1s in place of each category that stands for its column.

    A word or a NaN in an ignored column becomes 0.
    """
    names = net._names
    if not (names.categories or names.ignored) or not isinstance(tree, Collection):
        return tree
    parts = list(tree.parts)
    for k in names.ignores(tree.labels, len(parts), net.input_size):
        part = parts[k]
        if isinstance(part, _Word) or (isinstance(part, float) and not np.isfinite(part)):
            parts[k] = 0
    if size(tree) == net.input_size and not any(isinstance(part, _Word) for part in parts):
        return replace(tree, parts=parts)
    for k, column in enumerate(names.categorical(tree.labels, len(parts), net.input_size)):
        part = parts[k]
        if column is None or isinstance(part, Collection):
            continue
        if isinstance(part, NumericValue):
            raise ValueError(
                f"column {column!r} takes one of the categories {list(names.categories[column])}, "
                f"or a Binary variable for each, not {part}"
            )
        value = part.value if isinstance(part, _Word) else part
        parts[k] = Collection(None, [*names.indicators(column, value)])
    return replace(tree, parts=parts)


def _only_numeric(tree: Tree) -> Tree:
    if isinstance(tree, _Word):
        raise ValueError(
            f"expected a variable, a linear expression or a number, not {tree.value!r}"
        )
    for part in tree.parts if isinstance(tree, Collection) else ():
        _only_numeric(part)
    return tree


def _entries(source: Any) -> tuple[list[Hashable] | None, list[Any]]:
    """A collection's labels, if it has one for each entry, and its entries."""
    if isinstance(source, IndexedComponent_slice):
        source = dict(source.wildcard_items())
    if isinstance(source, Mapping) or (
        isinstance(source, IndexedComponent) and source.is_indexed()
    ):
        return list(source.keys()), list(source.values())
    if not hasattr(type(source), "__array__"):
        return None, list(source)
    array, labels = np.asarray(source), labels_of(source)
    if array.size > 1 and array.shape[1:] == (1,) and hasattr(type(source), "index"):
        labels = list(source.index)  # a data frame of one column
    fits = labels is not None and len(labels) == array.size
    return labels if fits else None, array.ravel().tolist()


def _leaves(tree: Tree, names: Names, start: int, in_order: bool) -> Iterator[Any]:
    if not isinstance(tree, Collection):
        yield tree
        return
    order = None if tree.labels is None else names.order(tree.labels, tree.sizes, start)
    if order is None and in_order and _is_unordered(tree.source, tree.leading):
        raise ValueError(
            f"the entries of {tree.source} have no order; pass them as a list, in the inputs' order"
        )
    for k in order or range(len(tree.parts)):
        yield from _leaves(tree.parts[k], names, start, in_order)
        start += tree.sizes[k]


def _is_unordered(item: Any, leading: int) -> bool:
    if isinstance(item, IndexedComponent) and item.is_indexed():
        axes = list(item.index_set().subsets())  # A product may call itself unordered when none is.
        if leading:
            ends = accumulate(axis.dimen or leading + 1 for axis in axes)
            axes = [axis for axis, end in zip(axes, ends, strict=True) if end > leading]
        return any(axis.isfinite() and len(axis) > 1 and not axis.isordered() for axis in axes)
    return isinstance(item, set | frozenset) and len(item) > 1
