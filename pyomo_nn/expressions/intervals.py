"""Interval arithmetic on Pyomo's expressions: up the tree for a range, and down it for a box.

This is the method of Pyomo's `contrib.fbbt`. That one writes into the variables' bounds, and its
tolerances are absolute, so it would cut into a model whose numbers are all small.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from pyomo.contrib.fbbt import interval as pyomo_interval
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, is_potentially_variable, value

from pyomo_nn.expressions.linear import Reader
from pyomo_nn.expressions.values import NUMPY
from pyomo_nn.expressions.walk import NAMED, OTHER, Arithmetic, operation
from pyomo_nn.formulations.polyhedra import rounding
from pyomo_nn.programs.tolerances import EMPTY_MARGIN, LAST_DIGITS

Interval = tuple[float, float]
Box = dict[int, Interval]
"""The range of each variable, by the reader's column."""

REALS, NON_NEGATIVE = (-math.inf, math.inf), (0.0, math.inf)
_PADDING = 2 * LAST_DIGITS  # of a number's size: more than a step of the arithmetic can lose
_ROOT_PADDING = 1e-13  # 1 / exponent is rounded, which a large number magnifies
_OVERFLOW = 1e300  # a range starts no farther out, so that ∞ − ∞ cannot arise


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
    "sum": lambda *x: (sum(low for low, _ in x), sum(high for _, high in x)),
    "negation": lambda x: (-x[1], -x[0]),
    "product": lambda x, y: _product(x, y),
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


class Intervals(Arithmetic[Interval]):
    """The ranges `of` expressions over `box`, at the points where they are defined."""

    def __init__(self, box: Box, reader: Reader) -> None:
        super().__init__()
        self.box, self._reader = box, reader

    def leaf(self, node: Any) -> Interval:
        if self.is_constant(node):
            return (float(value(node)),) * 2
        return self.box[self._reader.column(node)]

    def visit(self, name: str, node: Any) -> Interval:
        if self.is_constant(node):
            return self.leaf(node)
        if isinstance(node, nodes.Expr_ifExpression):
            try:
                return hull([self.of(branch) for branch in node.args[1:]])
            except Empty:  # That branch need not be the one that is taken.
                return REALS
        if _is_square(name, node):
            return _power(self.of(node.arg(0)), 2)
        return REALS if name == OTHER else image(name, self.arguments(node))

    def narrow(self, node: NumericValue, sides: Interval) -> None:
        """Shrink the box to where `node` can lie between `sides`."""
        target, name = meet(self.of(node), padded(sides)), operation(node)
        if self.is_constant(node) or name == OTHER:
            return
        if name is None:
            self.box[self._reader.column(node)] = target
        elif _is_square(name, node):
            self.narrow(node.arg(0), _root(padded(target), 2, self.of(node.arg(0))))
        else:
            targets = _preimage(name, padded(target), self.arguments(node))
            for argument, own in zip(node.args, targets, strict=True):
                self.narrow(argument, own)

    def is_constant(self, node: Any) -> bool:
        if not is_potentially_variable(node):
            return True
        return self._reader.fixed_are_constant and node.is_variable_type() and node.fixed

    def size(self, node: NumericValue) -> float:
        """What its terms add up to when none cancels: its scale for rounding."""
        if operation(node) in ("sum", "negation"):
            return sum(map(self.size, node.args))
        return _reach(self.of(node))


def image(name: str, x: list[Interval]) -> Interval:
    """The range of the operation of this name, on arguments with these ranges."""
    if name in _MONOTONE:
        return _image(NUMPY[name], meet(x[0], domain_of(name)))
    low, high = _OTHERS[name](*x) if name in _OTHERS else REALS
    return min(low, _OVERFLOW), max(high, -_OVERFLOW)


def domain_of(name: str) -> Interval:
    """Where the function of this name is defined, perhaps but for the ends."""
    return _MONOTONE[name].domain if name in _MONOTONE else REALS


def hull(intervals: list[Interval]) -> Interval:
    return min(low for low, _ in intervals), max(high for _, high in intervals)


def padded(x: Interval, share: float = _PADDING) -> Interval:
    return x[0] - share * abs(x[0]), x[1] + share * abs(x[1])


def tidied(x: Interval) -> Interval:
    """Without the padding, where that is all that stands between an end and a round number."""
    if not (size := _reach(x)):
        return x
    digits, noise = 9 - math.floor(math.log10(size)), rounding(np.array(size))
    low, high = (
        round(end, digits) + 0.0 if abs(round(end, digits) - end) <= noise else end for end in x
    )
    return low, high


def meet(x: Interval, y: Interval) -> Interval:
    """The part of x in y. If they miss each other only just, the end of x that is nearest."""
    low, high = max(x[0], y[0]), min(x[1], y[1])
    if low <= high:
        return low, high
    if low - high > EMPTY_MARGIN * _reach(x):
        raise Empty
    return (x[0], x[0]) if y[1] < x[0] else (x[1], x[1])


def _is_square(name: str, node: NumericValue) -> bool:
    return name == "product" and node.arg(0) is node.arg(1)


def _preimage(name: str, y: Interval, x: list[Interval]) -> list[Interval]:
    """Where each argument has to lie, of those with ranges `x`, for the result to lie in `y`."""
    if name == NAMED:
        return [y]
    if name == "sum":
        return _terms(y, x)
    if name == "negation":
        return [(-y[1], -y[0])]
    if name == "product":
        return [_factor(y, x[1]), _factor(y, x[0])]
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

    def rests(side: float, ends: list[float]) -> list[tuple[float, float]]:
        before = list(accumulate(ends, initial=0.0))
        after = list(accumulate(reversed(ends), initial=0.0))[::-1]
        sizes = [abs(end) if math.isfinite(end) else 0.0 for end in ends]
        whole = sum(sizes) + abs(side)
        return [
            (side - before[i] - after[i + 1], _PADDING * (whole - size + _PADDING * whole))
            for i, size in enumerate(sizes)
        ]

    lows = rests(total[0], [high for _, high in terms])
    highs = rests(total[1], [low for low, _ in terms])
    return [(low - a, high + b) for (low, a), (high, b) in zip(lows, highs, strict=True)]


def _reach(x: Interval) -> float:
    return max((abs(end) for end in x if math.isfinite(end)), default=0.0)


def _image(monotone: Callable[[float], float], x: Interval) -> Interval:
    with np.errstate(all="ignore"):
        low, high = sorted(float(monotone(end)) for end in x)
    return min(low, _OVERFLOW), max(high, -_OVERFLOW)


def _magnitude(x: Interval) -> Interval:
    return max(x[0], -x[1], 0.0), max(-x[0], x[1])


def _either_sign(magnitude: Interval, x: Interval) -> Interval:
    """The part of x whose absolute value lies in `magnitude`."""
    low, high = padded(magnitude)
    margin = EMPTY_MARGIN * abs(low)
    return low if x[0] > margin - low else -high, -low if x[1] < low - margin else high


def _product(x: Interval, y: Interval) -> Interval:
    corners = [a * b if a and b else 0.0 for a in x for b in y]
    return min(min(corners), _OVERFLOW), max(max(corners), -_OVERFLOW)


def _reciprocal(x: Interval) -> Interval:
    if x[0] == x[1] == 0:
        raise Empty
    if x[0] < 0 < x[1]:
        return REALS
    low, high = 1 / x[1] if x[1] else -math.inf, 1 / x[0] if x[0] else math.inf
    return min(low, _OVERFLOW), max(high, -_OVERFLOW)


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
    return _image(lambda end: np.copysign(np.power(abs(end), exponent), end), x)


def _root(y: Interval, exponent: float, x: Interval) -> Interval:
    if exponent <= 0:
        return _root(padded(_factor((1.0, 1.0), y)), -exponent, x) if exponent else REALS
    if exponent % 2 != 1:
        y = max(y[0], 0.0), max(y[1], 0.0)
    low, high = _odd_power(y, 1 / exponent)
    if math.log2(exponent) % 1:
        low, high = padded((low, high), _ROOT_PADDING)
    return _either_sign((low, high), x) if exponent % 2 == 0 else (low, high)
