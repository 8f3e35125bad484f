"""From the user's components to the transformed ones, and back."""

from __future__ import annotations

from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import GDP_Error, util
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn.transformations.record import records_on


class SourceMaps:
    """The look-ups of Pyomo's GDP transformations. They also cover what the fallback wrote."""

    def get_src_disjunct(self, block: BlockData) -> DisjunctData:
        """The Disjunct whose `transformation_block` this is."""
        return util.get_src_disjunct(block)

    def get_src_disjunction(self, constraint: ConstraintData) -> DisjunctionData:
        """The Disjunction whose `algebraic_constraint` this is."""
        return util.get_src_disjunction(constraint)

    def get_transformed_constraints(self, constraint: ConstraintData) -> list[ConstraintData]:
        """The rows that stand for one constraint of a disjunct.

        The rows of a recognised function stand for all its constraints together.
        """
        relaxed = None if constraint.is_indexed() else _relaxed_block(constraint)
        records = [] if relaxed is None else records_on(relaxed.parent_block())
        if not records:
            return util.get_transformed_constraints(constraint)
        pairs = (pair for record in records for pair in record.rows)
        rows = [row for row, sources in pairs if any(source is constraint for source in sources)]
        if not rows:
            raise GDP_Error(f"Constraint '{constraint.name}' has not been transformed.")
        final = []
        for row in rows:  # those of an inner disjunction were relaxed again with its parent
            again = _relaxed_block(row) is not None
            final += self.get_transformed_constraints(row) if again else [row]
        return list({id(row): row for row in final}.values())

    def get_src_constraint(self, constraint: ConstraintData) -> ConstraintData:
        """The user's constraint that a row stands for; the first, if there are several."""
        if records_on(constraint.parent_block()):
            source = _first_source(constraint)
        else:
            source = util.get_src_constraint(constraint)
        if source is None:
            raise GDP_Error(
                f"Constraint '{constraint.name}' stands for no constraint of a disjunct."
            )
        while (inner := _first_source(source)) is not None:
            source = inner
        return source


def _relaxed_block(constraint: ConstraintData) -> BlockData | None:
    """The transformation block of the nearest Disjunct around a constraint, if any."""
    block = constraint.parent_block()
    while block is not None and not hasattr(block, "transformation_block"):
        block = block.parent_block()
    return None if block is None else block.transformation_block


def _first_source(constraint: ConstraintData) -> ConstraintData | None:
    for record in records_on(constraint.parent_block()):
        for row, sources in record.rows:
            if row is constraint and sources:
                return sources[0]
    return None
