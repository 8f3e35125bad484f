"""What a formulation gets to work with: one exclusive choice, and a place for its rows."""

from __future__ import annotations

import numpy as np
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_nn._pyomo import append_row
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.rows import ExpressionRow
from pyomo_nn.formulations.formulate import starting_guarantee, starting_rows
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.disjunction import Extracted
from pyomo_nn.transformations.record import Part, Record
from pyomo_nn.transformations.writing.rows import TransformationBlock, inequality
from pyomo_nn.transformations.writing.units import in_units


class Choice:
    """One exclusive choice on its way into the model, without the disjuncts that proved empty."""

    def __init__(
        self,
        record: Record,
        added: TransformationBlock,
        alternatives: list[Alternative],
        extracted: Extracted,
        reader: Reader,
    ) -> None:
        self.record, self.added, self.reader = record, added, reader
        self.analysis, self.shortcuts = extracted.analysis, extracted.shortcuts
        self.alternatives = [alternatives[k] for k in self.analysis.kept]
        variables = extracted.variables + [side.indicator for side in self.alternatives]
        self.part = Part(variables, self.analysis.disjunction, self.analysis.function)
        match = self.analysis.match
        self.part.has_further_rows = match is not None and any(map(len, match.extra))
        # What a formulation does not take from here is written as big-M.
        self.expressions = [(side, row) for side in self.alternatives for row in side.expressions]
        self.unbounded: list[str] = []  # for each row that got a slack, why it has no M

    def add_row(self, relation: RelationalExpression, origins: list[tuple[int, int]]) -> None:
        """Write a row that stands for row i of disjunct k, for each (k, i) of `origins`."""
        rows = (self.alternatives[k].rows[i] for k, i in origins)
        sources = [row.constraint for row in rows if not row.derived]
        self.record.rows.append((self.added.add_row(relation, *sources[:1]), sources))

    def add_relation(self, relation: RelationalExpression, row: ExpressionRow) -> ConstraintData:
        """Write what stands for an expression row. It has its units already."""
        written = append_row(self.added.block.rows, relation)
        self.record.rows.append((written, [] if row.derived else [row.constraint]))
        return written

    def add_big_m_rows(self) -> None:
        """Write the tight big-M rows, and state their guarantee."""
        first = len(self.record.rows)
        leads = np.array([shortcut.columns[0] for shortcut in self.shortcuts], dtype=int)
        for vector, origins in starting_rows(self.analysis):
            shortcuts = [self.shortcuts[i] for i in vector[leads].nonzero()[0].tolist()]
            self.add_row(inequality(vector, self.part.variables, shortcuts), origins)
        self.part.big_m_rows = tuple(row for row, _ in self.record.rows[first:])
        self.record.guarantee = self.record.family_guarantee = starting_guarantee(self.analysis)

    def add_cut(self, relation: RelationalExpression) -> None:
        self.record.cuts.append(self.added.block.cuts.add(in_units(relation, None)))

    def map_redundant_rows(self) -> None:
        """A constraint that needed no row, as the bounds imply it, maps to the row Σz = 1."""
        mapped = {id(source) for _, sources in self.record.rows for source in sources}
        constraints = (each for side in self.alternatives for each in side.constraints)
        redundant = [constraint for constraint in constraints if id(constraint) not in mapped]
        if redundant:
            self.record.rows.append((self.record.disjunction.algebraic_constraint, redundant))
