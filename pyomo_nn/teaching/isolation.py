"""Set one disjunction or proposition apart from the rest of a copy of its model."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

_IN_FORCE = (Constraint, LogicalConstraint, SOSConstraint, Objective, Disjunction, Disjunct)


def check_subject(subject: Any, *kinds: type) -> None:
    """It must be of one of these kinds, on a model, and not yet transformed."""
    kind = getattr(subject, "ctype", None)
    if kind is None or kind not in kinds:
        expected = " or a ".join(each.__name__ for each in kinds)
        raise TypeError(f"expected one {expected}, not {type(subject).__name__}")
    if kind is Disjunction and subject.is_indexed():
        raise TypeError(f"'{subject.name}' is indexed; pick one of its disjunctions")
    if subject.model() is None:
        raise GDP_Error(f"Add the {kind.__name__} to a model first.")
    block = subject
    while block is not None and block.active:
        block = block.parent_block()
    if block is not None:
        raise GDP_Error(
            f"{kind.__name__} '{subject.name}' is transformed or deactivated. Pass it before any "
            "transformation, or transform with create_using, which keeps the original."
        )
    if subject.model().is_constructed() and subject.is_indexed() and not len(subject):
        raise GDP_Error(f"'{subject.name}' holds no proposition.")


def isolate(subject: Any, kept: Iterable[Any], variables: Iterable[VarData]) -> None:
    """Switch off all of the model but `subject`, `kept`, and an objective in these variables."""
    model, block = subject.model(), subject.parent_block()
    while block is not None:  # A disjunct around it is taken as if that were on.
        parent = block.parent_block()
        if block.ctype is Disjunct:
            parent.reclassify_component_type(block.parent_component(), Block)
        block = parent

    kept, own = ComponentSet([subject, *kept]), ComponentSet(variables)
    every = model.component_data_objects(_IN_FORCE, active=True, descend_into=(Block, Disjunct))
    for other in [each for each in every if each not in kept]:
        if other.ctype is Disjunct:
            other._deactivate_without_fixing_indicator()
        # Some transformations choose their cuts by the objective.
        elif other.ctype is not Objective or ComponentSet(identify_variables(other.expr)) - own:
            other.deactivate()
    for block in model.block_data_objects(descend_into=(Block, Disjunct)):
        vars(block).pop("_stale_reason", None)  # Taking a network apart was our own doing.
