"""When a layer is written again, the variables that a user may hold stay the same objects."""

from __future__ import annotations

from pyomo.core import Constraint, Var
from pyomo.core.base.block import BlockData
from pyomo.gdp import Disjunct

from pyomo_nn._pyomo import adopt, components_of_kind


def inherit(new: Var | Disjunct, before: BlockData | None) -> None:
    """Swap in the members that it had on the block `before`, with new bounds and without rows."""
    old = None if before is None else before.component(new.local_name)
    for index, member in () if old is None else old.items():
        if index not in new:
            continue
        if new.ctype is Var:
            member.bounds = new[index].bounds
        else:
            for rows in components_of_kind(member, Constraint):
                member.del_component(rows)
        adopt(new, index, member)
