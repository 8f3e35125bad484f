"""Undo a transformation that fails half way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.gdp import Disjunct

from pyomo_nn._pyomo import ACTIVE, STATE, active_flag, components_of, stored_members
from pyomo_nn.transformations.record import records_on
from pyomo_nn.transformations.staleness.logic import FIXED_BOOLEANS
from pyomo_nn.transformations.staleness.snapshot import SNAPSHOT


@contextmanager
def restored_on_failure(model: BlockData) -> Iterator[None]:
    """If the body raises, remove the components it added and reset the flags it set."""
    contents: list[tuple[BlockData, list[Component]]] = []
    state: list[tuple[str, list[Any], list[Any]]] = []
    blocks = [model]
    members: dict[Any, list[Any]] = {kind: [] for kind in STATE}
    containers = []
    for block in blocks:
        components = components_of(block)
        contents.append((block, components))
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
    state += [(n, blocks, [vars(b).get(n) for b in blocks]) for n in (SNAPSHOT, FIXED_BOOLEANS)]
    records = [record for block in blocks for record in records_on(block)]
    state.append(("outer", records, [record.outer for record in records]))
    try:
        yield
    except BaseException:
        for block, components in contents:
            known = set(map(id, components))
            for component in components_of(block):
                if id(component) not in known:
                    block.del_component(component)
        for name, owners, values in state:
            for owner, was in zip(owners, values, strict=True):
                object.__setattr__(owner, name, was)
        raise
