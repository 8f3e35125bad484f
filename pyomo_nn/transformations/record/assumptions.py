"""What a disjunction's rows were computed from, so that a stale model is noticed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_nn._arrays import Floats
from pyomo_nn._pyomo import is_member
from pyomo_nn.expressions.rows import AnyRow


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

    def add_constraints(self, rows: Sequence[AnyRow]) -> None:
        self.add_frozen(item for row in rows for item in row.frozen)
        self.constraints += [(row.constraint, row.constraint.expr) for row in rows]

    def broken(self, box_now: Floats, holds: Callable[[ConstraintData], bool]) -> str | None:
        """What has changed, given the present range of each of `variables`, and what `holds`."""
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
            if not holds(constraint):
                return f"{_label(constraint)} was deactivated or removed"
            if constraint.expr is not was:
                return f"constraint '{constraint.name}' has changed"
        return None


def _same_number(a: Any, b: Any) -> bool:
    return isinstance(a, int | float) and isinstance(b, int | float) and a == b


def _label(constraint: ConstraintData) -> str:
    """A member that was cleared from its component can no longer tell its name."""
    component = constraint.parent_component()
    if component is None:
        return "a constraint"
    known = is_member(constraint, component)
    return f"constraint '{(constraint if known else component).name}'"
