"""Write a perspective as a textbook does: λ g(x/λ), with a letter for (1 − ε) Y + ε."""

from __future__ import annotations

from pyomo_nn.teaching.algebra import (
    Node,
    Operation,
    Relation,
    Sum,
    Symbol,
    Term,
    constant,
    symbols_in,
    total,
)
from pyomo_nn.teaching.notation import written
from pyomo_nn.teaching.page import Prose

_LARGEST_EPSILON = 0.05
_ROUNDING = 1e-13  # of the smallest bound


class Perspectives:
    """`weights` has a λ for each indicator, and `used` those of them that a row has so far."""

    def __init__(self, weights: dict[Symbol, Symbol], smallest_bound: float) -> None:
        self._weights, self._noise = weights, _ROUNDING * smallest_bound
        self._epsilon = 0.0
        self.used: dict[Symbol, Symbol] = {}

    def shortened(self, node: Node) -> Node:
        """The same value, with λ put in, λ(x/λ) cancelled, and no crumbs of rounding."""
        match node:
            case Sum(((rest, Symbol() as indicator), (epsilon, None))) if (
                indicator in self._weights
                and 0 < epsilon < _LARGEST_EPSILON
                and rest == 1 - epsilon
                and self._epsilon in (0, epsilon)
            ):
                self._epsilon, self.used[self._weights[indicator]] = epsilon, indicator
                return self._weights[indicator]
            case Sum(terms) if self.used and any(map(self._is_switch, symbols_in(node))):
                return total(term for term in terms if not self._is_crumb(term))
            case Operation("*", (Symbol() as weight, Sum(terms))) if weight in self.used:
                if any(_above(part, weight) for _, part in terms):
                    return total((factor, _times(weight, part)) for factor, part in terms)
        return node

    def legend(self, epsilon: Symbol) -> list[Prose]:
        if not self.used:
            return []
        weight, indicator = next(iter(self.used.items()))
        rest = Operation("*", (total([(1, None), (-1, epsilon)]), indicator))
        meaning = written(Relation("=", (weight, total([(1, rest), (1, epsilon)]))))
        size = written(Relation("=", (epsilon, constant(self._epsilon))))
        others = ", and likewise for the others" if len(self.used) > 1 else ""
        return [
            ("So that a perspective never divides by 0, ", meaning, " with ", size, f"{others}.")
        ]

    def _is_switch(self, symbol: Symbol) -> bool:
        return symbol in self.used or symbol in self._weights

    def _is_crumb(self, term: Term) -> bool:
        return abs(term[0]) < self._noise and all(map(self._is_switch, symbols_in(term[1])))


def _above(node: Node | None, weight: Symbol) -> Node | None:
    """x, if this is x/λ."""
    is_over = isinstance(node, Operation) and node.name == "/" and node.arguments[1] == weight
    return node.arguments[0] if isinstance(node, Operation) and is_over else None


def _times(weight: Symbol, node: Node | None) -> Node:
    return weight if node is None else _above(node, weight) or Operation("*", (weight, node))
