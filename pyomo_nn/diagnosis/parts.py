"""A model in the parts that its author would name."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction

from pyomo_nn._blocks import active_in, is_in_a_network, networks_among, unconditional_in
from pyomo_nn.teaching.submodel import with_contents

RULES = (Constraint, LogicalConstraint, SOSConstraint, Disjunction)


def rules_of(model: BlockData) -> list[Any]:
    """The networks, and then all else that has to hold whichever disjuncts are chosen."""
    others = [each for kind in RULES for each in unconditional_in(model, kind)]
    return networks_among(active_in(model, Block)) + [r for r in others if not is_in_a_network(r)]


def disjuncts_of(rules: Iterable[Any]) -> ComponentSet:
    """The active ones, at any depth."""
    return ComponentSet(each for each in with_contents(rules) if each.ctype is Disjunct)


def indicators(disjunct: BlockData) -> ComponentSet:
    return ComponentSet([disjunct.indicator_var, disjunct.binary_indicator_var])


def variables_of(rules: Iterable[Any]) -> ComponentSet:
    """Those that their rows, sets and propositions mention, at any depth."""

    def mentioned(part: Any) -> Iterator[Any]:
        if part.ctype is SOSConstraint:
            yield from part.get_variables()
        elif part.ctype in (Constraint, LogicalConstraint, Objective):
            yield from identify_variables(part.expr)

    return ComponentSet(v for part in with_contents(rules) for v in mentioned(part))
