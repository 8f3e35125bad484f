"""The caller's nested inputs as one flat list, in the network's order."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.boolean_value import BooleanValue
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nn.network.graph import Network
from pyomo_nn.network.names import Names, labels_of


def arrange(inputs: Any, net: Network) -> list[Any]:
    """One item for each input of `net`: by name where the names are its own, else by position."""
    tree = _read(inputs)
    if _size(tree) != net.input_size:
        known = f"; it has {net._names}" if net._names != Names() else ""
        raise ValueError(f"the network takes {net.input_size} inputs, not {_size(tree)}{known}")
    return list(_leaves(tree, net._names, start=0, in_order=True))


def flatten(items: Any, in_order: bool = True) -> list[Any]:
    """The variables, expressions and numbers in an indexed component or nested sequence."""
    return list(_leaves(_read(items), Names(), start=0, in_order=in_order))


class _Collection:
    """A collection that has been read, since an iterator can be read only once."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self.labels, entries = _entries(source)
        self.parts = [_read(entry) for entry in entries]
        self.sizes = [_size(part) for part in self.parts]


_Tree: TypeAlias = _Collection | NumericValue | float


def _size(tree: _Tree) -> int:
    return sum(tree.sizes) if isinstance(tree, _Collection) else 1


def _read(item: Any) -> _Tree:
    if isinstance(item, IndexedComponent) and not item.is_constructed():
        raise ValueError(
            f"{item.name} is not constructed yet: add it to a ConcreteModel first, or, in an "
            "AbstractModel, make the block inside the rule of a Block"
        )
    if isinstance(item, IndexedComponent) and item.is_indexed():
        return _Collection(item)
    if isinstance(item, NumericValue):
        return item
    if isinstance(item, Real):
        return int(item) if isinstance(item, Integral) else float(item)
    if isinstance(item, BooleanValue):
        raise ValueError(f"{item} is true or false, not a number; use a Binary variable")
    is_collection = isinstance(item, Iterable) or hasattr(type(item), "__array__")
    if not is_collection or isinstance(item, str | bytes):
        raise ValueError(f"expected a variable, a linear expression or a number, not {item!r}")
    return _Collection(item)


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


def _leaves(tree: _Tree, names: Names, start: int, in_order: bool) -> Iterator[Any]:
    if not isinstance(tree, _Collection):
        yield tree
        return
    order = None if tree.labels is None else names.order(tree.labels, tree.sizes, start)
    if order is None and in_order and _is_unordered(tree.source):
        raise ValueError(
            f"the entries of {tree.source} have no order; pass them as a list, in the inputs' order"
        )
    for k in order or range(len(tree.parts)):
        yield from _leaves(tree.parts[k], names, start, in_order)
        start += tree.sizes[k]


def _is_unordered(item: Any) -> bool:
    if isinstance(item, IndexedComponent) and item.is_indexed():
        axes = item.index_set().subsets()  # A product may call itself unordered when none is.
        return any(axis.isfinite() and len(axis) > 1 and not axis.isordered() for axis in axes)
    return isinstance(item, set | frozenset) and len(item) > 1
