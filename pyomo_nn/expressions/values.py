"""An expression over NumPy's arrays, SCIP's variables or the like, with its constants folded."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from pyomo.core import value
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue, is_fixed
from scipy.special import expit

from pyomo_nn.expressions.walk import Arithmetic, operation
from pyomo_nn.programs.tolerances import NEGLIGIBLE

Operate = Callable[[str, list[Any]], Any]
"""The result of the operation of this name. Constants come as floats."""

_NAMED_ALIKE = "abs exp log log10 sqrt sin cos tan sinh cosh tanh"
_INVERSES = "sin cos tan sinh cosh tanh"
NUMPY: dict[str, Any] = {
    "sum": lambda *terms: sum(terms),
    "negation": operator.neg,
    "product": operator.mul,
    "quotient": np.divide,
    "power": np.power,
    "max": lambda *terms: reduce(np.maximum, terms),
    "min": lambda *terms: reduce(np.minimum, terms),
    "sigmoid": expit,
    # Their arguments are fractions, and 49 · (1/49) is just below 1.
    "floor": lambda t: np.floor(t + NEGLIGIBLE),
    "ceil": lambda t: np.ceil(t - NEGLIGIBLE),
    **{name: getattr(np, name) for name in _NAMED_ALIKE.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
}


class Inexpressible(ValueError):
    """A part of an expression has no exact form in these operations."""


class Values(Arithmetic[Any]):
    """`operate` combines the `operands`, of which each free variable has one, by its id."""

    def __init__(self, operands: dict[int, Any], operate: Operate) -> None:
        super().__init__()
        self._operands, self._operate = operands, operate

    def leaf(self, node: Any) -> Any:
        return self._operands[id(node)] if id(node) in self._operands else float(value(node))

    def visit(self, name: str, node: Any) -> Any:
        if isinstance(node, nodes.Expr_ifExpression):
            if not is_fixed(node.arg(0)):
                raise Inexpressible("Expr_if with a variable in its condition; write a Disjunction")
            return self.of(node.arg(1 if value(node.arg(0)) else 2))
        if name not in NUMPY:
            if not is_fixed(node):
                raise Inexpressible(
                    f"the function {node.getname()}; use a solver that evaluates it"
                )
            return float(value(node))
        if name == "quotient" and (exponent := _exponent_of_sigmoid(node.arg(1))) is not None:
            argument = self.apply("negation", [self.of(exponent)])
            return self.apply("product", [self.of(node.arg(0)), self.apply("sigmoid", [argument])])
        return self.apply(name, self.arguments(node))

    def apply(self, name: str, arguments: list[Any]) -> Any:
        constants = [argument for argument in arguments if type(argument) is float]
        if name == "product" and 0 in constants:  # even where the other factor has no value
            return 0.0
        if len(constants) < len(arguments):
            return self._operate(name, arguments)
        with np.errstate(all="ignore"):
            result = float(NUMPY[name](*arguments))
        if not np.isfinite(result):
            raise Inexpressible(f"{name}({', '.join(map(str, arguments))}), which has no value")
        return result


def _exponent_of_sigmoid(denominator: NumericValue) -> NumericValue | None:
    """t, if this is 1 + exp(t)."""
    if operation(denominator) == "sum" and denominator.nargs() == 2:
        for one, other in (denominator.args, denominator.args[::-1]):
            if operation(other) == "exp" and isinstance(one, int | float) and one == 1:
                return other.arg(0)
    return None
