"""A symbol for each variable of an excerpt, and the sentences that say what the new ones mean."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import BooleanVar
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import GDP_Error
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn.teaching import algebra
from pyomo_nn.teaching.algebra import Node, Relation, Symbol, constant
from pyomo_nn.teaching.excerpt import Branch, Excerpt
from pyomo_nn.teaching.notation import COMMA, marked, named, written
from pyomo_nn.teaching.page import Prose
from pyomo_nn.teaching.perspectives import Perspectives

Indicators = dict[str, tuple[str, str]]
"""By a disjunct's name: that of its indicator, and the mark on its copies."""


@dataclass(frozen=True)
class Copy:
    """It copies `base`, which is `original` or a copy of that. Several disjuncts may share it."""

    original: Symbol
    base: Symbol
    branches: list[Branch]
    mark: str


class Names:
    """The user's own names. `shared` are the `indicator_names` of a whole that this is part of."""

    def __init__(self, excerpt: Excerpt, shared: Indicators | None = None) -> None:
        self._excerpt = excerpt
        self.variables: dict[Symbol, VarData] = {}
        self.copies: dict[Symbol, Copy] = {}
        self._symbols: ComponentMap = ComponentMap()
        self._added: dict[str, list[Symbol]] = {"v": [], "w": []}
        self._unnamed: list[Prose] = []

        propositions = excerpt.propositions + [p for b in excerpt.branches for p in b.propositions]
        mentioned = ComponentSet(
            v for each in propositions + excerpt.rows for v in identify_variables(each.expr)
        )
        booleans = [each for each in mentioned if each.ctype is BooleanVar]
        disjuncts = ComponentSet(branch.disjunct for branch in excerpt.branches)
        disjuncts.update(d for v in [*mentioned, *excerpt.variables] if (d := indicated(v)))
        disjuncts = [d for d in disjuncts if not is_private(d) and d not in excerpt.dropped]
        others = [v.name for v in [*mentioned, *excerpt.variables] if not indicated(v)]
        taken = {name.partition("[")[0] for name in others}
        self._copies = _copies(excerpt, list(mentioned | excerpt.variables))
        self._letters = {each[0]: unused(each, taken) for each in ("vu", "wu", "λμ", "εδ")}
        if self._letters["v"] == self._letters["w"]:
            self._letters["w"] = unused("wu", taken | {self._letters["v"]})
        self._name_disjuncts(disjuncts, shared or indicator_names(disjuncts, others))
        for boolean in booleans:
            if not indicated(boolean) and (binary := boolean.get_associated_binary()) is not None:
                self._give(binary, named(boolean.name, id(binary)))
        self.indicators = {b: self.of(b.disjunct.binary_indicator_var) for b in excerpt.branches}
        weights = {
            self.indicators[branch]: named(f"{self._letters['λ']}[{self._marks[branch.disjunct]}]")
            for branch in excerpt.branches
        }
        sizes = [abs(end) for variable in excerpt.variables for end in variable.bounds if end]
        self.perspectives = Perspectives(weights, min([1.0, *sizes]))

    def read(self, expression: Any) -> Node:
        return algebra.read(expression, self._leaf, self.perspectives.shortened)

    def relation(self, constraint: Any) -> Relation:
        relation = self.read(constraint.expr)
        assert isinstance(relation, Relation)
        return relation

    def of(self, variable: Any) -> Symbol:
        if variable.ctype is BooleanVar and variable.get_associated_binary() is not None:
            variable = variable.get_associated_binary()
        if variable not in self._symbols:
            self._give(variable, self._new(variable))
        return self._symbols[variable]

    def is_added(self, symbol: Node | None) -> bool:
        return any(symbol in added for added in self._added.values())

    def is_guard(self, symbol: Node | None) -> bool:
        return symbol in self._added["w"]

    def legend(self) -> list[Prose]:
        notes: list[Prose] = []
        if self._unnamed:
            *listed, _ = itertools.chain(*self._unnamed)
            notes.append((*listed, "."))
        if self.copies:
            symbol, copy = max(self.copies.items(), key=lambda pair: len(pair[1].branches))
            users = COMMA.join(written(self.indicators[branch]) for branch in copy.branches)
            example = written(symbol), " is that of ", written(copy.base), " for ", users, "."
            notes.append(("A superscript marks a copy: ", *example))
        notes += self.perspectives.legend(named(self._letters["ε"]))
        if added := self._added["v"]:
            notes.append(("The transformation added ", COMMA.join(map(written, added)), "."))
        for guard in self._added["w"]:
            role = (
                " equals a function's argument in its own disjunct, and keeps it defined in others."
            )
            notes.append((written(guard), role))
        return notes

    def _name_disjuncts(self, disjuncts: list[DisjunctData], indicators: Indicators) -> None:
        marks = []
        for disjunct in disjuncts:
            (name, mark), binary = indicators[disjunct.name], disjunct.binary_indicator_var
            self._give(binary, named(name, id(binary)))
            if _is_unnamed(disjunct):
                self._unnamed.append((written(self.of(binary)), f" is {disjunct.name}", ", "))
            marks.append(mark)
        # The copies for unit[1] and unit[2] are marked 1 and 2; those for on and off, by name.
        if len({mark.partition("[")[0] for mark in marks}) == 1 and "." not in "".join(marks):
            marks = [mark.partition("[")[2][:-1] or mark for mark in marks]
        self._marks = ComponentMap(zip(disjuncts, marks, strict=True))

    def _give(self, variable: VarData, symbol: Symbol) -> None:
        self._symbols[variable], self.variables[symbol] = symbol, variable

    def _new(self, variable: VarData) -> Symbol:
        if variable in self._copies:
            base, branches = self._copies[variable]
            original = base = self.of(base)
            mark = ",".join(self._marks[branch.disjunct] for branch in branches)
            if base in self.copies:
                original, mark = self.copies[base].original, f"{self.copies[base].mark};{mark}"
            symbol = marked(original, mark, id(variable))
            self.copies[symbol] = Copy(original, base, branches, mark)
            return symbol
        if variable in self._excerpt.variables or not is_private(variable):
            return named(variable.name, id(variable))
        kind = "w" if variable.parent_component().local_name == "guards" else "v"
        added = self._added[kind]
        added.append(named(f"{self._letters[kind]}[{len(added) + 1}]", id(variable)))
        return added[-1]

    def _leaf(self, variable: Any) -> Node:
        disjunct = indicated(variable)
        if disjunct is not None and disjunct in self._excerpt.dropped:
            return constant(0) if variable.ctype is not BooleanVar else named("False")
        if (
            variable.fixed
            and self._excerpt.reader.fixed_are_constant
            and variable in self._excerpt.variables
        ):
            return constant(variable.value)
        return self.of(variable)


def indicator_names(disjuncts: list[DisjunctData], others: list[str]) -> Indicators:
    """Y[on] for a disjunct `on`, and Y₁ for one without a name. `others` name the variables."""
    short = Counter([d.local_name for d in disjuncts] + others)
    taken = short if any(map(_is_unnamed, disjuncts)) else others
    letter = unused("YZW", {name.partition("[")[0] for name in taken})
    numbers, found = itertools.count(1), {}
    for disjunct in disjuncts:
        name = mark = disjunct.local_name if short[disjunct.local_name] == 1 else disjunct.name
        if is_unnamed := _is_unnamed(disjunct):
            mark = str(next(numbers))
        # A name such as Y[1] or d2 reads as a symbol by itself.
        if is_unnamed or not re.fullmatch(r"[A-Za-z](\d+|\[[^.]*\])|[Yy]_\w+", name):
            name = f"{letter}[{mark}]"
        found[disjunct.name] = name, mark
    return found


def short_name(disjunct: DisjunctData, disjunctions: Iterable[DisjunctionData]) -> str:
    """Pyomo calls the disjuncts of `choice = Disjunction(expr=...)` `choice_disjuncts[k]`."""
    for disjunction in disjunctions:
        if disjunct.parent_component().name == f"{disjunction.parent_component().name}_disjuncts":
            for k, each in enumerate(disjunction.disjuncts):
                if each is disjunct:
                    return f"{disjunction.name}[{k}]"
    return str(disjunct.name).replace("_disjuncts[", "[")


def unused(letters: str, taken: set[str]) -> str:
    candidates = (letter * n for n in itertools.count(1) for letter in letters)
    return next(candidate for candidate in candidates if candidate not in taken)


def is_private(component: Any) -> bool:
    """Whether it is on a block that one of Pyomo's transformations, or of ours, has added."""
    return re.search(r"(^|\.)(_|logic_to_linear)", component.name) is not None


def _copies(excerpt: Excerpt, variables: list[Any]) -> ComponentMap:
    """For each copy of one of these variables: that variable, and the disjuncts that use it."""
    found = ComponentMap()
    if hasattr(excerpt.transformation, "get_disaggregated_var"):
        for branch, variable in itertools.product(excerpt.branches, variables):
            with suppress(GDP_Error, KeyError):
                copy = excerpt.transformation.get_disaggregated_var(variable, branch.disjunct)
                if copy is not None and copy is not variable:
                    found.setdefault(copy, (variable, []))[1].append(branch)
    return found


def indicated(variable: Any) -> DisjunctData | None:
    """The disjunct whose Boolean or binary indicator this is."""
    block = None if variable is None else variable.parent_block()
    if not isinstance(block, DisjunctData):
        return None
    return (
        block if variable is block.indicator_var or variable is block.binary_indicator_var else None
    )


def _is_unnamed(disjunct: DisjunctData) -> bool:
    """Pyomo made it from a list of constraints."""
    return disjunct.parent_component().local_name.endswith("_disjuncts")
