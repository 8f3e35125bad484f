"""Components as a transformation left them, so that any later edit is noticed.

Pyomo never changes an expression in place. So a component is unchanged for as long as it holds
the very same object, and that identity survives `clone` and pickling.
"""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData
from pyomo.core.expr.base import ExpressionBase
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._pyomo import active_flag, set_active_flag
from pyomo_nn.transformations.record import home

SNAPSHOT = "_pyomo_nn_snapshot"

Content: TypeAlias = ExpressionBase | list[bool | DisjunctData] | None


class Flag(IntEnum):
    """The `active` of what has been turned into rows.

    It equals False and prints as False. A user's `deactivate()` puts the plain False in its
    place, and would otherwise leave no trace.
    """

    RETIRED = 0

    def __repr__(self) -> str:
        return "False"

    __str__ = __repr__


class State(NamedTuple):
    member: ActiveComponentData
    active: bool | Flag
    content: Content


def retire(members: Iterable[ActiveComponentData]) -> None:
    """Mark those of these, all active a moment ago, that a transformation has deactivated."""
    for member in members:
        if not active_flag(member) and not isinstance(member, BlockData):
            set_active_flag(member, Flag.RETIRED)


def remember(block: BlockData, members: Iterable[ActiveComponentData]) -> None:
    """Add these to the block's snapshot, in a new list: a failure puts the old one back."""
    old = vars(block).get(SNAPSHOT) or []
    known = {id(state.member) for state in old}
    new = [State(m, active_flag(m), _content(m)) for m in members if id(m) not in known]
    vars(block)[SNAPSHOT] = old + new


def first_edit(block: BlockData) -> str | None:
    """How the model differs from the block's snapshot, if it does."""
    for member, active, content in vars(block).get(SNAPSHOT) or ():
        if home(member) is None:
            name = "a component" if member.parent_component() is None else _label(member)
            return f"{name} was removed"
        # A row that was active may since have been relaxed with a disjunct around it.
        if active_flag(member) is not active and (not active or content is None):
            return f"{_label(member)} was {'activated' if member.active else 'deactivated'}"
        now = _content(member)
        if now is not content and not _same_list(now, content):
            return f"{_label(member)} has changed"
    return None


def _content(member: ActiveComponentData) -> Content:
    if isinstance(member, DisjunctionData):
        return [member.xor, *member.disjuncts]
    return None if isinstance(member, BlockData) else member.expr


def _same_list(a: Content, b: Content) -> bool:
    return isinstance(a, list) and isinstance(b, list) and list(map(id, a)) == list(map(id, b))


def _label(member: ActiveComponentData) -> str:
    component = member.parent_component()
    return f"{component.ctype.__name__} '{(component if home(member) is None else member).name}'"
