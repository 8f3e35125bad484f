"""What a disjunction's rows were computed from, so that a stale model is noticed."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp import Disjunct, GDP_Error

from pyomo_nn._arrays import Floats
from pyomo_nn.transformations.reading.expressions import Row


@dataclass(eq=False)
class Assumptions:
    """The rows hold while `variables` stay within `box`, and the rest stays as it was.

    `values` are Params and fixed variables, `expressions` named Expressions, and `constraints`
    those outside the disjunction, each paired with what it was.
    """

    variables: list[VarData] = field(default_factory=list)
    box: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    values: list[tuple[ComponentData, float]] = field(default_factory=list)
    expressions: list[tuple[ExpressionData, NumericValue]] = field(default_factory=list)
    constraints: list[tuple[ConstraintData, RelationalExpression]] = field(default_factory=list)

    def add_bounds(self, variables: list[VarData], box: Floats) -> None:
        self.variables += variables
        self.box = np.concatenate([self.box, box])

    def add_frozen(self, items: Iterable[ComponentData]) -> None:
        for item in {id(item): item for item in items}.values():
            if item.is_named_expression_type():
                self.expressions.append((item, item.arg(0)))
            else:
                self.values.append((item, item.value))

    def add_constraints(self, rows: list[Row]) -> None:
        self.add_frozen(item for row in rows for item in row.body.frozen)
        self.constraints += [(row.constraint, row.constraint.expr) for row in rows]

    def broken(self, box_now: Floats) -> str | None:
        """What has changed, given the present range of each of `variables`."""
        wider = (box_now[:, 0] < self.box[:, 0]) | (box_now[:, 1] > self.box[:, 1])
        if wider.any():
            i = wider.argmax()
            return (
                f"variable '{self.variables[i].name}' now ranges over {box_now[i].tolist()}, "
                f"beyond {self.box[i].tolist()}"
            )
        for item, was in self.values:
            if item.is_variable_type() and not item.fixed:
                return f"variable '{item.name}' is no longer fixed"
            if item.value != was:
                return f"'{item.name}' has changed from {was} to {item.value}"
        for named, was in self.expressions:
            if named.arg(0) is not was and not _same_number(named.arg(0), was):
                return f"Expression '{named.name}' has changed"
        for constraint, was in self.constraints:
            if not _still_applies(constraint):
                return f"constraint '{constraint.name}' was deactivated or removed"
            if constraint.expr is not was:
                return f"constraint '{constraint.name}' has changed"
        return None


def refuse_stale_blocks(blocks: Iterable[BlockData]) -> None:
    """A block whose disjunctions rest on bounds, as a network's do, knows if those still hold."""
    for block in blocks:
        if (check := vars(block).get("_stale_reason")) and (change := check()):
            raise GDP_Error(f"Block '{block.name}' is stale: {change}.")


def present_range(variable: VarData) -> tuple[float, float]:
    """The values that a variable can take in a solve."""
    if variable.fixed:
        if variable.value is None:
            raise ValueError(f"Variable '{variable.name}' is fixed but has no value.")
        return variable.value, variable.value
    lower, upper = variable.bounds
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _same_number(a: Any, b: Any) -> bool:
    return isinstance(a, int | float) and isinstance(b, int | float) and a == b


def _still_applies(constraint: ConstraintData) -> bool:
    """In a transformed disjunct it is the transformation that deactivates, and that is fine."""
    block = constraint.parent_block() if constraint.parent_component() is not None else None
    applies = constraint.active and block is not None
    while block is not None:
        transformed = block.ctype is Disjunct and block.transformation_block is not None
        applies = transformed or (applies and block.active)
        block = block.parent_block()
    return applies
