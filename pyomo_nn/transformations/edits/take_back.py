"""Take back what was written for a disjunction, so that it can be formulated again."""

from __future__ import annotations

from collections import Counter

from pyomo.core import Reference
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import blocks_around, disjuncts_around, home, is_transformed
from pyomo_nn._pyomo import (
    active_flag,
    deactivate_without_fixing,
    set_algebraic_constraint,
    unlink_relaxed,
)
from pyomo_nn.transformations.edits.written import (
    Written,
    disjuncts_of,
    foreign_rows_stale,
    own_rows_edited,
)
from pyomo_nn.transformations.record import Record, records_on, set_records
from pyomo_nn.transformations.record.snapshot import Flag


class TakeBack:
    """Rows are only deactivated, which a failure can undo, until `discard` deletes them."""

    def __init__(self, written: Written) -> None:
        self._written = written
        self.taken: dict[Record, str] = {}  # and why
        self._waste: list[ComponentData] = []
        # Disjunctions share the rows that state implied bounds.
        self._users = Counter(id(row) for r in written.block_of for row, _ in r.written)

    def around(self, part: ComponentData, why: str) -> None:
        """The disjunctions that have relaxed the rows of this part, outermost first."""
        if foreign := self._written.foreign_around(part):
            raise foreign_rows_stale(foreign, why)
        for disjunct in reversed(disjuncts_around(part)):
            for outer in self._written.records_of(disjunct):
                self.record(outer, f"it holds '{part.name}'")

    def record(self, record: Record, why: str) -> None:
        """With those that have relaxed its rows, and those that share a disjunct or a block."""
        written, disjunction = self._written, record.disjunction
        if written.records.pop(id(disjunction), None) is None:
            return
        self.taken[record] = why
        written.gone.add(id(disjunction))
        self.around(written.block_of[record], why)
        for row, _ in record.written:
            if home(row) is None or (not active_flag(row) and self._users[id(row)]):
                raise own_rows_edited(record, f"one of them is switched off or deleted, and {why}")
        partners = [r for disjunct in disjuncts_of(record) for r in written.records_of(disjunct)]
        if record.fallback_reason is not None:
            block = disjunction.algebraic_constraint.parent_block()
            partners += [r for r in written.records.values() if home(r.written[0][0]) is block]
            self.drop(block)
        for row, _ in record.written:
            self._users[id(row)] -= 1
        for row in [row for row, _ in record.written if not self._users[id(row)]] + record.cuts:
            self.drop(row)
        self._reactivate(record)
        for partner in partners:
            self.record(partner, f"it was formulated together with '{disjunction.name}'")

    def _reactivate(self, record: Record) -> None:
        """All that the transformation deactivated, and the user has not since."""
        set_algebraic_constraint(record.disjunction, None)
        present = set(map(id, record.disjunction.disjuncts))
        for member, *_ in record.snapshot:
            if home(member) is None:
                continue
            if isinstance(member, DisjunctData):
                if is_transformed(member):
                    self.drop(member.transformation_block)
                    unlink_relaxed(member)
                    if id(member) not in present and member.indicator_var.fixed:
                        deactivate_without_fixing(member)
            elif isinstance(member, BlockData):
                for inner in records_on(member):
                    inner.outer = None
            elif active_flag(member) is Flag.RETIRED:
                member.activate()

    def drop(self, part: ComponentData) -> None:
        if home(part) is not None:
            part.deactivate()
            self._waste.append(part)

    def detach_records(self) -> None:
        for block in {self._written.block_of[record] for record in self.taken}:
            set_records(block, [each for each in records_on(block) if each not in self.taken])
            if not records_on(block):
                self.drop(block)
            elif block.component("localVarReferences") is not None:
                _keep_own_references(block)

    def discard(self) -> None:
        for part in self._waste:
            if (block := home(part)) is not None:
                if (component := part.parent_component()) is part:
                    block.del_component(part)
                else:
                    del component[part.index()]


def _keep_own_references(block: BlockData) -> None:
    """Those to the variables of the disjuncts that are still transformed."""
    own = {id(d) for record in records_on(block) for d in disjuncts_of(record)}
    variables = block.localVarReferences.values()
    kept = [v for v in variables if not own.isdisjoint(map(id, blocks_around(v)))]
    block.del_component("localVarReferences")
    if kept:
        block.localVarReferences = Reference(kept)
