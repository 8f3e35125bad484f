"""Compile: read a fully transformed model as arrays, or say why it cannot be solved."""

from __future__ import annotations

import logging

from pyomo.core import Block, Constraint, LogicalConstraint, Objective
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._blocks import disjuncts_set_aside, members, root_of
from pyomo_nn.transformations.edits.refresh import refresh
from pyomo_nn.transformations.edits.written import are_all_rewritten
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import Compiled, read_model

logger = logging.getLogger("pyomo.gdp.nn")


def present_contents(model: BlockData) -> Contents:
    """Once the model has been brought up to date with its edits."""
    refresh(model)
    contents = Contents(model)
    if are_all_rewritten(contents.records):
        logger.warning(
            "All rows of the disjunctions have been rewritten, as by core.scale_model. They are "
            "solved as they stand: without cuts, and without a check that they are up to date."
        )
        contents.records, contents.inner_records, contents.blocks = [], [], []
    return contents


def compile_model(
    model: BlockData, contents: Contents | None = None, relaxed: bool = False
) -> Compiled:
    """With `relaxed`, a disjunction keeps its cuts though its indicators are no longer binary."""
    contents = contents or present_contents(model)
    _refuse_unfinished(model, contents)
    compiled = read_model(contents, relaxed=relaxed)
    _refuse_strays(contents.blocks + members(model, Block), compiled.variables)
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
    for kind in components.keys() - {Constraint, Objective}:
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
    roots = {id(root_of(block)) for block in blocks}
    for variable in {id(v.parent_component()): v for v in variables}.values():
        component = variable.parent_component()
        if component is None or id(root_of(component)) not in roots:
            name = "A variable" if component is None else f"Variable '{variable.name}'"
            raise ValueError(
                f"{name} is used in the model but is not part of it. Assign its block to the "
                "model first, as in `model.nn = NetworkBlock(...)`."
            )
