"""A network's block holds together: its neurons' bounds rest on all the rows before them."""

from __future__ import annotations

from collections.abc import Iterable

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData, Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._blocks import disjuncts_around, networks_among, values_of
from pyomo_nn._pyomo import active_flag, components_of
from pyomo_nn.expressions.rows import holds_anyway
from pyomo_nn.transformations.record import Record, records_on
from pyomo_nn.transformations.staleness.snapshot import remember

_OWN_ROWS = ("definition", "one_hot")  # other constraints on the block itself are the user's


def remember_networks(blocks: Iterable[BlockData]) -> None:
    for network in networks_among(blocks):
        remember(network, _own_members(network))


def refuse_stale_networks(blocks: Iterable[BlockData]) -> None:
    for network in networks_among(blocks):
        if change := network._stale_reason() or _missing_rows(network):
            raise GDP_Error(f"Block '{network.name}' is stale: {change}.")


def _missing_rows(network: BlockData) -> str | None:
    if any(each.transformation_block is not None for each in disjuncts_around(network)):
        return None  # they were relaxed with that disjunct, and are in its snapshot
    why = "and the network's bounds rest on it. Deactivate the whole block, or build another"
    for member in _own_members(network):
        if not active_flag(member) and _is_switched_off(member):
            return f"its own '{member.name}' was deactivated, {why}"
        for record in records_on(member) if isinstance(member, BlockData) else ():
            if not record.rows_are_active() and not _only_needless_rows_are_off(record):
                return f"a row of its own '{record.disjunction.name}' was deactivated, {why}"
    if not any(each.local_name.endswith("output_definition") for each in components_of(network)):
        return f"its own 'output_definition' was removed, {why}"
    for block in [network, *_layers(network)]:
        for rows in components_of(block):
            own = (
                rows.local_name.endswith((*_OWN_ROWS, "choice", "activation")) and rows.is_indexed()
            )
            if own and len(rows) < len(rows.index_set()):
                return f"a member of its own '{rows.name}' was removed, {why}"
    return None


def _is_switched_off(member: ActiveComponentData) -> bool:
    """Whether it was the user who deactivated this, and no transformation."""
    if isinstance(member, DisjunctionData):
        # Not every transformation sets `algebraic_constraint`, but each deals with the disjuncts.
        waiting = any(d.active and d.ctype is Disjunct for d in member.disjuncts)
        barred = all(d.indicator_var.fixed and not d.indicator_var.value for d in member.disjuncts)
        return member.algebraic_constraint is None and (waiting or barred)
    if isinstance(member, ConstraintData) and holds_anyway(member):
        return False  # GDPopt turns such rows off.
    block = member.parent_block()
    if isinstance(block, DisjunctData):  # gdp.bound_pretransformation moves rows out of these
        beside = components_of(block.parent_block())
        return not any("bound_pretransformation" in each.local_name for each in beside)
    return True


def _only_needless_rows_are_off(record: Record) -> bool:
    off = [row for row, _ in record.rows if not row.active]
    return bool(off) and all(map(holds_anyway, off))


def _layers(network: BlockData) -> list[BlockData]:
    blocks = (each for each in components_of(network) if isinstance(each, BlockData))
    return [block for block in blocks if block.component("y") is not None]


def _own_members(network: BlockData) -> list[ActiveComponentData]:
    rows = [each for each in components_of(network) if each.local_name.endswith(_OWN_ROWS)]
    return _members_of(rows + _layers(network))


def _members_of(components: list[Component]) -> list[ActiveComponentData]:
    """Constraints, Disjunctions and Blocks, at any depth; a record answers for its own rows."""
    found: list[ActiveComponentData] = []
    for component in components:
        kind = component.ctype
        if kind in (Constraint, Disjunction):
            found += values_of(component)
        elif kind in (Block, Disjunct):
            for block in component.values():
                if not isinstance(block, DisjunctData):
                    found.append(block)
                if active_flag(block) and not records_on(block):
                    found += _members_of(components_of(block))
    return found
