"""What one Disjunct holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint, Suffix, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._blocks import active_in, components_in, values_of
from pyomo_nn.expressions.intervals import Box
from pyomo_nn.expressions.linear import NotLinear, Reader, Row
from pyomo_nn.expressions.rows import AnyRow, ExpressionRow, expression_row
from pyomo_nn.transformations.record import Part, records_on

_EXPECTED = {Block, Disjunct, Disjunction, LogicalConstraint, SOSConstraint, Suffix}


class Unsupported(Exception):
    """Why a disjunction has to go to the fallback."""


@dataclass(eq=False)
class Alternative:
    """One side of a disjunction: its binary, its rows and `sets`, and the variables on it.

    If it is `nested`, `inner` may hold the disjunctions inside it, whose rows are among its own.
    In a disjunction with `expressions`, each side gets a `box`. They are defined at its `anchor`.
    """

    disjunct: DisjunctData
    indicator: VarData
    rows: list[Row] = field(default_factory=list)
    variables: list[VarData] = field(default_factory=list)
    nested: bool = False
    inner: list[Part] = field(default_factory=list)
    expressions: list[ExpressionRow] = field(default_factory=list)
    box: Box | None = None
    anchor: dict[int, float] = field(default_factory=dict)
    sets: list[SOSConstraintData] = field(default_factory=list)

    @property
    def all_rows(self) -> list[AnyRow]:
        return [*self.rows, *self.expressions]

    @property
    def constraints(self) -> list[ConstraintData]:
        return [row.constraint for row in self.all_rows if not row.derived]


def read_disjunct(
    disjunct: DisjunctData, reader: Reader, with_inner: bool, linear_only: bool = True
) -> Alternative:
    alternative = Alternative(disjunct, disjunct.binary_indicator_var)
    constraints: dict[int, ConstraintData] = {}  # by id, as a Reference may repeat them
    inner: dict[Part, None] = {}
    for component in components_in(disjunct):
        kind = component.ctype
        if kind is Constraint:
            constraints.update((id(c), c) for c in values_of(component) if c.active)
        elif kind is Var:
            alternative.variables += values_of(component)
        elif kind is Disjunction:
            alternative.nested = True
        elif kind is Block and with_inner:
            records = (record for block in component.values() for record in records_on(block))
            inner.update((part, None) for r in records if r.in_force() for part in r.parts)
        elif kind not in _EXPECTED and hasattr(component, "deactivate") and component.active:
            raise Unsupported(f"'{component.name}' is a {kind.__name__}")
    for constraint in constraints.values():
        try:
            alternative.rows.append(reader.row(constraint))
        except NotLinear:
            if linear_only:
                raise Unsupported(f"constraint '{constraint.name}' is not linear") from None
            alternative.expressions.append(expression_row(constraint, reader))
    alternative.inner, alternative.sets = list(inner), active_in(disjunct, SOSConstraint)
    return alternative
