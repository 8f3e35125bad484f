"""Keep a row defined while its disjunct is off.

A big M does not help a row with log(u), if another disjunct sets u = 0: the solver could not
choose that one. So the row takes log(w), with w = u in its own disjunct, and w at a harmless
value in all others. The same goes for roots, quotients, and an exp(u) that would need a huge M.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nn.expressions.intervals import (
    NON_NEGATIVE,
    REALS,
    Box,
    Empty,
    Formula,
    Interval,
    Step,
    domain_of,
    meet,
)
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.rows import ExpressionRow
from pyomo_nn.transformations.writing.units import units_of, with_units

_STEEP = 20.0  # exp of more is beyond any solver's tolerances
_HARMLESS = "sum", "negation", "product", "square"  # most steps, and defined everywhere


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
        self._own, self._others = own, others

    def is_needed(self, formula: Formula, steep: bool = False) -> bool:
        """Whether some part of this expression is undefined, or too `steep`, on another box."""
        hazards = [(step, _hazard(step, formula)) for step in formula.steps]
        tests = [
            (step.arguments[k], is_safe)
            for step, (k, _, is_safe) in hazards
            if is_safe is not _is_any and (steep or is_safe is not _is_moderate)
        ]
        try:
            every = map(formula.ranges, self._others if tests else ())
            return not all(is_safe(*ranges[i]) for ranges in every for i, is_safe in tests)
        except Empty:
            return True

    def guarded(self, row: ExpressionRow) -> ExpressionRow:
        """The row, with a guard wherever it needs one. It may raise `Empty`."""
        formula = row.formula
        if not self.is_needed(formula, steep=True):
            return row
        rebuilt: dict[int, NumericValue] = {}
        ranges: list[Any] = [formula.leaves(box) for box in (self._own, *self._others)]
        for step in formula.steps:
            own, *others = x = [[each[i] for i in step.arguments] for each in ranges]
            new = {k: rebuilt[i] for k, i in enumerate(step.arguments) if i in rebuilt}
            k, domain, is_safe = _hazard(step, formula)
            if is_safe is not _is_any and not all(each[k] and is_safe(*each[k]) for each in others):
                ends = meet(own[k], domain)
                if (rest := _rest(ends, is_safe)) is not None:
                    new[k] = self._guard(new.get(k, step.node.arg(k)), ends, rest)
                    for each in x:
                        each[k] = ends if each is own else (rest, rest)
            if new:
                arguments = tuple(new.get(k, old) for k, old in enumerate(step.node.args))
                rebuilt[step.place] = step.node.create_node_with_local_data(arguments)
            ranges[0][step.place] = step.image(*own)
            for each, theirs in zip(ranges[1:], others, strict=True):
                each[step.place] = _image_if_defined(step, theirs)
        body = rebuilt.get(formula.root, row.body)
        return replace(row, body=body, formula=Formula(body, self._reader))

    def _guard(self, argument: NumericValue, ends: Interval, rest: float) -> NumericValue:
        variable = self._new(ends)
        variable.set_value(rest)
        self.added.append(Guard(variable, argument, rest))
        column = self._reader.column(variable)
        self._own[column] = ends
        for other in self._others:
            other[column] = rest, rest
        return with_units(variable, units_of(argument))


_Test = Callable[[float, float], bool]


def _image_if_defined(step: Step, x: list[Interval | None]) -> Interval | None:
    with contextlib.suppress(Empty):
        return step.image(*x) if all(x) else None
    return None


def _rest(ends: Interval, is_safe: _Test) -> float | None:
    """A harmless value for a guard with this range, or None to do without. It may raise `Empty`."""
    low, high = ends
    candidates = min(max(1.0, low), high), (low + high) / 2, low, high
    rest = next((each for each in candidates if is_safe(each, each)), None)
    if rest is None and is_safe is not _is_moderate:
        raise Empty
    return rest if math.isfinite(high - low) else None


def _is_any(low: float, high: float) -> bool:
    return True


def _is_moderate(low: float, high: float) -> bool:
    return high <= _STEEP


def _hazard(step: Step, formula: Formula) -> tuple[int, Interval, _Test]:
    """Which argument can leave the operation's domain, that domain, and a test for a range."""
    name, at_risk = step.name, step.arguments[step.name == "quotient" :]
    if name in _HARMLESS or not at_risk or at_risk[0] in formula.constants:
        return 0, REALS, _is_any
    if name == "quotient":
        return 1, REALS, lambda low, high: low > 0 or high < 0
    if name == "power":
        exponent = formula.constants.get(step.arguments[1])
        if exponent is None or exponent % 1:
            takes_zero = exponent is not None and exponent > 0
            return 0, NON_NEGATIVE, lambda low, _: low > 0 or (low == 0 and takes_zero)
        return 0, REALS, _is_any if exponent >= 0 else lambda low, high: low > 0 or high < 0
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
