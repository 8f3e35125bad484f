"""Rows that arrays cannot hold, as they are nonlinear or have a variable without bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from pyomo.core.base.component import ComponentData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.expr.numvalue import NumericValue, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn.expressions.intervals import Box, Empty, Formula, meet, narrow_linear, padded
from pyomo_nn.expressions.linear import Reader, Row, changeable_parts, interval, present_range
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, FEASIBLE

_SWEEPS = 10
_WORTH_A_SWEEP = 0.99  # some range has shrunk to this share


@dataclass(frozen=True, eq=False)
class ExpressionRow:
    """lower ≤ body ≤ upper, where `formula` bounds the body. The rest is as in `Row`."""

    constraint: ConstraintData
    body: NumericValue
    lower: float
    upper: float
    formula: Formula
    frozen: list[ComponentData]
    derived: bool = False

    @property
    def columns(self) -> list[int]:
        return list(self.formula.places)


AnyRow = Row | ExpressionRow


def expression_row(constraint: ConstraintData, reader: Reader) -> ExpressionRow:
    """The sides face as in Pyomo, so that a user's M means what it does to gdp.bigm."""
    frozen = changeable_parts(constraint.expr)
    if reader.fixed_are_constant:
        frozen += [variable for variable in identify_variables(constraint.expr) if variable.fixed]
    for item in frozen:
        if not item.is_named_expression_type() and value(item, exception=False) is None:
            raise ValueError(f"'{item}' has no value, and a coefficient or constant needs it.")
    low, body, high = constraint.to_bounded_expression()
    lower, upper = interval(*(None if side is None else value(side) for side in (low, high)))
    if not (lower < math.inf and upper > -math.inf):
        raise ValueError(f"Constraint '{constraint.name}' holds a NaN or an infinite number.")
    return ExpressionRow(constraint, body, lower, upper, Formula(body, reader), frozen)


def holds_anyway(constraint: ConstraintData) -> bool:
    """Whether the present bounds and fixed values imply it, within a solver's tolerance."""
    row = expression_row(constraint, reader := Reader(fixed_are_constant=True))
    try:
        ranges = row.formula.ranges({j: present_range(reader.variables[j]) for j in row.columns})
    except Empty:
        return False
    (low, high), margin = ranges[row.formula.root], FEASIBLE * row.formula.size(ranges)
    return row.lower - margin <= low and high <= row.upper + margin


def all_columns(rows: Iterable[AnyRow]) -> list[int]:
    return list({j: None for row in rows for j in row.columns})


def narrowed(box: Box, rows: Sequence[AnyRow]) -> Box:
    """The part of `box` that interval propagation through `rows` leaves. It may raise `Empty`.

    A row may miss by rounding alone, as where a bound was computed from it. So the box counts as
    empty only if it stays so with a margin on every bound and side.
    """
    try:
        return _propagated(box, rows)
    except Empty:
        wider = {j: padded(ends, EMPTY_MARGIN) for j, ends in box.items()}
        left = _propagated(wider, [_with_margin(row, box) for row in rows])
        return {j: meet(box[j], ends) for j, ends in left.items()}


def _with_margin(row: AnyRow, box: Box) -> AnyRow:
    lower, upper = padded((row.lower, row.upper), EMPTY_MARGIN)
    margin = 0 if isinstance(row, Row) else EMPTY_MARGIN * row.formula.size(row.formula.ranges(box))
    return replace(row, lower=lower - margin, upper=upper + margin)


def _propagated(box: Box, rows: Sequence[AnyRow]) -> Box:
    box, columns, turn = dict(box), [row.columns for row in rows], 0
    # The turn at which each column last moved, and each row last ran. Only news is worth a turn.
    moved, ran = dict.fromkeys(box, 1), [0] * len(rows)
    for _ in range(_SWEEPS):
        before = dict(box)
        for i, row in enumerate(rows):
            if max(map(moved.__getitem__, columns[i])) <= ran[i]:
                continue
            turn, sides = turn + 1, (row.lower, row.upper)
            if isinstance(row, Row):
                changed, ran[i] = narrow_linear(row.body.terms, box, sides), turn + 1
            else:  # A variable may occur twice, so the row's own result is news to it.
                changed, ran[i] = row.formula.narrow(box, sides), turn
            for j in changed:
                moved[j] = turn + 1
        if not any(box[j] != (a, b) and _shrinks(*box[j], a, b) for j, (a, b) in before.items()):
            break
    return box


def _shrinks(low: float, high: float, was_low: float, was_high: float) -> bool:
    return math.isinf(was_high - was_low) or high - low < _WORTH_A_SWEEP * (was_high - was_low)
