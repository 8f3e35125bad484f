"""All that this package uses of Pyomo's private names: the first place to look after an update.

Each is here because Pyomo has no public way, or one too slow for every row of a large model.
"""

from __future__ import annotations

import weakref
from collections.abc import Collection, KeysView
from operator import attrgetter
from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, ConstraintList, LogicalConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.units_container import _DeferredUnitsSingleton, _PyomoUnit, units
from pyomo.core.base.var import VarData
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.dataportal import DataPortal
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData
from pyomo.gdp.transformed_disjunct import _TransformedDisjunct
from pyomo.opt import SolverResults

TransformedDisjunct, PyomoUnit = _TransformedDisjunct, _PyomoUnit

ACTIVE = "_active"
STATE = {
    Block: (ACTIVE,),
    Constraint: (ACTIVE,),
    LogicalConstraint: (ACTIVE,),
    Disjunct: (ACTIVE, "_transformation_block", "_component"),
    Disjunction: (ACTIVE, "_algebraic_constraint"),
    BooleanVar: ("_associated_binary",),
    Var: ("_lb", "_ub", "_fixed", "_value", "_component"),
}
"""What our transformations, and Pyomo's when they serve as the fallback, set on existing parts."""

active_flag = attrgetter(ACTIVE)
"""A component's `active`, as the very object that is stored."""

bounds_and_domain = attrgetter("_lb", "_ub", "_domain")
"""Of a variable. The bounds are as the user gave them: numbers, expressions or None."""


def units_are_in_use() -> bool:
    """Pyomo makes its registry of units on the first use of one, or when one is unpickled."""
    return type(units) is not _DeferredUnitsSingleton


def set_active_flag(member: ComponentData, flag: int) -> None:
    member._active = flag


def set_bounds(variable: VarData, lower: Any, upper: Any) -> None:
    """To what `bounds_and_domain` gave, without Pyomo's checks and conversions of units."""
    variable._lb, variable._ub = lower, upper


def components_of(block: BlockData) -> list[Component]:
    """The components of this block alone, in the order of their declaration."""
    return [component for component, _ in block._decl_order if component is not None]


def components_of_kind(block: BlockData, kind: type) -> list[Component]:
    """As `components_of`. Pyomo links those of one kind, each to the next."""
    found, place = [], block._ctypes[kind][0] if kind in block._ctypes else None
    while place is not None:
        component, place = block._decl_order[place]
        if component is not None:
            found.append(component)
    return found


def kinds_on(block: BlockData) -> KeysView[type]:
    return block._ctypes.keys()


def stored_members(component: Component) -> Collection[Any]:
    """In no set order. A scalar component that was never given a value has none."""
    return component._data.values()


def append_row(rows: ConstraintList, relation: Any) -> ConstraintData:
    """As `rows.add`, without checking the index that it has just made."""
    index = len(rows._index_set) + rows._starting_index
    rows._index_set.add(index)
    return rows._setitem_when_not_present(index, relation)


def append_block(blocks: Block) -> BlockData:
    """As `blocks[len(blocks)]`, on the non-negative integers, without checking that it is one."""
    return blocks._setitem_when_not_present(len(blocks))


def is_member(member: ComponentData, component: Component) -> bool:
    """One that was deleted, or cleared, still names its component."""
    return component._data.get(member._index) is member


def adopt(component: Component, index: Any, member: ComponentData) -> None:
    """Put a member of another component, which had the same index, in place of its own."""
    component._data[index] = member
    object.__setattr__(member, "_component", weakref.ref(component))


def stored_relation(constraint: ConstraintData) -> Any:
    """Its `expr`; None while a pickle has not yet filled it in."""
    return getattr(constraint, "_expr", None)


def deactivate_without_fixing(disjunct: DisjunctData) -> None:
    """`deactivate` would fix its indicator to False."""
    disjunct._deactivate_without_fixing_indicator()


def unlink_relaxed(disjunct: DisjunctData) -> None:
    """Make it active and untransformed. `activate` would free its indicator."""
    disjunct._activate_without_unfixing_indicator()
    object.__setattr__(disjunct, "_transformation_block", None)


def link_relaxed(disjunct: DisjunctData, relaxed: BlockData) -> None:
    """Make `relaxed` its `transformation_block`."""
    # A block's own __setattr__ first searches for a component of that name.
    object.__setattr__(relaxed, "_src_disjunct", weakref.ref(disjunct))
    object.__setattr__(disjunct, "_transformation_block", weakref.ref(relaxed))


def set_algebraic_constraint(disjunction: DisjunctionData, row: ConstraintData | None) -> None:
    disjunction._algebraic_constraint = None if row is None else weakref.ref(row)


def rows_written_for(constraint: ConstraintData, relaxed: BlockData) -> list[ConstraintData]:
    """By a transformation of Pyomo's, whose own look-up logs an error if there are none."""
    maps = (relaxed._private_data or {}).get("pyomo.gdp")
    return [] if maps is None else maps.transformed_constraints.get(constraint, [])


def set_symbol_map(results: SolverResults, symbols: SymbolMap | None) -> None:
    """By which `model.solutions.load_from` finds the variables. It expects both attributes."""
    results._smap, results._smap_id = symbols, None


def values_read(portal: DataPortal) -> dict[str, Any]:
    """The entries of each set and parameter, as they were parsed."""
    return portal._data.get(None, {})
