"""What a transformation leaves on the model besides rows: cut families, maps and assumptions.

Everything here is plain data, so it follows the model through `clone` and pickling.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn.formulations.formulate import VALID
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import LinearDisjunction
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.cuts import Family
from pyomo_nn.transformations.staleness.assumptions import Assumptions

FORMAT_VERSION = 1
_ATTRIBUTE = "_pyomo_nn_records"


@dataclass(eq=False)
class Part:
    """An exclusive choice: a whole disjunction, or with `xor=False` one disjunct on or off.

    `variables` are its x and then its z, without the z of disjuncts that proved empty.
    """

    variables: list[VarData]
    disjunction: LinearDisjunction
    function: Relu | Maximum | None
    families: list[Family] = field(default_factory=list)


@dataclass(eq=False)
class Record:
    """One transformed disjunction.

    `rows` pairs each constraint written with the user's constraints that it stands for.
    """

    disjunction: DisjunctionData
    formulation: str
    recognised: str = ""
    guarantee: str = VALID
    family_guarantee: str = VALID
    fallback_reason: str | None = None
    pruned: list[DisjunctData] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    rows: list[tuple[ConstraintData, list[ConstraintData]]] = field(default_factory=list)
    cuts: list[ConstraintData] = field(default_factory=list)
    assumptions: Assumptions = field(default_factory=Assumptions)
    version: int = FORMAT_VERSION

    def in_force(self) -> bool:
        """False once the user has switched off any of its rows: its cuts may then be wrong."""
        return all(_is_active(row) for row, _ in self.rows)


def _is_active(row: ConstraintData) -> bool:
    block = None if row.parent_component() is None else row.parent_block()  # None once deleted
    return block is not None and block.active and row.active


def attach(block: BlockData, record: Record) -> None:
    block.__dict__.setdefault(_ATTRIBUTE, []).append(record)


def records_on(block: BlockData) -> list[Record]:
    return block.__dict__.get(_ATTRIBUTE, [])


def all_records(model: BlockData) -> Iterator[Record]:
    """The records anywhere on the model, in nested and deactivated places too."""
    for block in model.block_data_objects(descend_into=(Block, Disjunct)):
        yield from records_on(block)
