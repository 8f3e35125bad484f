"""Expressions as plain values, which keep the order and the brackets that they were written in."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from pyomo.core.expr.numvalue import is_potentially_variable, value
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression

from pyomo_nn.expressions.walk import Arithmetic

MIRRORED = {"≤": "≥", "≥": "≤", "=": "="}
_ROUNDING = 1e-13  # the share of two numbers that may be left when they cancel


@dataclass(frozen=True)
class Symbol:
    """`latex` is for maths mode. `key` tells apart two variables that look alike."""

    text: str
    latex: str
    key: int = 0


@dataclass(frozen=True)
class Operation:
    """A product, a quotient, a power, a function, or a connective of logic."""

    name: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True)
class Sum:
    """Each term is a factor and what it multiplies. That is None in a constant."""

    terms: tuple[Term, ...]


@dataclass(frozen=True)
class Relation:
    """Two sides, or the three of a range."""

    sense: str
    sides: tuple[Node, ...]


Node = Symbol | Operation | Sum | Relation
Term = tuple[float, Node | None]
Terms = dict[Node | None, float]
"""A sum without brackets: the factor of each variable, each nonlinear part, and None."""


def constant(number: float) -> Sum:
    return total([(number, None)])


def total(terms: Iterable[Term]) -> Sum:
    """With like terms collected, and no brackets that say nothing."""
    collected: Terms = {}
    for factor, node in terms:
        if isinstance(node, Sum) and (factor == 1 or len(node.terms) < 2):
            for inner, part in node.terms:
                _add(collected, part, factor * inner)
        else:
            _add(collected, node, factor)
    return Sum(tuple((factor, node) for node, factor in collected.items() if factor))


def expanded(terms: Iterable[Term]) -> Terms:
    """Without any brackets around sums."""
    collected: Terms = {}
    for factor, node in terms:
        parts = expanded(node.terms) if isinstance(node, Sum) else {node: 1.0}
        for part, inner in parts.items():
            _add(collected, part, factor * inner)
    return {node: factor for node, factor in collected.items() if factor}


def scaled(terms: Terms, factor: float = 1.0) -> list[Term]:
    return [(factor * own, node) for node, own in terms.items()]


def difference(relation: Relation) -> Terms:
    """The left side less the right."""
    return expanded(zip((1.0, -1.0), relation.sides, strict=True))


def one_sided(relation: Relation) -> list[Relation]:
    """A range is two relations, each with the middle on its left."""
    if len(relation.sides) == 2:
        return [relation]
    lower, middle, upper = relation.sides
    if lower == upper:
        return [Relation("=", (middle, upper))]
    return [Relation("≥", (middle, lower)), Relation("≤", (middle, upper))]


def symbols_in(node: Node | None) -> Iterator[Symbol]:
    match node:
        case Symbol():
            yield node
        case Sum(terms):
            yield from (symbol for _, part in terms for symbol in symbols_in(part))
        case Operation(_, parts) | Relation(_, parts):
            yield from (symbol for part in parts for symbol in symbols_in(part))


def read(expression: Any, leaf: Callable[[Any], Node], shorten: Callable[[Node], Node]) -> Node:
    """A Pyomo expression. `leaf` reads a variable, and `shorten` may rewrite a part."""
    return _Algebra(leaf, shorten).of(expression)


class _Algebra(Arithmetic[Node]):
    def __init__(self, variable: Callable[[Any], Node], shorten: Callable[[Node], Node]) -> None:
        super().__init__()
        self._variable, self._shorten = variable, shorten

    def leaf(self, node: Any) -> Node:
        if is_potentially_variable(node):
            return self._variable(node)
        return constant(float(value(node)))  # Parameters and units become numbers.

    def visit(self, name: str, node: Any) -> Node:
        if not is_potentially_variable(node):
            return self.leaf(node)
        if isinstance(node, RelationalExpression):
            sides = tuple(self.of(side) for side in node.args if _is_finite(side))
            sense = "=" if isinstance(node, EqualityExpression) else "≤"
            return _as_written(Relation(sense, sides))
        parts = self.arguments(node)
        if name == "sum":
            return _bare(self._shorten(total((1.0, part) for part in parts)))
        if name == "negation":
            return _bare(total([(-1.0, parts[0])]))
        if name == "product":
            (a, left), (b, right) = map(_factored, parts)
            both = left and right and self._shorten(Operation("*", (left, right)))
            return _bare(total([(a * b, both or left or right)]))
        if name == "quotient":
            (a, above), (b, below) = map(_factored, parts)
            if below is None or not a:
                return _bare(total([(a and a / b, above)]))
            return Operation("/", tuple(parts))
        return Operation("^" if name == "power" else node.getname(), tuple(parts))


def _is_finite(side: Any) -> bool:
    if side is None:
        return False
    return is_potentially_variable(side) or abs(value(side)) < float("inf")


def _as_written(relation: Relation) -> Relation:
    """Pyomo keeps a ≥ b as b ≤ a. Turn back x ≥ 2 and y ≥ 2x − 1, but leave s + 3 ≤ t."""
    if len(relation.sides) != 2:
        return relation
    left, right = relation.sides
    terms = expanded([(1.0, left)])
    is_plain_sum = all(
        factor > 0 if node is None else factor == 1 and isinstance(node, Symbol)
        for node, factor in terms.items()
    )
    is_bounded = relation.sense == "≤" and isinstance(right, Symbol) and not is_plain_sum
    if is_bounded or not any(terms):
        return Relation(MIRRORED[relation.sense], (right, left))
    return relation


def _add(terms: Terms, node: Node | None, factor: float) -> None:
    result = terms.get(node, 0.0) + factor
    terms[node] = 0.0 if abs(result) <= _ROUNDING * abs(factor) else result


def _factored(node: Node) -> Term:
    if isinstance(node, Sum) and len(node.terms) < 2:
        return node.terms[0] if node.terms else (0.0, None)
    return 1.0, node


def _bare(whole: Node) -> Node:
    factor, node = _factored(whole)
    return node if factor == 1 and node is not None else whole
