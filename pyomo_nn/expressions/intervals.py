"""Interval arithmetic on Pyomo's expressions: up the tree for a range, and down it for a box.

This is the method of Pyomo's `contrib.fbbt`. That one writes into the variables' bounds, and its
tolerances are absolute, so it would cut into a model whose numbers are all small.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt import interval as pyomo_interval
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.values import NUMPY
from pyomo_nn.expressions.walk import OTHER, Arithmetic
from pyomo_nn.formulations.polyhedra import rounding
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, LAST_DIGITS

Interval = tuple[float, float]
Box = dict[int, Interval]
"""The range of each variable, by the reader's column."""

REALS, NON_NEGATIVE = (-math.inf, math.inf), (0.0, math.inf)
_PADDING = 2 * LAST_DIGITS  # of a number's size: more than a step of the arithmetic can lose
_ROOT_PADDING = 1e-13  # 1 / exponent is rounded, which a large number magnifies
_OVERFLOW = 1e300  # a range starts no farther out, so that ∞ − ∞ cannot arise
_ADDING = "sum", "negation"


class Empty(Exception):
    """No point of the box will do."""


class _Monotone(NamedTuple):
    inverse: Callable[[float], float]
    domain: Interval = REALS


_MONOTONE = {
    "exp": _Monotone(np.log),
    "log": _Monotone(np.exp, NON_NEGATIVE),
    "log10": _Monotone(lambda y: np.power(10.0, y), NON_NEGATIVE),
    "sqrt": _Monotone(np.square, NON_NEGATIVE),
    "sinh": _Monotone(np.arcsinh),
    "tanh": _Monotone(np.arctanh),
    "asin": _Monotone(np.sin, (-1.0, 1.0)),
    "acos": _Monotone(np.cos, (-1.0, 1.0)),
    "atan": _Monotone(np.tan),
    "asinh": _Monotone(np.sinh),
    "acosh": _Monotone(np.cosh, (1.0, math.inf)),
    "atanh": _Monotone(np.tanh, (-1.0, 1.0)),
}
_OTHERS: dict[str, Any] = {
    "sum": lambda *x: _sum(x),
    "negation": lambda x: (-x[1], -x[0]),
    "product": lambda x, y: _product(x, y),
    "square": lambda x, _: _power(x, 2),
    "quotient": lambda x, y: _product(x, _reciprocal(y)),
    "power": lambda x, y: _power(x, y[0]) if y[0] == y[1] else _exponential(x, y),
    "max": lambda *x: (max(low for low, _ in x), max(high for _, high in x)),
    "min": lambda *x: (min(low for low, _ in x), min(high for _, high in x)),
    "abs": lambda x: _magnitude(x),
    "sigmoid": lambda x: _image(NUMPY["sigmoid"], x),
    "cosh": lambda x: _image(np.cosh, _magnitude(x)),
    "floor": lambda x: _image(np.floor, padded(x)),
    "ceil": lambda x: _image(np.ceil, padded(x)),
    "sin": lambda x: pyomo_interval.sin(*x),
    "cos": lambda x: pyomo_interval.cos(*x),
    "tan": lambda x: pyomo_interval.tan(*x),
}


class Step(NamedTuple):
    """The operation of `node`, from the places of its `arguments` to its own `place`."""

    place: int
    name: str
    arguments: list[int]
    image: Callable[..., Interval]
    is_partial: bool  # Being defined narrows its argument, whatever the result has to be.
    node: Any


class Formula(Arithmetic[int]):
    """An expression as `steps`, leaves first. It is walked once, and then bounded on many boxes.

    Each part has a place in a list of ranges. `places` has those of the variables, by column.
    """

    def __init__(self, body: NumericValue, reader: Reader) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.places: dict[int, int] = {}
        self.constants: dict[int, float] = {}
        self._reader, self._start = reader, list[Interval]()
        self.root = self.of(body)

    def leaf(self, node: Any) -> int:
        place = len(self._start)
        if not is_potentially_variable(node) or (self._reader.fixed_are_constant and node.fixed):
            self.constants[place] = number = float(value(node))
            self._start.append((number, number))
        elif self.places.setdefault(column := self._reader.column(node), place) == place:
            self._start.append(REALS)
        else:
            return self.places[column]
        return place

    def visit(self, name: str, node: Any) -> int:
        if not node.is_potentially_variable():
            return self.leaf(node)
        function: Callable[..., Interval]
        if name == OTHER:
            variables = list(identify_variables(node, not self._reader.fixed_are_constant))
            arguments = list(map(self.leaf, variables))
            branches = node.args[1:] if isinstance(node, nodes.Expr_ifExpression) else ()
            formulas = [Formula(branch, self._reader) for branch in branches]
            function = partial(_any_branch, formulas, self._reader.columns(variables))
        else:
            arguments = self.arguments(node)
            if name == "product" and arguments[0] == arguments[1]:
                name = "square"
            function = _OTHERS.get(name) or (lambda *x: image(name, list(x)))
        is_partial = name in _MONOTONE and domain_of(name) != REALS
        is_partial |= name == "power" and self.constants.get(arguments[1], 0) % 1 != 0
        self.steps.append(Step(len(self._start), name, arguments, function, is_partial, node))
        self._start.append(REALS)
        return len(self._start) - 1

    def leaves(self, box: Box) -> list[Interval]:
        """As `ranges`, before any step."""
        ranges = self._start.copy()
        for column, place in self.places.items():
            ranges[place] = box[column]
        return ranges

    def ranges(self, box: Box) -> list[Interval]:
        """Of each part, at the points of the box where it is defined."""
        ranges = self.leaves(box)
        at = ranges.__getitem__
        for place, _, arguments, function, _, _ in self.steps:
            ranges[place] = function(*map(at, arguments))
        return ranges

    def narrow(self, box: Box, sides: Interval) -> list[int]:
        """Shrink the box to where the expression can lie between `sides`; say in which columns."""
        before = self.ranges(box)
        ranges = before.copy()
        ranges[self.root] = meet(ranges[self.root], padded(sides))
        for place, name, arguments, _, is_partial, _ in reversed(self.steps):
            if is_partial or ranges[place] != before[place]:
                x = [ranges[i] for i in arguments]
                targets = _preimage(name, padded(ranges[place]), x)
                for i, (low, high), target in zip(arguments, x, targets, strict=True):
                    if target[0] > low or target[1] < high:
                        ranges[i] = meet(ranges[i], padded(target))
        moved = {j: ranges[i] for j, i in self.places.items() if ranges[i] != before[i]}
        box.update(moved)
        return list(moved)

    def size(self, ranges: list[Interval]) -> float:
        """What its terms add up to when none cancels: its scale for rounding."""
        sums = {step.place: step.arguments for step in self.steps if step.name in _ADDING}
        terms = [self.root]
        for place in terms:
            terms += sums.get(place, ())
        return sum(_reach(ranges[place]) for place in terms if place not in sums)


def narrow_linear(terms: dict[int, float], box: Box, sides: Interval) -> list[int]:
    """As `Formula.narrow`, for Σ terms[column] · variable."""
    x = [box[j] if a == 1 else _scaled(a, box[j]) for j, a in terms.items()]
    whole, moved = _sum(x), []
    if (total := meet(whole, padded(sides))) != whole:
        for (j, a), term, target in zip(terms.items(), x, _terms(padded(total), x), strict=True):
            if a and (target[0] > term[0] or target[1] < term[1]):
                ends = meet(box[j], padded(_scaled(1 / a, meet(term, padded(target)))))
                if ends != box[j]:
                    box[j] = ends
                    moved.append(j)
    return moved


def image(name: str, x: list[Interval]) -> Interval:
    """The range of the operation of this name, on arguments with these ranges."""
    if name in _MONOTONE:
        return _image(NUMPY[name], meet(x[0], domain_of(name)))
    return _capped(*_OTHERS[name](*x)) if name in _OTHERS else REALS


def domain_of(name: str) -> Interval:
    """Where the function of this name is defined, perhaps but for the ends."""
    return _MONOTONE[name].domain if name in _MONOTONE else REALS


def hull(intervals: list[Interval]) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def padded(x: Interval, share: float = _PADDING) -> Interval:
    return x[0] - share * abs(x[0]), x[1] + share * abs(x[1])


def tidied(x: Interval) -> Interval:
    """Without the padding, where that is all that stands between an end and a round number."""
    if not (size := _reach(x)) or x[0] % 1 == x[1] % 1 == 0:
        return x
    digits, noise = 9 - math.floor(math.log10(size)), rounding(np.array(size))
    low, high = (
        round(end, digits) + 0.0 if abs(round(end, digits) - end) <= noise else end for end in x
    )
    return low, high


def meet(x: Interval, y: Interval) -> Interval:
    """The part of x in y. If they miss each other only just, the end of x that is nearest."""
    low, high = y[0] if y[0] > x[0] else x[0], y[1] if y[1] < x[1] else x[1]
    if low <= high:
        return low, high
    if low - high > EMPTY_MARGIN * _reach(x):
        raise Empty
    return (x[0], x[0]) if y[1] < x[0] else (x[1], x[1])


def _any_branch(branches: list[Formula], columns: list[int], *x: Interval) -> Interval:
    """The range of an Expr_if. Other nodes of that kind have no branches, and can be anything."""
    box = dict(zip(columns, x, strict=True))
    try:
        return hull([each.ranges(box)[each.root] for each in branches] or [REALS])
    except Empty:  # That branch need not be the one that is taken.
        return REALS


def _preimage(name: str, y: Interval, x: list[Interval]) -> list[Interval]:
    """Where each argument has to lie, of those with ranges `x`, for the result to lie in `y`."""
    if name == "sum":
        return _terms(y, x)
    if name == "negation":
        return [(-y[1], -y[0])]
    if name == "product":
        return [_factor(y, x[1]), _factor(y, x[0])]
    if name == "square":
        return [_root(y, 2, x[0]), REALS]
    if name == "quotient":
        return [_product(y, x[1]), _factor(x[0], y)]
    if name == "power" and x[1][0] == x[1][1]:
        return [_root(y, x[1][0], x[0]), REALS]
    if name == "power" and x[0][0] > 0:
        logarithm = padded(_image(np.log, meet(y, NON_NEGATIVE)))
        return [REALS, _factor(logarithm, _image(np.log, padded(x[0])))]
    if name in _MONOTONE:
        y = meet(y, image(name, [REALS]))
        low, high = _image(_MONOTONE[name].inverse, y)
        # tan(π/2) is finite in floating point.
        if name == "atan":
            low, high = -math.inf if y[0] < -1.57 else low, math.inf if y[1] > 1.57 else high
        return [(low, high)]
    return [_either_sign(y, x[0])] if name == "abs" else [REALS] * len(x)


def _terms(total: Interval, terms: list[Interval]) -> list[Interval]:
    """Each term is the total less the others. Those are summed from both sides, as one may be ∞."""
    if len(terms) == 1:
        return [total]

    def rests(side: float, ends: Sequence[float], padding: float) -> list[float]:
        if math.isinf(side):
            return [side] * len(ends)
        before = accumulate(ends[:-1], initial=0.0)
        after = list(accumulate(ends[:0:-1], initial=0.0))[::-1]
        sizes = [abs(end) if -math.inf < end < math.inf else 0.0 for end in ends]
        whole = sum(sizes) + abs(side)
        return [
            side - earlier - later + padding * (whole - size + _PADDING * whole)
            for earlier, later, size in zip(before, after, sizes, strict=True)
        ]

    lows, highs = zip(*terms, strict=True)
    return list(
        zip(rests(total[0], highs, -_PADDING), rests(total[1], lows, _PADDING), strict=True)
    )


def _sum(terms: Sequence[Interval]) -> Interval:
    low = high = 0.0
    for start, end in terms:
        low += start
        high += end
    return _capped(low, high)


def _capped(low: float, high: float) -> Interval:
    return _OVERFLOW if low > _OVERFLOW else low, -_OVERFLOW if high < -_OVERFLOW else high


def _reach(x: Interval) -> float:
    low, high = abs(x[0]), abs(x[1])
    return max(low if low < math.inf else 0.0, high if high < math.inf else 0.0)


def _image(monotone: Callable[[float], float], x: Interval) -> Interval:
    with np.errstate(all="ignore"):
        return _capped(*sorted((float(monotone(x[0])), float(monotone(x[1])))))


def _magnitude(x: Interval) -> Interval:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


def _either_sign(magnitude: Interval, x: Interval) -> Interval:
    """The part of x whose absolute value lies in `magnitude`."""
    low, high = padded(magnitude)
    margin = EMPTY_MARGIN * abs(low)
    return low if x[0] > margin - low else -high, -low if x[1] < low - margin else high


def _scaled(factor: float, x: Interval) -> Interval:
    if factor > 0:
        return _capped(factor * x[0], factor * x[1])
    return _capped(factor * x[1], factor * x[0]) if factor else (0.0, 0.0)


def _product(x: Interval, y: Interval) -> Interval:
    if x[0] == x[1] and abs(x[0]) < math.inf:
        return _scaled(x[0], y)
    corners = [a * b if a and b else 0.0 for a in x for b in y]
    return _capped(min(corners), max(corners))


def _reciprocal(x: Interval) -> Interval:
    if x[0] == x[1] == 0:
        raise Empty
    if x[0] < 0 < x[1]:
        return REALS
    return _capped(1 / x[1] if x[1] else -math.inf, 1 / x[0] if x[0] else math.inf)


def _factor(product: Interval, other: Interval) -> Interval:
    """Where a factor has to lie. Beside a zero, any will do."""
    if product[0] <= 0 <= product[1] and other[0] <= 0 <= other[1]:
        return REALS
    return REALS if other[0] == other[1] == 0 else _product(product, _reciprocal(other))


def _power(x: Interval, exponent: float) -> Interval:
    if exponent <= 0:
        return _reciprocal(_power(x, -exponent)) if exponent else (1.0, 1.0)
    if exponent % 2 != 1:
        x = _magnitude(x) if exponent % 2 == 0 else meet(x, NON_NEGATIVE)
    return _odd_power(x, exponent)


def _exponential(base: Interval, exponent: Interval) -> Interval:
    return REALS if base[0] < 0 else _image(np.exp, _product(exponent, _image(np.log, base)))


def _odd_power(x: Interval, exponent: float) -> Interval:
    def power(end: float) -> float:
        try:
            return math.copysign(math.pow(abs(end), exponent), end)
        except OverflowError:
            return math.copysign(math.inf, end)

    return _capped(power(x[0]), power(x[1]))


def _root(y: Interval, exponent: float, x: Interval) -> Interval:
    if exponent <= 0:
        return _root(padded(_factor((1.0, 1.0), y)), -exponent, x) if exponent else REALS
    if exponent % 2 != 1:
        y = max(y[0], 0.0), max(y[1], 0.0)
    low, high = _odd_power(y, 1 / exponent)
    if math.log2(exponent) % 1:
        low, high = padded((low, high), _ROOT_PADDING)
    return _either_sign((low, high), x) if exponent % 2 == 0 else (low, high)
