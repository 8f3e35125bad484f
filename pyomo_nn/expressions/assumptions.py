"""What some rows were computed from, so that an edit which touches them is noticed."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import label, same_members
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.expressions.rows import AnyRow, all_columns


class Change(NamedTuple):
    """A part of the model, and a clause that says what has happened to it."""

    part: ComponentData
    how: str


@dataclass(eq=False)
class Assumptions:
    """The rows hold while `variables` stay within `box`, and the rest stays as it was.

    `values` are Params and fixed variables, and `expressions` named Expressions. `constraints` and
    `disjunctions` are others that the rows lean on. Each is paired with what it was.
    """

    variables: list[VarData] = field(default_factory=list)
    box: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    values: list[tuple[ComponentData, float]] = field(default_factory=list)
    expressions: list[tuple[ExpressionData, NumericValue]] = field(default_factory=list)
    constraints: list[tuple[ConstraintData, RelationalExpression]] = field(default_factory=list)
    disjunctions: tuple[tuple[DisjunctionData, list[DisjunctData]], ...] = ()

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

    def add_disjunctions(self, disjunctions: Iterable[DisjunctionData]) -> None:
        for each in {id(each): each for each in disjunctions}.values():
            self.disjunctions += ((each, list(each.disjuncts)),)
            self.add_deactivated(each)

    def add_deactivated(self, disjunction: DisjunctionData) -> None:
        """A deactivated disjunct is left out, so its indicator has to stay at 0."""
        off = [d for d in disjunction.disjuncts if not d.active and d.transformation_block is None]
        if off:
            self.add_bounds([d.binary_indicator_var for d in off], np.zeros((len(off), 2)))

    def add_reasons(self, rows: Sequence[AnyRow], model: ModelBounds) -> None:
        """Rows that gave an implied bound, their variables' bounds, and their disjunctions."""
        self.add_constraints(rows)
        columns = sorted(all_columns(rows))
        self.add_bounds([model.reader.variables[j] for j in columns], model.declared(columns))
        around = model.implied.disjunctions_of
        self.add_disjunctions(each for row in rows for each in around.get(row, ()))

    def broken(self, box_now: Floats, holds: Callable[[ComponentData], bool]) -> Change | None:
        """What has changed, given the present range of each of `variables`, and what `holds`."""
        for item, was in self.values:
            if item.is_variable_type() and not item.fixed:
                return Change(item, f"variable '{item.name}' is no longer fixed")
            if item.value != was:
                return Change(item, f"'{item.name}' has changed from {was} to {item.value}")
        for named, was in self.expressions:
            if named.arg(0) is not was and not _same_number(named.arg(0), was):
                return Change(named, f"{label(named)} has changed")
        for constraint, was in self.constraints:
            if not holds(constraint):
                return Change(constraint, f"{label(constraint)} no longer holds")
            if constraint.expr is not was:
                return Change(constraint, f"{label(constraint)} has changed")
        for disjunction, disjuncts in self.disjunctions:
            if not holds(disjunction) or not same_members(disjunction.disjuncts, disjuncts):
                return Change(disjunction, f"{label(disjunction)} has changed")
        wider = (box_now[:, 0] < self.box[:, 0]) | (box_now[:, 1] > self.box[:, 1])
        for i in wider.nonzero()[0][:1]:
            variable = self.variables[i]
            return Change(variable, f"{label(variable)} can now leave {self.box[i].tolist()}")
        return None


def _same_number(a: Any, b: Any) -> bool:
    return isinstance(a, int | float) and isinstance(b, int | float) and a == b
