"""Undo a transformation that fails half way."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Var
from pyomo.gdp import Disjunct, Disjunction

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
def restored_on_failure(model: Any) -> Iterator[None]:
    """If the body raises, remove the components it added and reset the flags it set."""
    contents: list[tuple[Any, set[int]]] = []
    state: list[tuple[Any, str, Any]] = []
    blocks = [model]
    for block in blocks:
        components = list(block.component_objects(descend_into=False))
        contents.append((block, set(map(id, components))))
        for component in components:
            if component.ctype in _STATE and not component.is_reference():
                members = list(component._data.values())
                state += [
                    (m, name, getattr(m, name)) for name in _STATE[component.ctype] for m in members
                ]
                if hasattr(component, "_active"):
                    state.append((component, "_active", component._active))
                if component.ctype in (Block, Disjunct):
                    blocks += members
    try:
        yield
    except BaseException:
        for block, known in contents:
            for component in list(block.component_objects(descend_into=False)):
                if id(component) not in known:
                    block.del_component(component)
        for member, name, was in state:
            object.__setattr__(member, name, was)
        raise
