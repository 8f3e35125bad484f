"""Refuse a transformed model whose rows no longer say what its disjunctions do."""

from __future__ import annotations

import logging
from functools import partial

from pyomo.core import Constraint
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import GDP_Error

from pyomo_nn._blocks import disjuncts_around
from pyomo_nn._pyomo import stored_relation
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.model import present_ranges
from pyomo_nn.transformations.record import Record, home
from pyomo_nn.transformations.staleness.logic import refuse_parted_booleans
from pyomo_nn.transformations.staleness.networks import refuse_stale_networks
from pyomo_nn.transformations.staleness.snapshot import Flag, first_edit

logger = logging.getLogger("pyomo.gdp.nn")

_ADVICE = "Make the change first, and then transform a fresh copy of the model."


def forget_if_rewritten(contents: Contents) -> None:
    """Once every row has been rewritten, as by core.scale_model, the model is a plain MIP."""
    written = [pair for record in contents.records for pair in record.written]
    # Of a disjunction that the fallback took, only the one row Σz = 1 is noted there.
    rewritten = (stored_relation(row) is not was for row, was in written)
    if len(written) > len(contents.records) and all(rewritten):
        logger.warning(
            "All rows of the disjunctions have been rewritten, as by core.scale_model. They are "
            "solved as they stand: without cuts, and without a check that they are up to date."
        )
        contents.records, contents.inner_records, contents.blocks = [], [], []


def refuse_edited(contents: Contents) -> None:
    """What was turned into rows, and those rows, must be as the transformation left them."""
    for record in contents.records + contents.inner_records:
        for row, was in record.written:
            if stored_relation(row) is not was and home(row) is not None:
                raise _stale(record, f"row '{row.name}' was rewritten")
    for block in contents.blocks:
        if edit := first_edit(block):
            raise GDP_Error(f"The model is stale: {edit} after it was transformed. {_ADVICE}")
    for member in contents.unread:
        raise GDP_Error(
            f"The model is stale: {member.ctype.__name__} '{member.name}' was added or activated "
            f"after its disjunct was transformed. {_ADVICE}"
        )


def refuse_stale(contents: Contents) -> None:
    """What the rows were computed from must still hold."""
    records, reader = contents.records + contents.inner_records, Reader(fixed_are_constant=True)
    columns = [reader.columns(record.assumptions.variables) for record in records]
    ranges, constraints = present_ranges(reader.variables), _Constraints(contents)
    for record, own in zip(records, columns, strict=True):
        if change := record.assumptions.broken(ranges[own], partial(constraints.holds, record)):
            raise _stale(record, change)
    refuse_stale_networks(contents.blocks)
    refuse_parted_booleans(contents.blocks)


def _stale(record: Record, change: str) -> GDP_Error:
    return GDP_Error(
        f"The rows of disjunction '{record.disjunction.name}' are stale: {change} since "
        f"{record.formulation} ran. {_ADVICE}"
    )


class _Constraints:
    """Tells which constraints are still part of a model, as themselves or as a disjunct's rows."""

    def __init__(self, contents: Contents) -> None:
        self._blocks = set(map(id, contents.blocks))
        self._active = set(map(id, contents.components.get(Constraint, ())))
        self._outermost = set(map(id, contents.records))
        records = contents.records + contents.inner_records
        self._record_of = {id(d): r for r in records for d in r.disjunction.disjuncts}
        self._in_force: dict[Record, bool] = {}

    def holds(self, user: Record, constraint: ConstraintData) -> bool:
        """Whether `user` may go on leaning on this constraint."""
        if id(constraint) in self._active:
            return True
        if id(home(constraint)) not in self._blocks:
            return False
        around = [d for d in disjuncts_around(constraint) if d.transformation_block is not None]
        if not around:
            return False
        own, top = (self._record_of.get(id(around[i])) for i in (0, -1))
        if own and own.disjunction.active is Flag.RETIRED and constraint.active is False:
            return False  # it was off already when its disjunct was transformed
        if top and id(top) in self._outermost:
            return self._is_in_force(top) or not self._is_in_force(user)
        return id(around[-1].transformation_block.parent_block()) in self._blocks

    def _is_in_force(self, record: Record) -> bool:
        if record not in self._in_force:
            self._in_force[record] = record.in_force()
        return self._in_force[record]
