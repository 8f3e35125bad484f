"""Find what an edit has touched. The caller may take back each finding before the next."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, partial

from pyomo.core import Constraint, LogicalConstraint, SOSConstraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.gdp import Disjunction

from pyomo_nn._blocks import active_in, home, is_transformed, label
from pyomo_nn._pyomo import active_flag
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.transformations.edits.networks import network_edited, network_of
from pyomo_nn.transformations.edits.written import Written, foreign_rows_stale
from pyomo_nn.transformations.reading.model import present_ranges
from pyomo_nn.transformations.record import Record
from pyomo_nn.transformations.record.snapshot import first_edit

_RULES = (Constraint, LogicalConstraint, SOSConstraint, Disjunction)


def stale_networks(written: Written) -> Iterator[tuple[BlockData, str]]:
    """Those whose inputs have changed, each with how."""
    holds = partial(_holds, written, Record.in_force)
    for block in list(written.networks.values()):
        assumed = block._given.assumptions
        change = assumed and assumed.broken(present_ranges(assumed.variables), holds)
        if how := change.how if change else block._stale_reason(_is_relaxed(block)):
            yield block, how


def _is_relaxed(network: BlockData) -> bool:
    """Whether its indicators are, as by core.relax_integer_vars, which relaxes its inputs too."""
    disjunctions = getattr(vars(network).get("_embedding"), "disjunctions", [])
    return any(own[0].binary_indicator_var.is_continuous() for _, own in disjunctions[:1])


def edited_records(written: Written) -> Iterator[tuple[Record, str]]:
    """Those with an edit in the disjunction itself."""
    edits = {record: first_edit(record.snapshot) for record in written.records.values()}
    for disjunct in filter(is_transformed, written.blocks):
        for new in active_in(disjunct, *_RULES)[:1]:
            added = f"{label(new)} was added or activated"
            if written.is_foreign(disjunct):
                raise foreign_rows_stale(disjunct, added)
            edits[written.records_of(disjunct)[0]] = added
    for record, how in edits.items():
        if how and (network := network_of(written.block_of[record])):
            raise network_edited(network, how)
        if how and not _is_switched_off(record, written):
            yield record, how


def stale_records(written: Written) -> Iterator[tuple[Record, str]]:
    """Those whose assumptions no longer hold."""
    records, reader = list(written.records.values()), Reader(fixed_are_constant=True)
    columns = [reader.columns(record.assumptions.variables) for record in records]
    ranges, in_force = present_ranges(reader.variables), cache(Record.in_force)

    def supports(record: Record, other: Record) -> bool:
        """One whose own indicators are relaxed may lean on another such."""
        return in_force(other) or not in_force(record)

    for record, own in zip(records, columns, strict=True):
        if id(record.disjunction) not in written.records:
            continue
        holds = partial(_holds, written, partial(supports, record))
        change = record.assumptions.broken(ranges[own], holds)
        if change and not _is_switched_off(record, written):
            network = network_of(record.disjunction)
            if (
                network
                and network_of(change.part) is network
                and change.part.ctype is not Disjunction
            ):
                raise network_edited(network, change.how)
            yield record, change.how


def _is_switched_off(record: Record, written: Written) -> bool:
    """Whether the user has deactivated all its rows."""
    off = all(active_flag(row) is False for row, _ in record.written)
    return off and not record.disjunction.active and not written.foreign_around(record.disjunction)


def _holds(written: Written, in_force: Callable[[Record], bool], part: ComponentData) -> bool:
    """Whether a constraint or a disjunction is still part of the model, or stands as rows."""
    if id(home(part)) not in written.in_use or id(part) in written.gone:
        return False
    if part.ctype is Constraint:
        return active_flag(part) is not False or written.foreign_around(part) is not None
    if record := written.records.get(id(part)):
        return in_force(record) or written.foreign_around(part) is not None
    row = part.algebraic_constraint
    return bool(part.active) or (row is not None and _holds(written, in_force, row))
