"""Which disjunctions to transform, and in what order."""

from __future__ import annotations

import logging
from collections import defaultdict

from pyomo.core import Block, LogicalConstraint, TransformationFactory
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData
from pyomo.gdp.util import GDPTree, get_gdp_tree

from pyomo_nn._blocks import active_in, disjuncts_set_aside

logger = logging.getLogger("pyomo.gdp.nn")


def innermost_first(
    instance: BlockData, targets: list[ComponentData] | None
) -> list[list[DisjunctionData]]:
    """The targeted disjunctions by depth, once logical constraints have become rows.

    As in Pyomo, a disjunction is nested where the Disjunction is declared, not its Disjuncts.
    """
    active = []
    for target in [instance] if targets is None else targets:
        if target.active:
            active.append(target)
        else:
            logger.warning(f"Skipping the deactivated target '{target.name}'.")
    tree = get_gdp_tree(active, instance)
    blocks = [target for target in active if target.ctype in (Block, Disjunct)]
    blocks += tree.disjunct_nodes
    logical = [block for block in blocks if _has_logic(block)]
    if logical:
        TransformationFactory("contrib.logical_to_disjunctive").apply_to(instance, targets=logical)
        tree = get_gdp_tree(active, instance)

    levels, apart = defaultdict(list), []
    for node in tree.vertices:
        if node.ctype is Disjunct:
            apart += [d for d in _inner_disjuncts(node, tree) if node not in _ancestors(d, tree)]
        elif node.ctype is Disjunction and not node.is_indexed() and node.active:
            if not node.disjuncts:
                raise GDP_Error(f"Disjunction '{node.name}' is empty.")
            levels[len(_ancestors(node, tree))].append(node)
    if apart:
        logger.warning(
            f"Disjunction '{tree.parent(apart[0]).name}' is declared outside the disjunct that "
            f"holds '{apart[0].name}', so it binds even when that disjunct is off. "
            "To nest it, declare the Disjunction on that disjunct."
        )
    return [levels[depth] for depth in sorted(levels, reverse=True)]


def _has_logic(block: BlockData) -> bool:
    members = block.values() if block.is_indexed() else [block]
    return any(active_in(member, LogicalConstraint) for member in members)


def _ancestors(node: DisjunctData | DisjunctionData, tree: GDPTree) -> list[DisjunctData]:
    parent = tree.parent_disjunct(node)
    return [] if parent is None else [parent, *_ancestors(parent, tree)]


def _inner_disjuncts(disjunct: DisjunctData, tree: GDPTree) -> list[DisjunctData]:
    """The Disjuncts declared in this one, all of which have to be transformed with it."""
    found = active_in(disjunct, Disjunct)
    if any(inner not in tree.vertices for inner in found):
        aside = disjuncts_set_aside(disjunct.model())
        found = [inner for inner in found if inner in tree.vertices or id(inner) not in aside]
    for inner in found:
        if inner not in tree.vertices:
            raise GDP_Error(
                f"Found active disjunct '{inner.name}' in disjunct '{disjunct.name}', but in no "
                "disjunction that is being transformed. Deactivate it, or target its disjunction."
            )
    return found
