"""Write down what each disjunction's rows were computed from."""

from __future__ import annotations

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import active_in
from pyomo_nn._pyomo import bounds_and_domain
from pyomo_nn.expressions.assumptions import Assumptions
from pyomo_nn.expressions.linear import bounds_of, changeable_parts
from pyomo_nn.expressions.rows import AnyRow, all_columns
from pyomo_nn.network.trees.nudge import Room
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.disjunction import Extracted
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.record import Record


class AssumptionNotes:
    """Fills in the `assumptions` of one run's records."""

    def __init__(self, domain_reader: DomainReader) -> None:
        self._domain_reader, self._reader = domain_reader, domain_reader.reader
        self._noted: list[Assumptions] = []
        self._bounded: set[int] = set()
        # A bound deep in a network rests on all rows before it. In each block, the first
        # disjunction that needs a row notes it, and later ones lean on that disjunction.
        self._reasons: dict[BlockData, dict[AnyRow, DisjunctionData]] = {}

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
        known = self._reasons.setdefault(record.disjunction.parent_block(), {})
        reasons = self._domain_reader.implied.reasons(columns, known)
        new = [row for row in reasons if row not in known]
        record.assumptions.add_reasons(new, self._domain_reader)
        record.assumptions.add_disjunctions(known[row] for row in reasons if row in known)
        known.update(dict.fromkeys(new, record.disjunction))
        self._bounded.update(all_columns(new))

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
