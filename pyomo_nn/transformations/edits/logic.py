"""Logical constraints and BooleanVars, once rows and binaries stand for them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

from pyomo.core import Block, BooleanVar, LogicalConstraint, TransformationFactory, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.gdp import Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import home, members
from pyomo_nn._pyomo import active_flag, components_of
from pyomo_nn.expressions.linear import present_range
from pyomo_nn.transformations.record.snapshot import LOGIC, Flag, first_edit, retire, states

FIXED_BOOLEANS = "_pyomo_nn_fixed_booleans"


@contextmanager
def noting_logic(blocks: list[BlockData]) -> Iterator[None]:
    """Note the logical constraints that the body turns into rows, and the fixed BooleanVars."""
    before = [[each for each in members(b, LogicalConstraint) if each.active] for b in blocks]
    yield
    for block, constraints in zip(blocks, before, strict=True):
        if done := [each for each in constraints if not each.active]:
            retire(done)
            vars(block)[LOGIC] = (vars(block).get(LOGIC) or []) + states(done)
        _note_fixed(block)


def edit_of(block: BlockData) -> str | None:
    return first_edit(vars(block).get(LOGIC) or ())


def written_on(block: BlockData, why: str) -> list[BlockData]:
    """The sub-blocks that hold the rows of its logical constraints."""
    parts = [b for b in members(block, Block) if b.component("auxiliary_disjunctions") is not None]
    ours = {id(state.member) for state in vars(block)[LOGIC]}
    if len(parts) > 1 and any(
        not c.active and id(c) not in ours for c in members(block, LogicalConstraint)
    ):
        raise GDP_Error(
            f"The model is stale: {why}, beside logic that another package's transformation took. "
            "Make the change first, and then transform a fresh copy."
        )
    return parts


def take_back(block: BlockData, parts: list[BlockData]) -> None:
    """The binaries stay, as the BooleanVars are tied to them."""
    for part in parts:
        for component in components_of(part):
            if component.ctype is not Var:
                part.del_component(component)
    ours = [state.member for state in vars(block)[LOGIC] if home(state.member) is not None]
    for constraint in ours:
        if active_flag(constraint) is Flag.RETIRED:
            constraint.activate()
    vars(block)[LOGIC] = states(each for each in ours if not each.active)


def write_again(block: BlockData) -> list[DisjunctionData]:
    """Returns the disjunctions that counting, as in `atleast`, has added."""
    if not (active := [each for each in members(block, LogicalConstraint) if each.active]):
        return []
    with noting_logic([block]):
        TransformationFactory("contrib.logical_to_disjunctive").apply_to(block, targets=active)
    return members(members(block, Block)[-1], Disjunction)


def parted_booleans(
    blocks: Iterable[BlockData],
) -> Iterator[tuple[BooleanVarData, str, Callable[[], None]]]:
    """A solver sees only a BooleanVar's binary, which Pyomo does not keep in step with it."""
    for block in blocks:
        noted = {id(boolean): was for boolean, was in vars(block).get(FIXED_BOOLEANS) or ()}
        for boolean in members(block, BooleanVar):
            was = noted.get(id(boolean))
            if boolean.fixed and _binary_is_held_at(boolean, boolean.value) is False:
                if was == boolean.value and boolean.get_associated_binary().fixed:
                    raise GDP_Error(
                        f"BooleanVar '{boolean.name}' and its binary are fixed at odds."
                    )
                yield boolean, f"it is fixed at {boolean.value}", partial(_follow, boolean)
            elif not boolean.fixed and _binary_is_held_at(boolean, was):
                yield boolean, "it was freed", partial(_follow, boolean)


def _follow(boolean: BooleanVarData) -> None:
    binary = boolean.get_associated_binary()
    binary.fixed = boolean.fixed
    if boolean.fixed:
        binary.set_value(int(boolean.value))
    _note_fixed(boolean.parent_block(), boolean)


def _note_fixed(block: BlockData, only: BooleanVarData | None = None) -> None:
    booleans = members(block, BooleanVar) if only is None else [only]
    others = [
        p for p in vars(block).get(FIXED_BOOLEANS) or () if only is not None and p[0] is not only
    ]
    fixed = others + [(each, each.value) for each in booleans if each.fixed]
    if fixed or vars(block).get(FIXED_BOOLEANS):
        vars(block)[FIXED_BOOLEANS] = fixed


def _binary_is_held_at(boolean: BooleanVarData, value: bool | None) -> bool | None:
    """None if there is no binary, or no value to compare with."""
    binary = boolean.get_associated_binary()
    if binary is None or value is None:
        return None
    return all(abs(end - value) < 0.5 for end in present_range(binary))
