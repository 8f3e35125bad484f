"""Turn a row until it reads like the constraint that it stands for.

Only three steps are taken, so a row stays the same row: scale it, move terms across, and add a
multiple of Σ Y = 1 where the transformation wrote that too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from pyomo_nn.programs.tolerances import NOISE, ROUNDING
from pyomo_nn.teaching.algebra import (
    MIRRORED,
    Node,
    Operation,
    Relation,
    Sum,
    Symbol,
    Term,
    Terms,
    difference,
    expanded,
    scaled,
    symbols_in,
    total,
)

_CLOSE = 10 * ROUNDING  # a row's coefficients against its source's, once it is divided through

Split = Callable[[Terms], tuple[Terms, list[Term]]]


@dataclass(frozen=True)
class Row:
    """terms (sense) 0."""

    terms: Terms
    sense: str

    @classmethod
    def of(cls, relation: Relation) -> Row:
        return cls(difference(relation), relation.sense)

    def over(self, factor: float) -> Row:
        terms = {node: own / factor for node, own in self.terms.items()}
        return Row(terms, self.sense if factor > 0 else MIRRORED[self.sense])

    def symbols(self) -> list[Symbol]:
        return list(dict.fromkeys(symbol for node in self.terms for symbol in symbols_in(node)))


@dataclass(frozen=True)
class Switches:
    """A disjunct is on when all of `on` are 1. `others` are then 0. Each of `choices` sums to 1."""

    on: list[Symbol]
    others: list[Symbol]
    choices: list[list[Symbol]]

    def split(self, terms: Terms) -> tuple[Terms, list[Term]]:
        """The terms with the disjunct on, and the rest: M(1 − Y), or an M for each other Y."""
        terms, relief = dict(terms), list[Term]()
        for own in self.on:
            off = total([(1.0, None), (-1.0, own)])
            choice = next((choice for choice in self.choices if own in choice), None)
            if choice is None:
                factor = terms.pop(own, 0.0)
                terms = expanded([*scaled(terms), (factor, None)])
                relief.append((-factor, off))
                continue
            terms = without(terms, own, choice)
            rest: list[Term] = [(terms.pop(y, 0.0), y) for y in choice if y != own]
            is_one_m = rest and all(math.isclose(m, rest[0][0], rel_tol=_CLOSE) for m, _ in rest)
            relief += [(rest[0][0], off)] if is_one_m else rest
        relief += [(terms.pop(other), other) for other in self.others if other in terms]
        return terms, [term for term in relief if term[0]]

    def split_constant(self, terms: Terms) -> tuple[Terms, list[Term]]:
        """A perspective has no constant but that of its correction, c(1 − Y)."""
        own, size = self.on[0], terms.get(None, 0.0)
        if own not in terms and not any(isinstance(node, Operation) for node in terms):
            return terms, []
        off = total([(1.0, None), (-1.0, own)])
        return expanded([*scaled(terms), (-size, off)]), [(size, off)]


def without(terms: Terms, own: Symbol, choice: list[Symbol]) -> Terms:
    """With 1 less the others in place of `own`."""
    factor = terms.get(own, 0.0)
    return expanded([*scaled(terms), (factor, None), *((-factor, y) for y in choice)])


def as_big_m(row: Row, source: Relation, switches: Switches) -> Relation | None:
    """The source as it was written, with M on its right; None if that is not this row."""
    wanted, own_relief = switches.split(difference(source))
    found, _ = switches.split(row.terms)
    first = next((node for node in wanted if node is not None), None)
    if first is None or first not in found or found.keys() - {None} != wanted.keys() - {None}:
        return None
    row = row.over(found[first] / wanted[first])
    found, relief = switches.split(row.terms)
    size = max(abs(row.terms.get(node, 0.0)) for node in (None, *switches.on))
    for node in {*found, *wanted}:
        slack = NOISE * size if node is None else 0.0
        a, b = found.get(node, 0.0), wanted.get(node, 0.0)
        if not math.isclose(a, b, rel_tol=_CLOSE, abs_tol=slack):
            return None
    if source.sense not in (row.sense, "="):
        return None
    left, right = source.sides
    sizes: Terms = {off: -m for m, off in relief}
    for m, off in own_relief:
        sizes[off] = sizes.get(off, 0.0) + m
    return Relation(row.sense, (left, _followed(total([(1.0, right)]), scaled(sizes))))


def as_weighted(row: Row, choice: list[Symbol], left: Terms) -> Relation:
    """left ≤ Σ bₖ Yₖ: each disjunct's own side, weighted by its indicator."""
    shift = row.terms.get(None, 0.0)
    terms = expanded([*scaled(row.terms), (-shift, None), *((shift, y) for y in choice)])
    right = [(-own, node) for node, own in terms.items() if node not in (*left, *choice)]
    weights = [-terms.get(y, 0.0) for y in choice]
    right += zip(weights, choice, strict=True) if len({*weights}) > 1 else [(weights[0], None)]
    return Relation(row.sense, (total((terms[node], node) for node in left), total(right)))


def like(row: Row, source: Relation, originals: dict[Node, Symbol], relief: Split) -> Relation:
    """Each term on the side, and in the place, that its variable has in the source.

    `originals` says which variable a copy stands for. `relief` takes out what is to stand last.
    """
    places: dict[Node | None, tuple[int, int]] = {}
    for side, part in enumerate(source.sides):
        for number, node in enumerate(expanded([(1.0, part)])):
            places.setdefault(node, (side, number))
    curved = [node for node in places if isinstance(node, Operation)]

    def counterpart(node: Node | None) -> Node | None:
        if not isinstance(node, Operation) or node in places:
            return None if node is None else originals.get(node, node)
        own = {originals.get(symbol, symbol) for symbol in symbols_in(node)}
        return max(curved, key=lambda each: len(own & {*symbols_in(each)}), default=node)

    wanted = difference(source)
    known = [node for node in row.terms if node is not None and counterpart(node) in wanted]
    if not known:
        return solved(row, [node for node in row.terms if node is not None][:1])
    first = min(known, key=lambda node: isinstance(node, Operation))
    factor = row.terms[first] / wanted[counterpart(first)]
    if isinstance(first, Operation):  # A perspective has the source's factor inside it.
        keeps_sense = row.sense == source.sense if source.sense != "=" else factor > 0
        factor = 1.0 if keeps_sense else -1.0
    row = row.over(factor)
    terms, moved = relief(row.terms)
    last = 1, len(places)
    place = {node: places.get(counterpart(node), places.get(None, last)) for node in terms}
    ordered = sorted(terms, key=place.__getitem__)
    left = total((terms[node], node) for node in ordered if place[node][0] == 0)
    right = [(-terms[node], node) for node in ordered if place[node][0] == 1]
    rest = _followed(total(right), [(-m, off) for m, off in moved])
    if not left.terms:
        return Relation(MIRRORED[row.sense], (rest, left))
    return Relation(row.sense, (left, rest))


def solved(row: Row, left: list[Node]) -> Relation:
    """With these on the left. One alone is solved for; several only start with a plus sign."""
    if left:
        factor = row.terms[left[0]]
        row = row.over(factor if len(left) == 1 else math.copysign(1, factor))
    right = [(-own, node) for node, own in row.terms.items() if node not in left]
    right.sort(key=lambda term: (term[0] < 0, term[1] is None))  # 1 − x, and x − 1
    return Relation(row.sense, (total((row.terms[node], node) for node in left), total(right)))


def as_clause(relation: Relation) -> Relation:
    """Without brackets, and with what is negated first: 1 − a + b ≥ 1."""

    def tidied(side: Node) -> Sum:
        terms = scaled(expanded([(1.0, side)]))
        return total(sorted(terms, key=lambda term: (term[1] is not None, term[0] > 0)))

    return Relation(relation.sense, tuple(map(tidied, relation.sides)))


def _followed(side: Sum, relief: list[Term]) -> Sum:
    """Not by `total`, which would open the brackets of 1(1 − Y)."""
    return Sum((*side.terms, *(term for term in relief if term[0])))
