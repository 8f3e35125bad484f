"""The M that a user gives for a constraint, looked up in the order of gdp.bigm."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core import Suffix
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import GDP_Error

from pyomo_nn.transformations.record import records_on


def as_map(given: Any) -> Mapping[Any, Any]:
    """A lone M is for every constraint."""
    return ComponentMap(given.items() if isinstance(given, Mapping) else [(None, given)])


def given_big_m(constraint: ConstraintData, sign: int, argument: Mapping[Any, Any] | None) -> Any:
    """How far the body may pass its upper (`sign` 1) or lower (-1) side; None if nobody says."""
    for given in _candidates(constraint, argument):
        if not isinstance(given, tuple | list):
            given = (None, None) if given is None else (-given, given)
        if len(given) != 2:
            raise GDP_Error(
                f"The M of constraint '{constraint.name}' must be a number, or a pair for its "
                f"lower and upper side, not {given!r}."
            )
        if (own := given[sign > 0]) is not None:
            return sign * own
    return None


def _candidates(constraint: ConstraintData, argument: Mapping[Any, Any] | None) -> Iterator[Any]:
    blocks = [constraint.parent_block()]
    while (parent := blocks[-1].parent_block()) is not None:
        blocks.append(parent)
    suffixes = [s for block in blocks if type(s := vars(block).get("BigM")) is Suffix]
    own = constraint, constraint.parent_component()
    if records_on(blocks[0]) and suffixes:  # a row of an inner disjunction, with an M of its own
        yield suffixes[0].get(constraint)
    if argument:
        yield from (argument.get(key) for key in (*own, *blocks, None))
    yield from (suffix.get(key) for suffix in suffixes for key in own)
    yield from (suffix.get(None) for suffix in suffixes)
