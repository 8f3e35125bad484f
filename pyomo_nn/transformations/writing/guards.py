"""Keep a row defined while its disjunct is off.

A big M does not help a row with log(u), if another disjunct sets u = 0: the solver could not
choose that one. So the row takes log(w), with w = u in its own disjunct, and w at a harmless
value in all others. The same goes for roots, quotients, and an exp(u) that would need a huge M.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable

from pyomo_nn.expressions.intervals import (
    NON_NEGATIVE,
    REALS,
    Box,
    Empty,
    Interval,
    Intervals,
    domain_of,
    meet,
)
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.rows import ExpressionRow, columns_of
from pyomo_nn.expressions.walk import OTHER, operation
from pyomo_nn.transformations.writing.units import units_of, with_units

_STEEP = 20.0  # exp of more is beyond any solver's tolerances


@dataclass(frozen=True, eq=False)
class Guard:
    """`variable` equals `argument` where the row holds, and is at `rest` elsewhere."""

    variable: VarData
    argument: NumericValue
    rest: float


class Guards:
    """Guards for one disjunct's rows. `own` is its box, and they must be defined on `others`."""

    def __init__(
        self, own: Box, others: list[Box], reader: Reader, new: Callable[[Interval], VarData]
    ) -> None:
        self.added: list[Guard] = []
        self._reader, self._new = reader, new
        self._own, self._others = Intervals(own, reader), [Intervals(b, reader) for b in others]

    def is_needed(self, node: NumericValue) -> bool:
        """Whether some part of this expression is undefined on one of the other boxes."""
        return _is_operation(node) and (any(map(self.is_needed, node.args)) or self._fails(node))

    def guarded(self, row: ExpressionRow) -> ExpressionRow:
        """The row, with a guard wherever it needs one. It may raise `Empty`."""
        body = self._rebuilt(row.body)
        return replace(row, body=body, columns=columns_of(body, self._reader))

    def _rebuilt(self, node: NumericValue) -> NumericValue:
        if not _is_operation(node):
            return node
        arguments = [self._rebuilt(argument) for argument in node.args]
        if any(new is not old for new, old in zip(arguments, node.args, strict=True)):
            if node.is_named_expression_type():
                return arguments[0]
            node = node.create_node_with_local_data(tuple(arguments))
        if self._fails(node, steep=True):
            place, domain, is_safe = _hazard(node, self._own)
            ends = meet(self._own.of(arguments[place]), domain)
            low, high = ends
            candidates = min(max(1.0, low), high), (low + high) / 2, low, high
            rest = next((each for each in candidates if is_safe(each, each)), None)
            if rest is None and is_safe is not _is_moderate:
                raise Empty
            if rest is not None and math.isfinite(high - low):
                arguments[place] = self._guard(arguments[place], ends, rest)
                return node.create_node_with_local_data(tuple(arguments))
        return node

    def _fails(self, node: NumericValue, steep: bool = False) -> bool:
        place, _, is_safe = _hazard(node, self._own)
        if self._own.is_constant(node.arg(place)) or (is_safe is _is_moderate and not steep):
            return False
        try:
            return not all(is_safe(*other.of(node.arg(place))) for other in self._others)
        except Empty:
            return True

    def _guard(self, argument: NumericValue, ends: Interval, rest: float) -> NumericValue:
        variable = self._new(ends)
        variable.set_value(rest)
        self.added.append(Guard(variable, argument, rest))
        column = self._reader.column(variable)
        self._own.box[column] = ends
        for other in self._others:
            other.box[column] = rest, rest
        return with_units(variable, units_of(argument))


_Test = Callable[[float, float], bool]


def _is_operation(node: NumericValue) -> bool:
    return is_potentially_variable(node) and operation(node) not in (None, OTHER)


def _is_moderate(low: float, high: float) -> bool:
    return high <= _STEEP


def _hazard(node: NumericValue, intervals: Intervals) -> tuple[int, Interval, _Test]:
    """Which argument can leave the operation's domain, that domain, and a test for a range."""
    name = operation(node) or ""
    if name == "quotient":
        return 1, REALS, lambda low, high: low > 0 or high < 0
    if name == "power":
        least, most = intervals.of(node.arg(1)) if intervals.is_constant(node.arg(1)) else REALS
        if least != most or least % 1:
            return 0, NON_NEGATIVE, lambda low, _: low > 0 or (low == 0 and least > 0)
        return 0, REALS, lambda low, high: least >= 0 or low > 0 or high < 0
    start, end = domain_of(name)
    if name == "exp":
        return 0, REALS, _is_moderate
    if name == "tan":
        return (
            0,
            REALS,
            lambda low, high: high - low < math.pi and math.cos(low) * math.cos(high) > 0,
        )
    if name in ("log", "log10", "atanh"):
        return 0, (start, end), lambda low, high: start < low and (high < end or end == math.inf)
    return 0, (start, end), lambda low, high: start <= low and high <= end
