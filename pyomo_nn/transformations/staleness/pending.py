"""Take the snapshot of some disjunctions, and of the rows that replace them."""

from __future__ import annotations

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData

from pyomo_nn._blocks import active_in
from pyomo_nn.transformations.record import Record, records_on
from pyomo_nn.transformations.staleness.snapshot import remember, retire


class PendingSnapshot:
    """Made before these records' disjunctions are transformed, and taken afterwards."""

    def __init__(self, block: BlockData, records: list[Record]) -> None:
        self._block, self._records = block, records
        self._sources: list[ActiveComponentData] = []
        for record in records:
            disjuncts = record.disjunction.disjuncts
            inside = [
                each for d in disjuncts if d.active for each in active_in(d, Constraint, Block)
            ]
            self._sources += [record.disjunction, *disjuncts, *inside]
            for inner in (r for b in inside if isinstance(b, BlockData) for r in records_on(b)):
                if inner.rows_are_active():
                    inner.outer = record

    def take(self) -> None:
        retire(self._sources)
        remember(self._block, self._sources)
        self._note_fallback_rows()
        for record in self._records:
            record.written = [(row, row.expr) for row, _ in record.rows]

    def _note_fallback_rows(self) -> None:
        """The fallback's disjunctions share a block. The first of them answers for all its rows."""
        blocks = set()
        for record in self._records:
            row = record.disjunction.algebraic_constraint
            if record.fallback_reason is not None and row is not None and row.ctype is Constraint:
                record.rows.append((row, []))
                if id(block := row.parent_block()) not in blocks:
                    blocks.add(id(block))
                    rows = active_in(block, Constraint)
                    record.assumptions.constraints += [(each, each.expr) for each in rows]
