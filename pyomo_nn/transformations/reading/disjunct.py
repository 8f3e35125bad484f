"""What one Disjunct holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from pyomo.core import Block, Constraint, LogicalConstraint, Suffix, Var
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn.transformations.reading.blocks import components_in, values_of
from pyomo_nn.transformations.reading.expressions import Nonlinear, Reader, Row
from pyomo_nn.transformations.record import Part, records_on

_EXPECTED = {Block, Disjunct, Disjunction, LogicalConstraint, Suffix}


class Unsupported(Exception):
    """Why a disjunction has to go to the fallback."""


@dataclass
class Alternative:
    """One side of a disjunction: its binary, its rows, and the variables declared on it.

    If it is `nested`, `inner` may hold the disjunctions inside it, whose rows are among its own.
    """

    disjunct: DisjunctData
    indicator: VarData
    rows: list[Row] = field(default_factory=list)
    variables: list[VarData] = field(default_factory=list)
    nested: bool = False
    inner: list[Part] = field(default_factory=list)


def read_disjunct(disjunct: DisjunctData, reader: Reader, with_inner: bool) -> Alternative:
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
    alternative.rows = [_row(constraint, reader) for constraint in constraints.values()]
    alternative.inner = list(inner)
    return alternative


def _row(constraint: ConstraintData, reader: Reader) -> Row:
    try:
        return reader.row(constraint)
    except Nonlinear:
        raise Unsupported(f"constraint '{constraint.name}' is not linear") from None
