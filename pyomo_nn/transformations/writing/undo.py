"""Undo a transformation that fails half way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile
from operator import attrgetter, is_
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.gdp import Disjunct

from pyomo_nn._pyomo import ACTIVE, STATE, active_flag, components_of, stored_members
from pyomo_nn.transformations.record import records_on


@contextmanager
def restored_on_failure(model: BlockData) -> Iterator[None]:
    """If the body raises, put back the components of each block, and all flags and attributes."""
    contents: list[tuple[BlockData, list[Component], dict[str, Any]]] = []
    state: list[tuple[str, list[Any], list[Any]]] = []
    blocks = [model]
    members: dict[Any, list[Any]] = {kind: [] for kind in STATE}
    containers = []
    for block in blocks:
        components = components_of(block)
        contents.append((block, components, vars(block).copy()))
        for component in components:
            kind = component.ctype
            if kind in STATE and not component.is_reference():
                members[kind] += stored_members(component)
                if ACTIVE in STATE[kind]:
                    containers.append(component)
                if kind is Block or kind is Disjunct:
                    blocks += stored_members(component)
    for kind, names in STATE.items():
        state += [
            (name, members[kind], list(map(attrgetter(name), members[kind]))) for name in names
        ]
    state.append((ACTIVE, containers, list(map(active_flag, containers))))
    records = [record for block in blocks for record in records_on(block)]
    state.append(("outer", records, [record.outer for record in records]))
    try:
        yield
    except BaseException:
        for block, components, attributes in contents:
            _put_back(block, components)
            vars(block).clear()
            vars(block).update(attributes)
        for name, owners, values in state:
            for owner, was in zip(owners, values, strict=True):
                object.__setattr__(owner, name, was)
        raise


def _put_back(block: BlockData, components: list[Component]) -> None:
    """In their order, so all that follow the first difference are added anew."""
    present = components_of(block)
    same = len(list(takewhile(bool, map(is_, present, components))))
    for component in present[same:]:
        block.del_component(component)
    for component in components[same:]:
        block.add_component(component.local_name, component)
