"""A network's own rows may not be edited: its neurons' bounds rest on all the rows before them."""

from __future__ import annotations

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData, Component, ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._blocks import blocks_around, home, label, members, networks_among, values_of
from pyomo_nn._pyomo import active_flag, components_of, components_of_kind
from pyomo_nn.expressions.rows import holds_anyway
from pyomo_nn.transformations.record import Recipe, records_on
from pyomo_nn.transformations.record.snapshot import SNAPSHOT, State, first_edit

RECIPE = "_pyomo_nn_recipe"
_OWN_ROWS = ("definition", "one_hot")  # other constraints on the block itself are the user's


def remember_network(network: BlockData, recipe: Recipe) -> None:
    """Its rows outside the disjuncts. The others are in their records."""
    if vars(network).get(SNAPSHOT) is None:
        rows = [row for rows in _own_rows(network) for row in values_of(rows)]
        vars(network)[SNAPSHOT] = [State(row, True, row.expr) for row in rows]
        vars(network)[RECIPE] = recipe


def network_of(part: ComponentData) -> BlockData | None:
    """The network that has this as one of its layers, or in one."""
    for block in [part, *blocks_around(part)] if home(part) is not None else ():
        if (parent := block.parent_block()) is not None and networks_among([parent]):
            return parent if _is_layer(block) else None
    return None


def network_edited(network: BlockData, how: str) -> GDP_Error:
    return GDP_Error(
        f"Block '{network.name}' is stale: {how}, and the network's bounds rest on that. "
        "Deactivate the whole block, or build another."
    )


def refuse_edited(network: BlockData) -> None:
    if how := _missing_rows(network) or first_edit(vars(network).get(SNAPSHOT) or ()):
        raise network_edited(network, how)


def _missing_rows(network: BlockData) -> str | None:
    layers = list(filter(_is_layer, members(network, Block)))
    rows = _own_rows(network)
    for member in _members_of([*rows, *layers]):
        if active_flag(member) is False and _is_switched_off(member):
            return f"its own {label(member)} was deactivated"
        for record in records_on(member) if isinstance(member, BlockData) else ():
            off = [row for row, _ in record.rows if active_flag(row) is False or home(row) is None]
            if not all(map(holds_anyway, off)):
                return f"a row of its own '{record.disjunction.name}' was deactivated"
    if network.component("output_definition") is None:
        return "its own 'output_definition' was removed"
    for each in rows + [
        part for layer in layers for part in components_of_kind(layer, Disjunction)
    ]:
        if each.is_indexed() and len(each) < len(each.index_set()):
            return f"a member of its own '{each.name}' was removed"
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


def _is_layer(block: ComponentData) -> bool:
    return isinstance(block, BlockData) and block.component("y") is not None


def _own_rows(network: BlockData) -> list[Component]:
    """Those on the block itself and on its layers."""
    rows = [c for c in components_of_kind(network, Constraint) if c.local_name.endswith(_OWN_ROWS)]
    layers = filter(_is_layer, members(network, Block))
    return rows + [each for layer in layers for each in components_of_kind(layer, Constraint)]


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
