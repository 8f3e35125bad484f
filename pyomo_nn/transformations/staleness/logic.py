"""Logical constraints and BooleanVars, once rows and binaries stand for them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyomo.core import BooleanVar, LogicalConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.gdp import GDP_Error

from pyomo_nn._blocks import members
from pyomo_nn.expressions.linear import present_range
from pyomo_nn.transformations.staleness.snapshot import remember, retire

FIXED_BOOLEANS = "_pyomo_nn_fixed_booleans"


@contextmanager
def noting_logic(blocks: list[BlockData]) -> Iterator[None]:
    """Note the logical constraints that the body turns into rows, and the fixed BooleanVars."""
    before = [[each for each in members(b, LogicalConstraint) if each.active] for b in blocks]
    yield
    for block, constraints in zip(blocks, before, strict=True):
        if done := [each for each in constraints if not each.active]:
            retire(done)
            remember(block, done)
        if fixed := [(each, each.value) for each in members(block, BooleanVar) if each.fixed]:
            vars(block)[FIXED_BOOLEANS] = (vars(block).get(FIXED_BOOLEANS) or []) + fixed


def refuse_parted_booleans(blocks: Iterable[BlockData]) -> None:
    """A solver sees only a BooleanVar's binary, which Pyomo does not keep in step with it."""
    for block in blocks:
        for boolean in members(block, BooleanVar):
            if boolean.fixed and _binary_is_held_at(boolean, boolean.value) is False:
                call = f"fix({int(boolean.value)})"
                raise _parted(boolean, f"is fixed at {boolean.value}, but its binary is not", call)
        for boolean, was in vars(block).get(FIXED_BOOLEANS) or ():
            if not boolean.fixed and _binary_is_held_at(boolean, was):
                raise _parted(boolean, "was freed, but its binary is still fixed", "unfix()")


def _binary_is_held_at(boolean: BooleanVarData, value: bool | None) -> bool | None:
    """None if there is no binary, or no value to compare with."""
    binary = boolean.get_associated_binary()
    if binary is None or value is None:
        return None
    return all(abs(end - value) < 0.5 for end in present_range(binary))


def _parted(boolean: BooleanVarData, how: str, call: str) -> GDP_Error:
    return GDP_Error(
        f"The model is stale: BooleanVar '{boolean.name}' {how}. Call "
        f"{boolean.name}.get_associated_binary().{call} too, or transform a fresh copy."
    )
