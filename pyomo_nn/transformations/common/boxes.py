"""Prepare a disjunction that has expression rows: a box for each disjunct, and guards.

What the boxes say goes into linear rows, so that the linear formulations can use it.
"""

from __future__ import annotations

import logging
import math
from dataclasses import replace

from pyomo.core.base.constraint import ConstraintData

from pyomo_nn.expressions.intervals import Box, Empty, Formula, Interval, tidied
from pyomo_nn.expressions.linear import Linear, NotLinear, Reader, Row
from pyomo_nn.expressions.rows import ExpressionRow, all_columns, expression_row, narrowed
from pyomo_nn.transformations.reading.disjunct import Alternative
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.writing.guards import Guard, Guards
from pyomo_nn.transformations.writing.rows import TransformationBlock
from pyomo_nn.transformations.writing.units import with_units

logger = logging.getLogger("pyomo.gdp.nn")

_WORTH_A_ROW = 1e-4  # the least share of a variable's range that a new bound has to cut off


def with_boxes(
    alternatives: list[Alternative], domain_reader: DomainReader, added: TransformationBlock
) -> list[Alternative]:
    """Copies of the alternatives, each with its `box`. That of an empty one is None."""
    reader = domain_reader.reader
    columns = all_columns(row for side in alternatives for row in side.all_rows)
    outer = {j: domain_reader.bounds(j) for j in columns}
    unbounded = {j for j, (low, high) in outer.items() if math.isinf(high - low)}
    sides = [_without_unbounded(side, unbounded, reader) for side in alternatives]
    for side in sides:
        _narrow(side, outer)
    for side in sides:
        if side.box is not None and side.expressions:
            _guard(side, sides, outer, reader, added)
    for side in sides:
        if side.box is not None and side.expressions:
            _state_box(side, outer)
    return sides


def _without_unbounded(side: Alternative, unbounded: set[int], reader: Reader) -> Alternative:
    kept = [row for row in side.rows if unbounded.isdisjoint(row.columns)]
    moved = [row for row in side.rows if not unbounded.isdisjoint(row.columns)]
    expressions = side.expressions + [expression_row(row.constraint, reader) for row in moved]
    return replace(side, rows=kept, expressions=expressions)


def _narrow(side: Alternative, box: Box) -> None:
    try:
        side.box = narrowed(box, [row for row in side.all_rows if row.columns])
    except Empty:
        side.box = None


def _guard(
    side: Alternative,
    sides: list[Alternative],
    outer: Box,
    reader: Reader,
    added: TransformationBlock,
) -> None:
    assert side.box is not None
    others = [other for other in sides if other is not side and other.box is not None]
    # A perspective is evaluated at the anchor while its disjunct is off.
    middles = {j: sum(tidied(side.box[j])) / 2 for j in all_columns(side.expressions)}
    side.anchor = {j: middle if math.isfinite(middle) else 0.0 for j, middle in middles.items()}
    anchor = {j: (middle, middle) for j, middle in side.anchor.items()}
    boxes = [anchor, *(other.box for other in others if other.box is not None)]
    guards = Guards(side.box, boxes if others else [], reader, added.add_guard)
    for i, row in enumerate(list(side.expressions)):
        if any(math.isinf(outer[j][1] - outer[j][0]) for j in row.columns):
            if guards.is_needed(row.formula):
                logger.warning(
                    f"Constraint '{row.constraint.name}' may be undefined while its disjunct is "
                    "off, and a solver excludes such points. Bound its variables to avoid that."
                )
            continue
        before = len(guards.added)
        try:
            side.expressions[i] = guards.guarded(row)
        except Empty:
            side.box = None
            return
        for guard in guards.added[before:]:
            column = reader.column(guard.variable)
            outer[column], side.anchor[column] = guard.variable.bounds, guard.rest
            _link(side, guard, row.constraint, reader)
            for other in others:
                other.rows.append(_bound_row(column, (guard.rest, guard.rest), row.constraint))
    if guards.added:
        _narrow(side, side.box)


def _link(side: Alternative, guard: Guard, source: ConstraintData, reader: Reader) -> None:
    difference = guard.variable - with_units(guard.argument, 1)
    try:
        body = reader.linear(difference)
    except NotLinear:
        formula = Formula(difference, reader)
        side.expressions.append(ExpressionRow(source, difference, 0, 0, formula, [], derived=True))
    else:
        side.rows.append(Row(source, body, -body.constant, -body.constant, None, derived=True))


def _state_box(side: Alternative, outer: Box) -> None:
    """A linear row for each bound that the linear rows do not give by themselves."""
    assert side.box is not None
    try:
        linear = narrowed(outer, [row for row in side.rows if row.columns])
    except Empty:
        linear = outer
    for j in all_columns(side.expressions):
        low, high = side.box[j] = tidied(side.box[j])
        gain = _WORTH_A_ROW * (linear[j][1] - linear[j][0])
        low = low if low > linear[j][0] + gain else -math.inf
        high = high if high < linear[j][1] - gain else math.inf
        if math.isfinite(outer[j][1] - outer[j][0]) and (low, high) != (-math.inf, math.inf):
            side.rows.append(_bound_row(j, (low, high), side.expressions[0].constraint))


def _bound_row(column: int, ends: Interval, source: ConstraintData) -> Row:
    return Row(source, Linear({column: 1.0}), *ends, None, derived=True)
