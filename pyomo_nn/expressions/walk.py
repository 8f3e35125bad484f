"""The one walk through a Pyomo expression. An arithmetic says what each operation gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic, TypeVar

from pyomo.core.expr import numeric_expr as nodes

T = TypeVar("T")

NAMED = "named"
"""A named Expression, which is just its argument."""

OTHER = "other"
"""An Expr_if, a relation, an external function: not every argument need be a number."""

_OPERATORS = {
    nodes.SumExpression: "sum",
    nodes.NegationExpression: "negation",
    nodes.ProductExpression: "product",
    nodes.DivisionExpression: "quotient",
    nodes.PowExpression: "power",
    nodes.MaxExpression: "max",
    nodes.MinExpression: "min",
}
_FUNCTION = "function"  # stands for the name that each node of the class has for itself
_of_class: dict[type, str | None] = {}


class Arithmetic(ABC, Generic[T]):
    """Computes expressions from their leaves up. A part that they share is computed once."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, T]] = {}  # holding the node keeps its id unique

    def of(self, node: Any) -> T:
        if (name := operation(node)) is None:
            return self.leaf(node)
        if id(node) not in self._known:
            result = self.of(node.arg(0)) if name == NAMED else self.visit(name, node)
            self._known[id(node)] = node, result
        return self._known[id(node)][1]

    def arguments(self, node: Any) -> list[T]:
        return list(map(self.of, node.args))

    @abstractmethod
    def leaf(self, node: Any) -> T:
        """Of a variable, a number, a Param or a unit."""

    @abstractmethod
    def visit(self, name: str, node: Any) -> T:
        """Of the operation of this name, mostly from its `arguments`."""


def operation(node: Any) -> str | None:
    """Its name, such as "sum" or "exp"; None for a leaf."""
    if node.__class__ not in _of_class:
        _of_class[node.__class__] = _classify(node)
    name = _of_class[node.__class__]
    return node.getname() if name is _FUNCTION else name


def _classify(node: Any) -> str | None:
    if not hasattr(node, "is_expression_type") or not node.is_expression_type():
        return None
    if isinstance(node, nodes.UnaryFunctionExpression):
        return _FUNCTION
    otherwise = NAMED if node.is_named_expression_type() else OTHER
    return next((name for base, name in _OPERATORS.items() if isinstance(node, base)), otherwise)
