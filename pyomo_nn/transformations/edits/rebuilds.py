"""Build again the networks whose inputs have changed."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunction, GDP_Error

from pyomo_nn._blocks import blocks_around, blocks_in_use, is_transformed, members, networks_among
from pyomo_nn._pyomo import unlink_relaxed
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.network.rebuild import Rebuild
from pyomo_nn.transformations.edits.networks import RECIPE, network_of
from pyomo_nn.transformations.edits.written import Written, foreign_rows_stale
from pyomo_nn.transformations.record import Recipe
from pyomo_nn.transformations.record.snapshot import SNAPSHOT, first_edit


def layers_to_replace(network: BlockData, written: Written, why: str) -> list[BlockData]:
    """It refuses where something of the user's would be lost with them."""
    stale = f"Block '{network.name}' is stale: {why}. Build a new block in its place"
    if (embedding := vars(network).get("_embedding")) is None:
        raise GDP_Error(f"{stale}: an earlier release did not note which of its bounds are yours.")
    layers = list(embedding.layers.values())
    blocks = [b for layer in layers for b in blocks_in_use(layer, unless=Recipe.that_wrote)]
    parts = {id(m) for b in blocks for kind in (Constraint, Disjunction) for m in members(b, kind)}
    records = filter(None, (written.records.get(id(each)) for each, _ in embedding.disjunctions))
    if (
        not embedding.is_as_written()
        or parts - {id(member) for member, _ in embedding.relations + embedding.disjunctions}
        or any(first_edit(record.snapshot) for record in records)
    ):
        raise GDP_Error(f"{stale}: its own rows were edited, or some were added to its layers.")
    return layers


def recipe_of(network: BlockData, default: Recipe | None) -> Recipe | None:
    """For the disjunctions that it will have. None if those that it has are not transformed."""
    for disjunction, _ in network._embedding.disjunctions:
        row = disjunction.algebraic_constraint
        return None if row is None else Recipe.that_wrote(row.parent_block())
    return vars(network).get(RECIPE, default)


def clear(network: BlockData) -> Rebuild:
    for _, disjuncts in network._embedding.disjunctions:
        for disjunct in filter(is_transformed, disjuncts):  # by one of Pyomo's transformations
            unlink_relaxed(disjunct)
    vars(network)[SNAPSHOT] = None
    return Rebuild(network)


def write_again(waiting: list[Rebuild], written: Written) -> None:
    """Each as soon as its inputs have bounds, which other networks may have to give."""
    used = ComponentSet(_variables_in_use(waiting, written) if waiting else ())
    known: dict[Any, Any] = {}
    while waiting:
        ready = [each for each in waiting if not any(each.reads(other) for other in waiting)]
        failed, model = {}, ModelBounds(written.model, Reader(fixed_are_constant=False))
        for each in ready:
            try:
                each.write(model, used, known)
            except ValueError as error:
                failed[each] = f"Block '{each.block.name}' cannot follow its inputs: {error}."
        if len(failed) == len(ready):
            raise GDP_Error(next(iter(failed.values()), "Networks read each other's outputs."))
        waiting = [each for each in waiting if each in failed or each not in ready]


def _variables_in_use(rebuilds: list[Rebuild], written: Written) -> Iterator[Any]:
    """In the inputs of networks, and in the user's own rows, active or not."""
    for network in networks_among(written.blocks):
        yield from (variable for item in network.inputs for variable in identify_variables(item))
    for block in blocks_in_use(written.model, unless=_is_ours):
        rows = [
            r for kind in (Constraint, Objective, LogicalConstraint) for r in members(block, kind)
        ]
        own = [variable for row in rows for variable in identify_variables(row.expr)]
        own += [v for each in members(block, SOSConstraint) for v in each.get_variables()]
        for disjunct in filter(written.is_foreign, [block, *blocks_around(block)]):
            for variable in (v for v in own for each in rebuilds if v in each.variables):
                raise foreign_rows_stale(disjunct, f"the bounds of '{variable.name}' change")
        yield from own


def _is_ours(block: BlockData) -> bool:
    return bool(Recipe.that_wrote(block) or network_of(block))
