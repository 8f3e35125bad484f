"""Compile: read a fully transformed model as arrays, or say why it cannot be solved."""

from __future__ import annotations

from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._blocks import disjuncts_set_aside, members
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled, read_model
from pyomo_nn.transformations.staleness.check import (
    forget_if_rewritten,
    refuse_edited,
    refuse_stale,
)


def compile_model(
    model: BlockData, contents: Contents | None = None, relaxed: bool = False
) -> Compiled:
    """With `relaxed`, a disjunction keeps its cuts though its indicators are no longer binary."""
    contents = contents or Contents(model)
    forget_if_rewritten(contents)
    refuse_edited(contents)
    _refuse_unfinished(model, contents)
    compiled = read_model(contents, relaxed=relaxed)
    _refuse_strays(contents.blocks + members(model, Block), compiled.variables)
    refuse_stale(contents)
    return compiled


def _refuse_unfinished(model: BlockData, contents: Contents) -> None:
    components = dict(contents.components)
    if disjuncts := components.pop(Disjunct, None):
        aside = disjuncts_set_aside(model)
        if waiting := [disjunct for disjunct in disjuncts if id(disjunct) not in aside]:
            components[Disjunct] = waiting
    for kind in (Disjunction, Disjunct, LogicalConstraint):
        if kind in components:
            raise GDP_Error(
                f"{kind.__name__} '{components[kind][0].name}' is not transformed. First call "
                "TransformationFactory('gdp.ideal_nonextended').apply_to(model)."
            )
    for kind in components.keys() - {Constraint, Objective, SOSConstraint}:
        raise ValueError(
            f"'{components[kind][0].name}' is a {kind.__name__}, which pyomo_nn cannot pass to a "
            "solver. Solve this model through SolverFactory."
        )
    if len(components.get(Objective, [])) > 1:
        names = ", ".join(objective.name for objective in components[Objective])
        raise ValueError(f"The model has several active objectives ({names}); keep one.")


def _refuse_strays(blocks: list[BlockData], variables: list[VarData]) -> None:
    """A variable of a block that was never attached comes without the rows that define it."""
    # A Reference may bring in a block of another model, active or not, as gdp.mbigm's do.
    roots = {id(_root(block)) for block in blocks}
    for variable in {id(v.parent_component()): v for v in variables}.values():
        component = variable.parent_component()
        if component is None or id(_root(component)) not in roots:
            name = "A variable" if component is None else f"Variable '{variable.name}'"
            raise ValueError(
                f"{name} is used in the model but is not part of it. Assign its block to the "
                "model first, as in `model.nn = NetworkBlock(...)`."
            )


def _root(component: ComponentData) -> BlockData:
    while (parent := component.parent_block()) is not None:
        component = parent
    return component
