"""Records of versions 1 and 2 kept neither their options nor a snapshot of their own."""

from __future__ import annotations

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.logical_constraint import LogicalConstraintData
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import disjuncts_around, is_transformed, members, networks_among
from pyomo_nn._pyomo import rows_written_for
from pyomo_nn.transformations.record import Recipe, Record, records_on
from pyomo_nn.transformations.record.snapshot import LOGIC, SNAPSHOT, State, retire, states


def migrate(blocks: list[BlockData]) -> None:
    """It waits for the first use, as a pickle has cycles and is not whole while it is read."""
    old = [b for b in blocks if any(record.recipe is None for record in records_on(b))]
    if not old:
        return
    every = (each for block in blocks for each in members(block, Disjunction))
    owner = {id(disjunct): each for each in every for disjunct in each.disjuncts}
    for block in old:
        recipe, before = Recipe.that_wrote(block), list[DisjunctionData]()
        snapshots = _by_disjunction(vars(block).pop(SNAPSHOT, None) or [])
        for record in records_on(block):
            record.recipe = recipe
            record.snapshot = snapshots.get(id(record.disjunction)) or _of_version_1(record)
            # The rows behind a bound were noted by the first record that needed them.
            leaned_on = [c for c, _ in record.assumptions.constraints]
            around = [owner.get(id(d)) for each in leaned_on for d in disjuncts_around(each)]
            record.assumptions.add_disjunctions(
                d for d in around + before if d is not None and d is not record.disjunction
            )
            before = [record.disjunction] if leaned_on else before
    for block in blocks:
        if snapshot := vars(block).get(SNAPSHOT):
            logic = [state for state in snapshot if isinstance(state.member, LogicalConstraintData)]
            vars(block)[LOGIC] = logic
            if not networks_among([block]):
                del vars(block)[SNAPSHOT]


def _by_disjunction(snapshot: list[State]) -> dict[int, list[State]]:
    """Version 2 had one list for a block, with each disjunction before its own parts."""
    found: dict[int, list[State]] = {}
    for state in snapshot:
        if isinstance(state.member, DisjunctionData):
            own = found[id(state.member)] = []
        own.append(state)
    return found


def _of_version_1(record: Record) -> list[State]:
    disjuncts = record.disjunction.disjuncts
    sources = [source for _, sources in record.rows for source in sources]
    for disjunct in filter(is_transformed, disjuncts):  # those that the fallback took
        constraints = disjunct.component_data_objects(Constraint, descend_into=Block)
        sources += [c for c in constraints if rows_written_for(c, disjunct.transformation_block)]
    retire([record.disjunction, *sources])
    return states([record.disjunction, *disjuncts, *sources])
