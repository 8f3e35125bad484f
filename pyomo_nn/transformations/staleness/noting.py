"""Write down what each disjunction's rows were computed from."""

from __future__ import annotations

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import active_in
from pyomo_nn._pyomo import bounds_and_domain
from pyomo_nn.expressions.linear import bounds_of, changeable_parts
from pyomo_nn.expressions.rows import AnyRow, all_columns
from pyomo_nn.network.trees.nudge import Room
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.disjunction import Extracted
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.record import Record
from pyomo_nn.transformations.record.assumptions import Assumptions
from pyomo_nn.transformations.staleness.snapshot import remember


class AssumptionNotes:
    """Fills in the `assumptions` of one run's records."""

    def __init__(self, domain_reader: DomainReader) -> None:
        self._domain_reader, self._reader = domain_reader, domain_reader.reader
        self._noted: list[Assumptions] = []
        self._bounded: set[int] = set()
        self._leaned_on: list[tuple[Record, DisjunctionData]] = []
        # A bound deep in a network rests on all rows before it. Note each once for each block.
        self._reasons: dict[BlockData, set[AnyRow]] = {}

    def note(self, record: Record, alternatives: list[Alternative], extracted: Extracted) -> None:
        """The disjunction's own rows and bounds, and the outside rows that it leans on."""
        assumptions = record.assumptions
        self._noted.append(assumptions)
        assumptions.add_bounds(extracted.variables, extracted.declared)
        self._bounded.update(extracted.columns)
        rows = (row for alternative in alternatives for row in alternative.all_rows)
        assumptions.add_frozen(item for row in rows for item in row.frozen)
        assumptions.add_constraints(extracted.relied_on)
        if extracted.implied:
            self._note_reasons(record, [extracted.columns[i] for i in extracted.implied])

    def note_boxes(self, record: Record, alternatives: list[Alternative]) -> None:
        """Boxes come from all the rows, and from the bounds of all their variables."""
        self._noted.append(record.assumptions)
        rows = [row for alternative in alternatives for row in alternative.all_rows]
        columns = all_columns(rows)
        record.assumptions.add_frozen(item for row in rows for item in row.frozen)
        self._add_bounds(record.assumptions, columns)
        lacking = np.isinf(self._domain_reader.declared(columns)).any(axis=1)
        if lacking.any():
            self._note_reasons(record, [columns[i] for i in np.flatnonzero(lacking)])

    def _note_reasons(self, record: Record, columns: list[int]) -> None:
        """The rows behind these variables' implied bounds."""
        known = self._reasons.setdefault(record.disjunction.parent_block(), set())
        reasons = self._domain_reader.implied.reasons(columns, known)
        known.update(reasons)
        record.assumptions.add_constraints(reasons)
        self._add_bounds(record.assumptions, sorted(all_columns(reasons)))
        around = self._domain_reader.implied.disjunctions_of
        others = {id(d): d for row in reasons for d in around.get(row, ())}
        self._leaned_on += [(record, other) for other in others.values()]

    def note_untransformed(self) -> None:
        """A disjunction that gave a bound, and was no target, may be edited before its turn."""
        for record, other in self._leaned_on:
            if other.active:
                self.note_deactivated(record, other)
                remember(record.disjunction.parent_block(), [other])

    def note_fallback(self, record: Record) -> None:
        """Pyomo's transformations, too, turn bounds and Params into coefficients."""
        self._noted.append(record.assumptions)
        variables, frozen = [], []
        for disjunct in record.disjunction.disjuncts:
            for constraint in active_in(disjunct, Constraint):
                variables += identify_variables(constraint.expr)
                frozen += changeable_parts(constraint.expr)
        if self._reader.fixed_are_constant:
            frozen += [variable for variable in variables if variable.fixed]
        record.assumptions.add_frozen(frozen)
        self._add_bounds(record.assumptions, sorted(set(self._reader.columns(variables))))

    def note_deactivated(self, record: Record, disjunction: DisjunctionData) -> None:
        """A deactivated disjunct gets no rows, so its indicator has to stay at 0."""
        off = [d.binary_indicator_var for d in disjunction.disjuncts if not d.active]
        if off:
            record.assumptions.add_bounds(off, np.zeros((len(off), 2)))

    def frozen_names(self) -> list[str]:
        """The user's mutable Params, and fixed variables without bounds, that went into rows."""
        frozen = [item for assumptions in self._noted for item, _ in assumptions.values]
        frozen = [item for item in frozen if not item.is_variable_type()]
        for variable in (self._reader.variables[j] for j in self._bounded):
            if variable.fixed and np.isinf(bounds_of(variable)).any():
                frozen.append(variable)
            for bound in bounds_and_domain(variable)[:2]:
                frozen += changeable_parts(bound)
        components = (item.parent_component() for item in frozen)
        return sorted({each.name for each in components if not isinstance(each, Room)})

    def _add_bounds(self, assumptions: Assumptions, columns: list[int]) -> None:
        variables = self._reader.variables
        assumptions.add_bounds(
            [variables[j] for j in columns], self._domain_reader.declared(columns)
        )
        self._bounded.update(columns)
