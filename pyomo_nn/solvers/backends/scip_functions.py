"""Pyomo's functions, written exactly with SCIP's few: exp, log, sin, cos, abs and powers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from pyscipopt import cos, exp, log, sin, sqrt
from pyscipopt.scip import SumExpr, VarExpr, buildGenExprObj

from pyomo_nn.expressions.intervals import REALS, Empty, Interval, image
from pyomo_nn.expressions.values import NUMPY, Inexpressible
from pyomo_nn.programs.lp import INFINITE
from pyomo_nn.programs.tolerances import LAST_DIGITS

_FINEST = 10_000  # denominator: any finer step would be lost in SCIP's tolerance
_LARGEST_EXPONENT = 10.0  # in a sigmoid: e¹⁰ leaves SCIP enough digits for the 1 beside it
_FORMULAS: dict[str, Callable[..., Any]] = {
    "negation": lambda t: -t,
    "product": lambda s, t: s * t,
    "quotient": lambda s, t: s / t,
    "max": lambda *terms: reduce(lambda s, t: (s + t + abs(s - t)) / 2, terms),
    "min": lambda *terms: reduce(lambda s, t: (s + t - abs(s - t)) / 2, terms),
    "abs": abs,
    "exp": exp,
    "log": log,
    "log10": lambda t: log(t) / math.log(10),
    "sqrt": sqrt,
    "sin": sin,
    "cos": cos,
    "tan": lambda t: sin(t) / cos(t),
    "sinh": lambda t: (exp(t) - exp(-t)) / 2,
    "cosh": lambda t: (exp(t) + exp(-t)) / 2,
    "acosh": lambda t: log(t + sqrt(t - 1) * sqrt(t + 1)),
    "atanh": lambda t: (log(1 + t) - log(1 - t)) / 2,
}
# y = f(t) is where these vanish, for y in the range of f.
_EQUATIONS = {
    "asin": lambda t, y: sin(y) - t,
    "acos": lambda t, y: cos(y) - t,
    "atan": lambda t, y: sin(y) - t * cos(y),
    "asinh": lambda t, y: _FORMULAS["sinh"](y) - t,
}


@dataclass(frozen=True)
class Operand:
    """An expression of SCIP's and its range. Any `denominator` but 0 makes its values whole."""

    expression: Any
    lower: float
    upper: float
    denominator: int = 0

    @classmethod
    def of(cls, argument: Operand | float) -> Operand:
        if isinstance(argument, Operand):
            return argument
        near = Fraction(argument).limit_denominator(_FINEST)
        exact = math.isclose(near, argument, rel_tol=LAST_DIGITS)
        return cls(argument, argument, argument, near.denominator * exact)


class ScipArithmetic:
    """Adds to `model` what a function needs: further variables, and rows that define them.

    Expressions stay trees: multiplied out, (x − 3)⁴ would lose its digits and its convexity.
    """

    def __init__(self, model: Any) -> None:
        self._model = model
        self._defined: list[tuple[Any, Any, Callable[[float], float]]] = []

    def __call__(self, name: str, arguments: list[Any]) -> Operand:
        terms = [Operand.of(argument) for argument in arguments]
        lower, upper = _range(name, terms)
        return Operand(self._written(name, terms), lower, upper, _denominator(name, terms))

    def complete(self, solution: Any) -> None:
        """Give the further variables their values in a solution of the others."""
        for variable, argument, function in self._defined:
            with np.errstate(all="ignore"):
                value = float(np.nan_to_num(function(solution[argument])))
            self._model.setSolVal(solution, variable, value)

    def _written(self, name: str, terms: list[Operand]) -> Any:
        t = terms[0]
        if name == "sum":
            return sum((term.expression for term in terms), SumExpr())
        if name == "power":
            return _power(*terms)
        if name in _FORMULAS:
            return _FORMULAS[name](*(term.expression for term in terms))
        if name == "sigmoid":
            return self._sigmoid(t)
        if name == "tanh":
            return 2 * self._sigmoid(self("product", [2.0, t])) - 1
        if name in _EQUATIONS:
            y = self._variable(t, NUMPY[name], *_range(name, terms))
            self._model.addCons(_EQUATIONS[name](t.expression, y) == 0)
            return y
        return self._rounded(name, t)

    def _variable(
        self, t: Operand, function: Any, lower: float, upper: float, kind: str = "C"
    ) -> VarExpr:
        """A new one, which is to equal function(t)."""
        lb, ub = (end if abs(end) < INFINITE else None for end in (lower, upper))
        variable = self._model.addVar(vtype=kind, lb=lb, ub=ub)
        self._defined.append((variable, buildGenExprObj(t.expression), function))
        return VarExpr(variable)

    def _sigmoid(self, t: Operand) -> Any:
        """σ(t) = 1 / (1 + e⁻ᵗ), in a form whose exponentials stay small on the range of t.

        For a wide range that is σ(max(t, 0)) − σ(max(−t, 0)) + ½.
        """
        x = self._variable(t, float, t.lower, t.upper)  # so that layers do not nest
        self._model.addCons(x == t.expression)
        if t.lower >= -_LARGEST_EXPONENT:
            return (1 + exp(-x)) ** -1
        if t.upper <= _LARGEST_EXPONENT:
            return 1 - (1 + exp(x)) ** -1
        return (1 + exp(-(abs(x) + x) / 2)) ** -1 - (1 + exp(-(abs(x) - x) / 2)) ** -1 + 0.5

    def _rounded(self, name: str, t: Operand) -> Any:
        """k ≤ t < k + 1 for floor. A solver knows no <, so t has to move in steps."""
        if not t.denominator:
            raise Inexpressible(
                f"{name} of something other than integer variables times simple fractions; "
                "write it with an integer variable and two rows"
            )
        k, half = self._variable(t, NUMPY[name], *_range(name, [t]), "I"), 0.5 / t.denominator
        rest = t.expression - k if name == "floor" else k - t.expression
        self._model.addCons(rest >= 0)
        self._model.addCons(rest <= 1 - half)
        return k


def _power(base: Operand, exponent: Operand) -> Any:
    if type(exponent.expression) is float:
        return base.expression**exponent.expression
    if not base.lower > 0:
        raise Inexpressible(
            "a variable exponent on a base that may be 0 or less; give the base a positive bound"
        )
    is_constant = type(base.expression) is float
    return exp(exponent.expression * (math.log if is_constant else log)(base.expression))


def _range(name: str, terms: list[Operand]) -> Interval:
    ranges = [(term.lower, term.upper) for term in terms]
    if name in ("floor", "ceil"):  # of a fraction, whose rounding error must not count
        return tuple(NUMPY[name](np.array(ranges[0])).tolist())
    try:
        lower, upper = image(name, ranges)
    except Empty:
        return REALS
    return (lower, upper) if lower <= upper else REALS


def _denominator(name: str, terms: list[Operand]) -> int:
    if name in ("floor", "ceil"):
        return 1
    if name == "quotient" and type(divisor := terms[1].expression) is float and divisor:
        name, terms = "product", [terms[0], Operand.of(1 / divisor)]
    each, found = [term.denominator for term in terms], 0
    if name in ("sum", "negation", "abs", "max", "min"):
        found = math.lcm(*each)
    elif name == "product":
        found = math.prod(each)
    return found if found <= _FINEST else 0
