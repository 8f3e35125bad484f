"""What a transformation leaves on the model besides rows: cut families, maps and assumptions.

Everything here is plain data, so it follows the model through `clone` and pickling.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._arrays import Indices
from pyomo_nn._blocks import home
from pyomo_nn._pyomo import stored_relation
from pyomo_nn.expressions.assumptions import Assumptions
from pyomo_nn.formulations.formulate import VALID
from pyomo_nn.formulations.maximum import Maximum
from pyomo_nn.formulations.polyhedra import LinearDisjunction
from pyomo_nn.formulations.relu import Relu
from pyomo_nn.programs.cuts import Family
from pyomo_nn.programs.lp import INFINITE
from pyomo_nn.transformations.record.snapshot import State

FORMAT_VERSION = 3
RECORDS = "_pyomo_nn_records"
IDLE = "_pyomo_nn_idle"  # disjunctions that were deactivated, with their disjuncts and recipe
_RENAMED = {"stand_ins": "simpler_bodies"}  # fields, as released pickles name them


@dataclass(frozen=True, eq=False)
class Recipe:
    """A transformation and its options, without the targets."""

    name: str
    options: dict[str, Any]

    @staticmethod
    def that_wrote(block: BlockData) -> Recipe | None:
        """By the name of a transformation block, ours or Pyomo's. Its options are not known."""
        match = re.match(r"_pyomo_gdp_(\w+)_reformulation", block.local_name)
        return match and Recipe(f"gdp.{match[1]}", {})


@dataclass(eq=False)
class Part:
    """An exclusive choice: a whole disjunction, or with `xor=False` one disjunct on or off.

    `variables` are its x and then its z, without the z of disjuncts that proved empty.
    """

    variables: list[VarData]
    disjunction: LinearDisjunction
    function: Relu | Maximum | None
    families: list[Family] = field(default_factory=list)
    big_m_rows: tuple[ConstraintData, ...] = ()
    has_further_rows: bool = False  # beside those of `function`

    @property
    def is_ordinary(self) -> bool:
        """Neither a neuron nor nested. An on/off unit passes for a ReLU with further rows."""
        return (self.function is None or self.has_further_rows) and not self.disjunction.nested

    def indicators(self) -> list[VarData]:
        """Its z, and those of the disjunctions inside it."""
        columns = _indicator_columns(self.disjunction, np.arange(len(self.variables)))
        return [self.variables[j] for j in columns]


def _indicator_columns(disjunction: LinearDisjunction, columns: Indices) -> Iterator[int]:
    yield from columns[disjunction.domain.size :].tolist()
    for inner in disjunction.nested:
        yield from _indicator_columns(inner.disjunction, columns[inner.columns])


@dataclass(eq=False)
class Record:
    """One transformed disjunction.

    `rows` pairs each constraint written with the user's constraints that it stands for, and
    `written` with its expression. `outer` is the record of the disjunction that relaxed them again.
    With nonlinear rows, `nonlinear` is their form, and `linear_guarantee` that of the others.
    `simpler_bodies` pairs some rows with a body that has the same values at binary indicators.
    The `snapshot` has the disjunction and all that is in it, and the `assumptions` the rest.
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
    written: list[tuple[ConstraintData, RelationalExpression]] = field(default_factory=list)
    outer: Record | None = None
    version: int = FORMAT_VERSION
    nonlinear: str | None = None
    linear_guarantee: str | None = None
    uses_given_m: bool = False
    simpler_bodies: tuple[tuple[ConstraintData, NumericValue], ...] = ()
    recipe: Recipe | None = None
    snapshot: Sequence[State] = ()

    def in_force(self) -> bool:
        """Whether the model implies the disjunction, when every disjunct around it is on.

        It does not once the user has switched off one of its rows, or relaxed an indicator.
        """
        if self.parts:
            indicators = [z for part in self.parts for z in part.indicators()]
        else:
            indicators = [side.binary_indicator_var for side in self.disjunction.disjuncts]
        if not all(z.is_binary() or (z.fixed and z.value in (0, 1)) for z in indicators):
            return False
        return self.outer.in_force() if self.outer else self.rows_are_active()

    def rows_are_active(self) -> bool:
        blocks = {home(row) for row, _ in self.rows}
        return all(row.active for row, _ in self.rows) and all(map(_is_active, blocks))

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({_RENAMED.get(name, name): item for name, item in state.items()})
        if self.version > FORMAT_VERSION:
            raise ValueError("This model was transformed by a later release of pyomo_nn.")
        if self.version == 1:
            self._migrate()
        self.version = FORMAT_VERSION  # See `migration` for the rest.

    def _migrate(self) -> None:
        """Version 1 kept no expressions, so take those that the pickle has."""

        def with_expressions(rows: list[ConstraintData]) -> list:
            # A pickle has cycles, so a row may be still on its way in. That one goes unchecked.
            return [(row, was) for row in rows if (was := stored_relation(row)) is not None]

        sources = {id(source): source for _, sources in self.rows for source in sources}
        self.written = with_expressions([row for row, _ in self.rows])
        self.assumptions.constraints += with_expressions(list(sources.values()))
        box = self.assumptions.box
        self.assumptions.box = np.where(abs(box) >= INFINITE, np.copysign(np.inf, box), box)
        self.outer = None


def _is_active(block: BlockData | None) -> bool:
    return block is not None and block.active and home(block) is not None


def attach(block: BlockData, record: Record) -> None:
    block.__dict__.setdefault(RECORDS, []).append(record)


def set_records(block: BlockData, records: list[Record]) -> None:
    vars(block)[RECORDS] = records


def records_on(block: BlockData) -> list[Record]:
    return block.__dict__.get(RECORDS, [])


def all_records(model: BlockData) -> Iterator[Record]:
    """The records anywhere on the model, in nested and deactivated places too."""
    for block in model.block_data_objects(descend_into=(Block, Disjunct)):
        yield from records_on(block)
