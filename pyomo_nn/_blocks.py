"""Walk Pyomo's blocks. On one as small as a Disjunct, its own iterators are much slower."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component, ComponentData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._pyomo import (
    active_flag,
    components_of,
    components_of_kind,
    is_member,
    kinds_on,
    stored_members,
)


def values_of(component: Component) -> Iterable[ComponentData]:
    return component.values() if component.is_indexed() else stored_members(component)


def home(member: ComponentData) -> BlockData | None:
    """The block that holds this; None once it has been deleted, in whichever way."""
    component = member.parent_component()
    if component is None or not is_member(member, component):
        return None
    return component.parent_block()


def label(member: ComponentData) -> str:
    """Its kind and its name, or as much of them as a deleted member can still tell."""
    if (component := member.parent_component()) is None:
        return "a component"
    return f"{component.ctype.__name__} '{(component if home(member) is None else member).name}'"


def same_members(a: Sequence[object], b: Sequence[object]) -> bool:
    return list(map(id, a)) == list(map(id, b))


def members(block: BlockData, kind: type) -> list[ComponentData]:
    """The members of this block's own components of one kind, active or not."""
    if kind not in kinds_on(block):
        return []
    return [each for part in components_of_kind(block, kind) for each in values_of(part)]


def components_in(block: BlockData) -> list[Component]:
    """The components of a block and of its active sub-blocks, but not of its Disjuncts."""
    if Block not in kinds_on(block):
        return components_of(block)
    found = []
    for component in components_of(block):
        found.append(component)
        if component.ctype is Block:
            for child in component.values():
                if child.active:
                    found += components_in(child)
    return found


def active_in(block: BlockData, *kinds: type) -> list[ComponentData]:
    """The active members of `components_in`, of these kinds. Each comes once, References or not."""
    if kinds_on(block).isdisjoint((Block, *kinds)):
        return []
    chosen = [component for component in components_in(block) if component.ctype in kinds]
    return list({id(m): m for part in chosen for m in values_of(part) if active_flag(m)}.values())


def unconditional_in(block: BlockData, kind: type) -> list[ComponentData]:
    """As `active_in`, less what a Reference brings in from a Disjunct: that need not hold."""
    found = active_in(block, kind)
    homes = {id(home): home for home in (member.parent_block() for member in found)}
    given = {id(disjunct) for disjunct in (block, *disjuncts_around(block))}
    sure = {
        key
        for key, home in homes.items()
        if all(id(b) in given for b in (home, *disjuncts_around(home)) if b.ctype is Disjunct)
    }
    return [member for member in found if id(member.parent_block()) in sure]


def blocks_in_use(
    block: BlockData, unless: Callable[[BlockData], object] | None = None
) -> list[BlockData]:
    """This block, and the active Blocks and active or transformed Disjuncts in it, at any depth."""
    found, seen = [block], {id(block)}
    for parent in found:
        if kinds_on(parent).isdisjoint((Block, Disjunct)):
            continue
        for child in members(parent, Block) + members(parent, Disjunct):
            if (child.active or is_transformed(child)) and id(child) not in seen:
                seen.add(id(child))
                found += () if unless and unless(child) else (child,)
    return found


def is_transformed(block: BlockData) -> bool:
    return isinstance(block, DisjunctData) and block.transformation_block is not None


def disjuncts_set_aside(model: BlockData) -> set[int]:
    """The ids of the disjuncts that are left out with their Disjunction, as in Pyomo."""
    every = model.component_data_objects(Disjunction, descend_into=(Block, Disjunct))
    off = (each for each in every if not each.active and each.algebraic_constraint is None)
    return {id(d) for each in off for d in each.disjuncts if d.transformation_block is None}


def blocks_around(component: ComponentData) -> Iterator[BlockData]:
    """Innermost first."""
    while (component := component.parent_block()) is not None:
        yield component


def root_of(component: ComponentData) -> BlockData:
    """Its model, or else the outermost block that holds it."""
    return [component, *blocks_around(component)][-1]


def disjuncts_around(component: ComponentData) -> list[DisjunctData]:
    """The Disjuncts on which this is declared, innermost first."""
    found = []
    while (component := component.parent_block()) is not None:
        if component.ctype is Disjunct:
            found.append(component)
    return found


def networks_among(blocks: Iterable[BlockData]) -> list[BlockData]:
    return [block for block in blocks if "_stale_reason" in vars(block)]


def is_in_a_network(component: ComponentData) -> bool:
    return bool(networks_among(blocks_around(component)))
