"""Take the snapshot of some disjunctions, and of the rows that replace them."""

from __future__ import annotations

from pyomo.core import Block, Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ActiveComponentData

from pyomo_nn._blocks import active_in
from pyomo_nn.transformations.record import Record, records_on
from pyomo_nn.transformations.record.snapshot import retire, states


class PendingSnapshot:
    """Made before these records' disjunctions are transformed, and taken afterwards."""

    def __init__(self, records: list[Record]) -> None:
        self._sources: dict[Record, list[ActiveComponentData]] = {}
        for record in records:
            disjuncts = record.disjunction.disjuncts
            inside = [
                each for d in disjuncts if d.active for each in active_in(d, Constraint, Block)
            ]
            self._sources[record] = [record.disjunction, *disjuncts, *inside]
            for inner in (r for b in inside if isinstance(b, BlockData) for r in records_on(b)):
                if inner.rows_are_active():
                    inner.outer = record

    def take(self) -> None:
        blocks = set()
        for record, sources in self._sources.items():
            retire(sources)
            record.snapshot = states(sources)
            row, further = record.disjunction.algebraic_constraint, []
            if record.fallback_reason is not None and row is not None and row.ctype is Constraint:
                record.rows.append((row, []))
                # The fallback's disjunctions share a block. The first answers for all its rows.
                if id(block := row.parent_block()) not in blocks:
                    blocks.add(id(block))
                    further = active_in(block, Constraint)
            record.written = [(row, row.expr) for row in [r for r, _ in record.rows] + further]
