"""Refuse a transformed model whose rows no longer say what its disjunctions do."""

from __future__ import annotations

from pyomo.gdp import GDP_Error

from pyomo_nn.transformations.reading.expressions import Reader
from pyomo_nn.transformations.reading.model import Contents, present_ranges
from pyomo_nn.transformations.staleness.assumptions import refuse_stale_blocks


def refuse_stale(contents: Contents) -> None:
    records, reader = contents.records + contents.inner_records, Reader(fixed_are_constant=True)
    columns = [reader.columns(record.assumptions.variables) for record in records]
    ranges = present_ranges(reader.variables)
    for record, own in zip(records, columns, strict=True):
        if change := record.assumptions.broken(ranges[own]):
            raise GDP_Error(
                f"The rows of disjunction '{record.disjunction.name}' are stale: {change} since "
                f"{record.formulation} ran. Transform a fresh copy of the model."
            )
    refuse_stale_blocks(contents.blocks)
