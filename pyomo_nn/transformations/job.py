"""What a formulation gets to work with."""

from __future__ import annotations

from typing import Any

from pyomo_nn.transformations.disjuncts import Alternative
from pyomo_nn.transformations.extract import Extracted
from pyomo_nn.transformations.record import Part, Record
from pyomo_nn.transformations.write import Workspace


class Job:
    """One exclusive choice on its way into the model, without the disjuncts that proved empty."""

    def __init__(
        self,
        record: Record,
        workspace: Workspace,
        alternatives: list[Alternative],
        extracted: Extracted,
    ) -> None:
        self.record, self.workspace = record, workspace
        self.analysis, self.shortcuts = extracted.analysis, extracted.shortcuts
        self.alternatives = [alternatives[k] for k in self.analysis.kept]
        variables = extracted.variables + [side.indicator for side in self.alternatives]
        self.part = Part(variables, self.analysis.disjunction, self.analysis.function)

    def add_row(self, relation: Any, origins: list[tuple[int, int]]) -> None:
        """Write a row that stands for row i of disjunct k, for each (k, i) of `origins`."""
        sources = [self.alternatives[k].rows[i].constraint for k, i in origins]
        self.record.rows.append((self.workspace.add_row(relation), sources))

    def add_cut(self, relation: Any) -> None:
        self.record.cuts.append(self.workspace.block.cuts.add(relation))

    def map_redundant_rows(self) -> None:
        """A constraint that needed no row, as the bounds imply it, maps to the row Σz = 1."""
        mapped = {id(source) for _, sources in self.record.rows for source in sources}
        rows = (row for alternative in self.alternatives for row in alternative.rows)
        redundant = [row.constraint for row in rows if id(row.constraint) not in mapped]
        if redundant:
            self.record.rows.append((self.record.disjunction.algebraic_constraint, redundant))
