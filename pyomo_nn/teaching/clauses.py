"""From a proposition to its clauses, by the steps of a textbook."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator

from pyomo_nn.teaching.algebra import Node, Operation, Symbol
from pyomo_nn.teaching.notation import CONNECTIVES, NOT, named, written
from pyomo_nn.teaching.page import Paragraph, Prose

_P, _Q, _R = map(named, "pqr")

Rule = Callable[[Node], Node]


def to_clauses(propositions: list[Node]) -> Iterator[Paragraph]:
    """Each step that changes anything, then the clauses. A count, as `atmost`, stays whole."""
    propositions = [_everywhere(lambda node: node, each) for each in propositions]
    for heading, rule in _steps():
        after = [_everywhere(rule, each) for each in propositions]
        if after != propositions:
            yield Paragraph(heading, list(map(written, after)))
        propositions = after
    clauses = [_parts("or", clause) for each in propositions for clause in _parts("and", each)]
    kept = {frozenset(c): _joined("or", c) for c in clauses if not any(_not(p) in c for p in c)}
    dropped = ", less those that repeat or always hold" * (len(kept) < len(clauses))
    if any(isinstance(_atom(p), Symbol) for clause in kept for p in clause):
        row = ". Each sums to at least 1, with 1 − ", written(_P), " for ", written(_not(_P)), ":"
        yield Paragraph((f"The clauses{dropped}", *row), list(map(written, kept.values())))


def _steps() -> Iterator[tuple[Prose, Rule]]:
    for example, rule in (
        (Operation("iff", (_P, _Q)), _without_equivalence),
        (Operation("xor", (_P, _Q)), _without_xor),
        (Operation("implies", (_P, _Q)), _without_implication),
    ):
        yield ("Replace ", written(example), " by ", written(rule(example)), ":"), rule
    yield ("Move each negation inwards, by De Morgan's laws:",), _negated_inside
    example = Operation("or", (_P, Operation("and", (_Q, _R))))
    after = written(_distributed(example))
    yield ("Distribute, so that ", written(example), " becomes ", after, ":"), _distributed


def _everywhere(rule: Rule, node: Node) -> Node:
    """From the innermost connective out, and without the brackets of p ∨ (q ∨ r)."""
    if not isinstance(node, Operation) or node.name not in (*CONNECTIVES, NOT):
        return node
    parts = tuple(_everywhere(rule, p) for p in node.arguments)
    is_chain = node.name in ("and", "or")
    return rule(_joined(node.name, parts) if is_chain else Operation(node.name, parts))


def _without_equivalence(node: Node) -> Node:
    match node:
        case Operation("iff", (p, q)):
            return Operation("and", (Operation("implies", (p, q)), Operation("implies", (q, p))))
    return node


def _without_xor(node: Node) -> Node:
    match node:
        case Operation("xor", (p, q)):
            return _joined("and", [_joined("or", [p, q]), _joined("or", [_not(p), _not(q)])])
    return node


def _without_implication(node: Node) -> Node:
    match node:
        case Operation("implies", (p, q)):
            return _joined("or", [_not(p), q])
    return node


def _negated_inside(node: Node) -> Node:
    match node:
        case Operation(name, (Operation("and" | "or" as inner, parts),)) if name == NOT:
            other = "or" if inner == "and" else "and"
            return _joined(other, [_negated_inside(_not(p)) for p in parts])
        case Operation(name, (p,)) if name == NOT:
            return _not(p)
    return node


def _distributed(node: Node) -> Node:
    factors = [_parts("and", p) for p in _parts("or", node)]
    if len(factors) == 1 or all(len(each) == 1 for each in factors):
        return node
    return _joined("and", [_joined("or", picked) for picked in itertools.product(*factors)])


def _atom(node: Node) -> Node:
    return node.arguments[0] if isinstance(node, Operation) and node.name == NOT else node


def _not(node: Node) -> Node:
    return Operation(NOT, (node,)) if _atom(node) is node else _atom(node)


def _parts(connective: str, node: Node) -> list[Node]:
    """What it joins by this connective, through any brackets."""
    if isinstance(node, Operation) and node.name == connective:
        return [part for p in node.arguments for part in _parts(connective, p)]
    return [node]


def _joined(connective: str, nodes: Iterable[Node]) -> Node:
    parts = tuple(dict.fromkeys(part for node in nodes for part in _parts(connective, node)))
    return parts[0] if len(parts) == 1 else Operation(connective, parts)
