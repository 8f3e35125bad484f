"""Walk a Pyomo expression in another arithmetic, such as NumPy's or SCIP's."""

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

Arithmetic = Callable[[str, list[Any]], Any]
"""The result of the operation of this name. Constants come as floats."""

_OPERATORS = {
    nodes.SumExpression: "sum",
    nodes.NegationExpression: "negation",
    nodes.ProductExpression: "product",
    nodes.DivisionExpression: "quotient",
    nodes.PowExpression: "power",
    nodes.MaxExpression: "max",
    nodes.MinExpression: "min",
}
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
    "floor": lambda t: np.floor(t + 1e-9),
    "ceil": lambda t: np.ceil(t - 1e-9),
    **{name: getattr(np, name) for name in _NAMED_ALIKE.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
}


class Inexpressible(ValueError):
    """SCIP has no exact form for a part of an expression."""


def in_numpy(name: str, arguments: list[Any]) -> Any:
    return NUMPY[name](*arguments)


def walk(node: NumericValue, known: dict[int, Any], arithmetic: Arithmetic) -> Any:
    """`known` maps the id of each free variable to its stand-in, and gains those of the nodes."""
    if id(node) not in known:
        if not hasattr(node, "is_expression_type") or not node.is_expression_type():
            return float(value(node))  # a number, a Param, a fixed variable or a unit
        known[id(node)] = _result(node, known, arithmetic)
    return known[id(node)]


def _result(node: NumericValue, known: dict[int, Any], arithmetic: Arithmetic) -> Any:
    if node.is_named_expression_type():
        return walk(node.arg(0), known, arithmetic)
    if isinstance(node, nodes.Expr_ifExpression):
        if not is_fixed(node.arg(0)):
            raise Inexpressible("Expr_if with a variable in its condition; write a Disjunction")
        return walk(node.arg(1 if value(node.arg(0)) else 2), known, arithmetic)
    name = next((name for kind, name in _OPERATORS.items() if isinstance(node, kind)), None)
    if isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in NUMPY:
        name = node.getname()
    if name is None:
        if not is_fixed(node):
            raise Inexpressible(f"the function {node.getname()}; use a solver that evaluates it")
        return float(value(node))
    if name == "quotient" and (exponent := _exponent_of_sigmoid(node.arg(1))) is not None:
        argument = _apply("negation", [walk(exponent, known, arithmetic)], arithmetic)
        factors = [walk(node.arg(0), known, arithmetic), _apply("sigmoid", [argument], arithmetic)]
        return _apply("product", factors, arithmetic)
    return _apply(name, [walk(argument, known, arithmetic) for argument in node.args], arithmetic)


def _apply(name: str, arguments: list[Any], arithmetic: Arithmetic) -> Any:
    constants = [argument for argument in arguments if type(argument) is float]
    if name == "product" and 0 in constants:  # even where the other factor has no value
        return 0.0
    if len(constants) < len(arguments):
        return arithmetic(name, arguments)
    with np.errstate(all="ignore"):
        result = float(in_numpy(name, arguments))
    if not np.isfinite(result):
        raise Inexpressible(f"{name}({', '.join(map(str, arguments))}), which has no value")
    return result


def _exponent_of_sigmoid(denominator: NumericValue) -> NumericValue | None:
    """t, if this is 1 + exp(t)."""
    if isinstance(denominator, nodes.SumExpression) and denominator.nargs() == 2:
        for one, other in (denominator.args, denominator.args[::-1]):
            is_exp = isinstance(other, nodes.UnaryFunctionExpression) and other.getname() == "exp"
            if is_exp and isinstance(one, int | float) and one == 1:
                return other.arg(0)
    return None
