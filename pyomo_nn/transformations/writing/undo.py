"""Undo a transformation that fails half way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn.transformations.reading.blocks import components_of
from pyomo_nn.transformations.record import records_on
from pyomo_nn.transformations.staleness.logic import FIXED_BOOLEANS
from pyomo_nn.transformations.staleness.snapshot import SNAPSHOT

# What our transformations, and Pyomo's when they serve as the fallback, set on existing parts.
_STATE = {
    Block: ("_active",),
    Constraint: ("_active",),
    LogicalConstraint: ("_active",),
    Disjunct: ("_active", "_transformation_block"),
    Disjunction: ("_active", "_algebraic_constraint"),
    BooleanVar: ("_associated_binary",),
    Var: ("_lb", "_ub", "_fixed", "_value"),
}


@contextmanager
def restored_on_failure(model: BlockData) -> Iterator[None]:
    """If the body raises, remove the components it added and reset the flags it set."""
    contents: list[tuple[BlockData, list[Component]]] = []
    state: list[tuple[str, list[Any], list[Any]]] = []
    blocks = [model]
    members: dict[Any, list[Any]] = {kind: [] for kind in _STATE}
    containers = []
    for block in blocks:
        components = components_of(block)
        contents.append((block, components))
        for component in components:
            kind = component.ctype
            if kind in _STATE and not component.is_reference():
                members[kind] += component._data.values()
                if "_active" in _STATE[kind]:
                    containers.append(component)
                if kind is Block or kind is Disjunct:
                    blocks += component._data.values()
    for kind, names in _STATE.items():
        state += [
            (name, members[kind], list(map(attrgetter(name), members[kind]))) for name in names
        ]
    state.append(("_active", containers, [container._active for container in containers]))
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
