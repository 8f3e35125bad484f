"""What a transformation leaves on the model besides rows: cut families, maps and assumptions.

Everything here is plain data, so it follows the model through `clone` and pickling.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo.core import Block
from pyomo.gdp import Disjunct

from pyomo_nn.formulations.cuts import Family
from pyomo_nn.formulations.formulate import VALID
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import LinearDisjunction
from pyomo_nn.formulations.ramp import Ramp
from pyomo_nn.transformations.assumptions import Assumptions

FORMAT_VERSION = 1
_ATTRIBUTE = "_pyomo_nn_records"


@dataclass(eq=False)
class Part:
    """An exclusive choice: a whole disjunction, or with `xor=False` one disjunct on or off.

    `variables` are its x and then its z, without the z of disjuncts that proved empty.
    """

    variables: list[Any]
    disjunction: LinearDisjunction
    function: Ramp | Maximum | None
    families: list[Family] = field(default_factory=list)


@dataclass(eq=False)
class Record:
    """One transformed disjunction.

    `rows` pairs each constraint written with the user's constraints that it stands for.
    """

    disjunction: Any
    formulation: str
    recognised: str = ""
    guarantee: str = VALID
    family_guarantee: str = VALID
    fallback_reason: str | None = None
    pruned: list[Any] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    rows: list[tuple[Any, list[Any]]] = field(default_factory=list)
    cuts: list[Any] = field(default_factory=list)
    assumptions: Assumptions = field(default_factory=Assumptions)
    version: int = FORMAT_VERSION

    def in_force(self) -> bool:
        """False once the user has switched off any of its rows: its cuts may then be wrong."""
        return all(_is_active(row) for row, _ in self.rows)


def _is_active(row: Any) -> bool:
    block = None if row.parent_component() is None else row.parent_block()  # None once deleted
    return block is not None and block.active and row.active


def attach(block: Any, record: Record) -> None:
    block.__dict__.setdefault(_ATTRIBUTE, []).append(record)


def records_on(block: Any) -> list[Record]:
    return block.__dict__.get(_ATTRIBUTE, [])


def all_records(model: Any) -> Iterator[Record]:
    """The records anywhere on the model, in nested and deactivated places too."""
    for block in model.block_data_objects(descend_into=(Block, Disjunct)):
        yield from records_on(block)
