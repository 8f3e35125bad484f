"""What the transformations and the networks have written on a model."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import blocks_around, blocks_in_use, home, is_transformed, networks_among
from pyomo_nn._pyomo import stored_relation
from pyomo_nn.expressions.linear import NotLinear, Reader
from pyomo_nn.programs.tolerances import ROUNDING
from pyomo_nn.transformations.record import Record, records_on
from pyomo_nn.transformations.record.migration import migrate


class Written:
    """`records` and `networks` go by the id of the disjunction or block, until taken back."""

    def __init__(self, model: BlockData) -> None:
        self.model, self.blocks = model, blocks_in_use(model)
        migrate(self.blocks)
        self.block_of = {record: block for block in self.blocks for record in records_on(block)}
        self.records = {id(record.disjunction): record for record in self.block_of}
        self.networks = {id(block): block for block in networks_among(self.blocks)}
        self.in_use = set(map(id, self.blocks))
        self.gone: set[int] = set()  # the disjunctions that have been taken back

    @cached_property
    def _by_disjunct(self) -> dict[int, list[Record]]:
        found: dict[int, list[Record]] = {}
        for record in self.block_of:
            for disjunct in disjuncts_of(record):
                found.setdefault(id(disjunct), []).append(record)
        return found

    def records_of(self, disjunct: BlockData) -> list[Record]:
        """Several disjunctions may share it."""
        return self._by_disjunct.get(id(disjunct), [])

    def is_foreign(self, block: BlockData) -> bool:
        """Whether it is a disjunct that one of Pyomo's own transformations has taken."""
        return is_transformed(block) and not self.records_of(block)

    def foreign_around(self, part: ComponentData) -> DisjunctData | None:
        return next(filter(self.is_foreign, blocks_around(part)), None)

    def refuse_rewritten_rows(self) -> None:
        for record in self.records.values():
            for row, was in record.written:
                if (
                    stored_relation(row) is not was
                    and home(row) is not None
                    and not _says(row, was)
                ):
                    raise own_rows_edited(record, f"row '{row.name}' was rewritten")


def _says(row: ConstraintData, was: RelationalExpression) -> bool:
    """Whether it is the same linear row at the present fixed values, as GDPopt leaves it."""
    reader, earlier = Reader(fixed_are_constant=True), Constraint(expr=was)
    earlier.construct()
    try:
        now, then = reader.row(row), reader.row(earlier)
    except (NotLinear, ValueError):
        return False
    numbers = [
        [r.lower, r.upper, *(r.body.terms.get(j, 0) for j in {*now.columns, *then.columns})]
        for r in (now, then)
    ]
    return bool(np.allclose(numbers[0], numbers[1], rtol=ROUNDING, atol=0))


def disjuncts_of(record: Record) -> list[DisjunctData]:
    """As they were when it was transformed."""
    return [member for member, *_ in record.snapshot if isinstance(member, DisjunctData)]


def are_all_rewritten(records: list[Record]) -> bool:
    """As by core.scale_model. The model is then a plain MIP."""
    written = [pair for record in records for pair in record.written]
    return len(written) > len(records) and all(stored_relation(r) is not was for r, was in written)


def own_rows_edited(record: Record, how: str) -> GDP_Error:
    return GDP_Error(
        f"The rows that {record.formulation} wrote for disjunction '{record.disjunction.name}' are "
        f"stale: {how}. Edit the disjunction instead, or transform a fresh copy of the model."
    )


def foreign_rows_stale(disjunct: DisjunctData, how: str) -> GDP_Error:
    return GDP_Error(
        f"The rows of disjunct '{disjunct.name}' are stale: {how}. Another package's "
        "transformation wrote them, so make the change first, and then transform a fresh copy."
    )
