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

from pyomo_nn._blocks import home, label, same_members
from pyomo_nn._pyomo import active_flag, set_active_flag

SNAPSHOT = "_pyomo_nn_snapshot"  # on a network, of its own rows
LOGIC = "_pyomo_nn_logic"  # on any block, of its logical constraints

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


def states(members: Iterable[ActiveComponentData]) -> list[State]:
    return [State(member, active_flag(member), _content(member)) for member in members]


def first_edit(snapshot: Iterable[State]) -> str | None:
    """How the model differs from the snapshot, if it does."""
    for member, active, content in snapshot:
        if home(member) is None:
            return f"{label(member)} was removed"
        # A row that was active may since have been relaxed with a disjunct around it.
        if active_flag(member) is not active and (not active or content is None):
            return f"{label(member)} was {'activated' if member.active else 'deactivated'}"
        now = _content(member)
        if now is not content and not (isinstance(now, list) and same_members(now, content or [])):
            return f"{label(member)} has changed"
    return None


def _content(member: ActiveComponentData) -> Content:
    if isinstance(member, DisjunctionData):
        return [member.xor, *member.disjuncts]
    return None if isinstance(member, BlockData) else member.expr
