"""What one Disjunct holds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

from pyomo.core import Block, Constraint, LogicalConstraint, Suffix, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction
from pyomo.gdp.disjunct import DisjunctData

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


def components_in(block: BlockData) -> Iterator[Component]:
    """The components of a block and of its active sub-blocks, but not of its Disjuncts.

    For the few that a disjunct has, this is several times quicker than `component_objects`.
    """
    for component in block.component_map().values():
        yield component
        if component.ctype is Block:
            for child in component.values():
                if child.active:
                    yield from components_in(child)


def read_disjunct(disjunct: DisjunctData, reader: Reader, with_inner: bool) -> Alternative:
    alternative = Alternative(disjunct, disjunct.binary_indicator_var)
    for component in components_in(disjunct):
        kind = component.ctype
        if kind is Constraint:
            alternative.rows += [_row(c, reader) for c in component.values() if c.active]
        elif kind is Var:
            alternative.variables += component.values()
        elif kind is Disjunction:
            alternative.nested = True
        elif kind is Block and with_inner:
            records = (record for block in component.values() for record in records_on(block))
            alternative.inner += [part for r in records if r.in_force() for part in r.parts]
        elif kind not in _EXPECTED and hasattr(component, "deactivate") and component.active:
            raise Unsupported(f"'{component.name}' is a {kind.__name__}")
    return alternative


def _row(constraint: ConstraintData, reader: Reader) -> Row:
    try:
        return reader.row(constraint)
    except Nonlinear:
        raise Unsupported(f"constraint '{constraint.name}' is not linear") from None
