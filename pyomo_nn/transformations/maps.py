"""From the user's components to the transformed ones, and back."""

from __future__ import annotations

from typing import Any

from pyomo.gdp import GDP_Error, util

from pyomo_nn.transformations.record import Record, records_on


class SourceMaps:
    """The look-ups of Pyomo's GDP transformations. They also cover what the fallback wrote."""

    def get_src_disjunct(self, block: Any) -> Any:
        """The Disjunct whose `transformation_block` this is."""
        return util.get_src_disjunct(block)

    def get_src_disjunction(self, constraint: Any) -> Any:
        """The Disjunction whose `algebraic_constraint` this is."""
        return util.get_src_disjunction(constraint)

    def get_transformed_constraints(self, constraint: Any) -> list[Any]:
        """The rows that stand for one constraint of a disjunct.

        The rows of a recognised function stand for all its constraints together.
        """
        block = None if constraint.is_indexed() else constraint.parent_block()
        while block is not None and not hasattr(block, "transformation_block"):
            block = block.parent_block()
        record = None if block is None else _record_of(block.transformation_block)
        if record is None:
            return util.get_transformed_constraints(constraint)
        rows = [row for row, sources in record.rows if any(s is constraint for s in sources)]
        if not rows:
            raise GDP_Error(f"Constraint '{constraint.name}' has not been transformed.")
        return rows

    def get_src_constraint(self, constraint: Any) -> Any:
        """The user's constraint that a row stands for; the first, if there are several."""
        record = _record_of(constraint.parent_block())
        if record is None:
            return util.get_src_constraint(constraint)
        for row, sources in record.rows:
            if row is constraint and sources:
                return sources[0]
        raise GDP_Error(
            f"Constraint '{constraint.name}' comes from the domain, not from a disjunct."
        )


def _record_of(relaxed: Any) -> Record | None:
    """The record behind a disjunct's transformation block, if that is one of ours."""
    disjunct = getattr(relaxed, "src_disjunct", None)
    if disjunct is None:
        return None
    for record in records_on(relaxed.parent_block()):
        if any(member is disjunct for member in record.disjunction.disjuncts):
            return record
    return None
