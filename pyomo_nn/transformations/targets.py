"""Which disjunctions to transform, and in what order."""

from __future__ import annotations

import logging
from collections import defaultdict
from typing import Any

from pyomo.core import Block, LogicalConstraint, TransformationFactory
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.util import get_gdp_tree

from pyomo_nn.transformations.disjuncts import components_in

logger = logging.getLogger("pyomo.gdp.nn")


def innermost_first(instance: Any, targets: list[Any] | None) -> list[list[Any]]:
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

    levels = defaultdict(list)
    for node in tree.vertices:
        if node.ctype is Disjunct:
            _check_inner_disjuncts(node, tree)
        elif node.ctype is Disjunction and not node.is_indexed() and node.active:
            if not node.disjuncts:
                raise GDP_Error(f"Disjunction '{node.name}' is empty.")
            levels[_depth(node, tree)].append(node)
    return [levels[depth] for depth in sorted(levels, reverse=True)]


def _has_logic(block: Any) -> bool:
    members = block.values() if block.is_indexed() else [block]
    return any(_active(member, LogicalConstraint) for member in members)


def _active(block: Any, kind: Any) -> list[Any]:
    components = (component for component in components_in(block) if component.ctype is kind)
    return [member for component in components for member in component.values() if member.active]


def _depth(node: Any, tree: Any) -> int:
    parent = tree.parent_disjunct(node)
    return 0 if parent is None else 1 + _depth(parent, tree)


def _check_inner_disjuncts(disjunct: Any, tree: Any) -> None:
    for inner in _active(disjunct, Disjunct):
        if inner not in tree.vertices:
            raise GDP_Error(
                f"Found active disjunct '{inner.name}' in disjunct '{disjunct.name}', but in no "
                "disjunction that is being transformed. Deactivate it, or target its disjunction."
            )
