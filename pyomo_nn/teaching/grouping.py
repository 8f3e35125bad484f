"""Sort the rows that a transformation wrote under the disjuncts that they belong to."""

from __future__ import annotations

from collections import Counter, defaultdict

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.base.constraint import ConstraintData

from pyomo_nn.teaching import textbook
from pyomo_nn.teaching.algebra import (
    MIRRORED,
    Node,
    Operation,
    Relation,
    Symbol,
    constant,
    expanded,
    one_sided,
    symbols_in,
    total,
)
from pyomo_nn.teaching.excerpt import Branch, Excerpt
from pyomo_nn.teaching.names import Names
from pyomo_nn.teaching.textbook import Row, Switches

SHARED = "For several disjuncts at once"
COPIES = "Each variable is the sum of its copies"
OTHER = "Other rows"
CHOICE = "The choice"
CUTS = "Cuts, written as rows"
CONTEXT = "From the rest of the model"
HEADINGS = SHARED, COPIES, OTHER, CHOICE, CUTS, CONTEXT
_ALWAYS, _REPEATED, _BOUND = "always holds", "repeats another", "only repeats a bound"

Key = frozenset[tuple[Node | None, str]]
Source = tuple[Branch, Relation]
Placed = tuple[Branch | str, Relation]


class Grouping:
    """`groups` has the rows under each disjunct, and under each of the `HEADINGS`.

    `hidden` counts the others by their reason. It `has_joined` if two rows are shown as one `=`.

    What a transformation says of a row's source only narrows the search: the form that is shown
    is computed from the row. So a transformation that says nothing is explained as well.
    """

    def __init__(self, excerpt: Excerpt, names: Names) -> None:
        self._excerpt, self._names = excerpt, names
        self._indicators = set(names.indicators.values())
        self._sources = ComponentMap()
        for branch in excerpt.branches:
            for constraint in branch.constraints + excerpt.made_in(branch):
                relation = names.relation(constraint)
                if branch.propositions and constraint not in excerpt.constraints:
                    relation = textbook.as_clause(relation)
                self._sources[constraint] = [(branch, side) for side in one_sided(relation)]
        rows = [(c, side) for c in excerpt.rows for side in one_sided(names.relation(c))]
        self._choices = [row.symbols() for _, r in rows if self._is_choice(row := Row.of(r))]
        self._cuts = ComponentSet(cut for record in excerpt.records for cut in record.cuts)
        self._seen: set[Key] = set()
        self._places: dict[Key, tuple[list[Relation], int]] = {}
        self._stated = ComponentSet()
        self.hidden: Counter[str] = Counter()
        self.has_joined = False
        self.groups: dict[Branch | str, list[Relation]] = defaultdict(list)
        for symbol, copy in names.copies.items():
            if (variable := names.variables[symbol]).fixed:  # gdp.hull's way to write x = 0
                fixed = Relation("=", (symbol, constant(variable.value)))
                self.groups[_one_of(copy.branches)].append(fixed)
                self._stated.update(
                    constraint
                    for branch in copy.branches
                    for constraint in branch.constraints
                    if Row.of(names.relation(constraint)).symbols() == [copy.original]
                )
        # The bounds of a copy come after the rows that stand for the user's constraints.
        for constraint, relation in sorted(rows, key=lambda pair: not excerpt.sources(pair[0])):
            self._add(constraint, relation)

    def is_new(self, row: Row) -> bool:
        """Whether it says anything, and no row so far says the same. It now counts as seen."""
        key = self._key(row)
        is_new = bool(key) and key not in self._seen
        self._seen.add(key)
        return is_new

    def has_row(self, constraint: ConstraintData) -> bool:
        """Whether a row is this constraint of the user's, or a side of it, with its disjunct on."""
        rows = [
            Row.of(relation)
            for key, group in self.groups.items()
            if key != CUTS
            for relation in group
        ]
        return constraint in self._stated or any(
            self._as_big_m(row, self._sources[constraint]) for row in rows
        )

    def _add(self, constraint: ConstraintData, relation: Relation) -> None:
        row, excerpt = Row.of(relation), self._excerpt
        if not (key := self._key(row)):
            self.hidden[_ALWAYS] += 1
            return
        own = ComponentSet(c for c in excerpt.sources(constraint) if c in excerpt.constraints)
        if len(own) == 1 and not self._is_choice(row):
            self._stated.update(own)
        if not self.is_new(row):
            self.hidden[_REPEATED] += 1
            return
        group, shown = self._place(constraint, relation)
        opposite = self._places.get(self._key(Row(row.terms, MIRRORED[row.sense])))
        if group == OTHER and excerpt.disjunction is not None and self._is_bound(row):
            self.hidden[_BOUND] += 1
        elif opposite and excerpt.disjunction is not None:  # A clause keeps its own row.
            rows, number = opposite
            rows[number] = Relation("=", rows[number].sides)
            self.has_joined = True
        else:
            self._places[key] = self.groups[group], len(self.groups[group])
            self.groups[group].append(shown)

    def _key(self, row: Row) -> Key:
        """The same for rows that say the same, and empty for one that always holds."""
        terms = row.terms
        if not self._is_choice(row):
            for choice in self._choices:
                terms = textbook.without(terms, choice[0], choice)
        if first := min(filter(None, terms), key=repr, default=None):
            row = Row(terms, row.sense).over(terms[first])
        elif _holds(terms.get(None, 0.0), row.sense):
            return frozenset()
        return frozenset((node, f"{row.sense}{own:.11e}") for node, own in row.terms.items())

    def plain(self, row: Row) -> Relation:
        """Solved for a function's output or a new variable, or with the binaries on the right."""
        output, names = self._excerpt.output, self._names
        parts = [node for node in row.terms if node is not None]
        free = [node for node in parts if not self._is_binary(node)]
        for left in (
            [node for node in free if output is not None and node == names.of(output)],
            [node for node in free if names.is_added(node)][:1],
            free,
            [node for node in parts if row.terms[node] * row.terms[parts[0]] > 0],
        ):
            if left:
                return textbook.solved(row, [*left])
        return textbook.solved(row, [])

    def _place(self, constraint: ConstraintData, relation: Relation) -> Placed:
        row, excerpt = Row.of(relation), self._excerpt
        if constraint in excerpt.context:
            return CONTEXT, relation
        if excerpt.disjunction is None:
            return OTHER, textbook.as_clause(relation)
        if constraint in self._cuts:
            return CUTS, self.plain(row)
        if self._is_choice(row) or constraint is excerpt.disjunction.algebraic_constraint:
            return CHOICE, self.plain(row)

        claimed = [each for each in excerpt.sources(constraint) if each in self._sources]
        own = [each for each in claimed if each in excerpt.constraints]
        sources = [source for each in own or claimed for source in self._sources[each]]
        if any(symbol in self._names.copies for symbol in row.symbols()):
            return self._with_copies(row, sources, bool(own))
        if excerpt.record is not None and excerpt.record.formulation == "gdp.cayley":
            if own and self._is_homogeneous(row, sources[0][0]):  # It may need no copy at all.
                return self._with_copies(row, sources, True)
            if not own:
                return self._without_source(row, relation)
        for candidates in (claimed, excerpt.constraints):
            # The user's own constraints come before the rows that stood in for them on the way.
            for some in ([each for each in candidates if each in excerpt.constraints], candidates):
                if placed := self._as_big_m(row, [s for each in some for s in self._sources[each]]):
                    return placed
        if sources and all(branch in sources[0][0].path for branch, _ in sources):
            branch, source = sources[0]
            return branch, textbook.like(row, source, {}, self._switches(branch).split)
        if not claimed and (holder := excerpt.holder(constraint)):
            return holder, relation
        return self._without_source(row, relation)

    def _as_big_m(self, row: Row, sources: list[Source]) -> Placed | None:
        found: dict[Branch, Relation] = {}
        for branch, source in sources:
            if relation := textbook.as_big_m(row, source, self._switches(branch)):
                found.setdefault(branch, relation)
        if not found:
            return None
        branch, relation = max(found.items(), key=lambda pair: len(pair[0].path))
        if all(other in branch.path for other in found):
            return branch, relation
        choice = self._choice_in(row)
        if choice is None:
            return SHARED, relation
        left = expanded([(1.0, relation.sides[0])])
        left = {node: own for node, own in left.items() if node not in (None, *choice)}
        return SHARED, textbook.as_weighted(Row.of(relation), choice, left)

    def _with_copies(self, row: Row, sources: list[Source], is_users: bool) -> Placed:
        known = self._names.copies
        copies = {symbol: known[symbol] for symbol in row.symbols() if symbol in known}
        originals: dict[Node, Symbol] = {symbol: copy.original for symbol, copy in copies.items()}
        used = list(copies.values())
        free = [symbol for symbol in row.symbols() if not self._is_binary(symbol)]
        held = [copies[symbol] for symbol in free if symbol in copies] or used
        owners = [branch for copy in held for branch in copy.branches]
        if row.sense == "=" and not is_users and len(set(owners)) > 1:
            whole = min(row.symbols(), key=self._depth)
            return COPIES, textbook.solved(row, [whole])

        # Where one copy is substituted out, keep together what stands for it: x less the others.
        for whole in dict.fromkeys(copy.base for copy in used):
            own = [symbol for symbol, copy in copies.items() if copy.base is whole]
            factor = row.terms.get(whole)
            if factor and all(row.terms.get(symbol) == -factor for symbol in own):
                rest = total([(1.0, whole), *((-1.0, symbol) for symbol in own)])
                terms = {node: a for node, a in row.terms.items() if node not in (whole, *own)}
                row = Row({rest: factor} | terms, row.sense)
                originals[rest] = copies[own[0]].original
                having = [branch for symbol in own for branch in copies[symbol].branches]
                siblings = self._excerpt.branches_of(having[0].disjunction)
                owners = [branch for branch in siblings if branch not in having]
                owners = owners if having[0].disjunction.xor else having
        if is_users:
            branch, source = sources[0]
            split = self._switches(branch).split_constant
            return branch, textbook.like(row, source, originals, split)
        owner = _one_of([b for b in owners if self._names.indicators[b] in row.terms] or owners)
        if None in row.terms and len(used) == 1 and (choice := self._choice_in(row)):
            (copy,) = copies
            if factor := row.terms.get(copy):
                return owner, textbook.as_weighted(row.over(factor), choice, {copy: 1.0})
        return owner, self.plain(row)

    def _without_source(self, row: Row, relation: Relation) -> Placed:
        symbols = row.symbols()
        free = [symbol for symbol in symbols if not self._is_binary(symbol)]
        choice = self._choice_in(row)
        if choice is not None and len(free) == 1 and row.terms.keys() <= {None, *free, *choice}:
            if len(choice) == 2 and None not in row.terms and len(symbols) == 2:  # x ≤ 10 Y
                owners = [b for b, y in self._names.indicators.items() if y in symbols]
                return _one_of(owners), self.plain(row)
            row = row.over(row.terms[free[0]])
            return SHARED, textbook.as_weighted(row, choice, {free[0]: 1.0})
        for guard in filter(self._names.is_guard, symbols):
            for branch in self._excerpt.branches:
                if guard in row.terms and any(guard in symbols_in(r) for r in self.groups[branch]):
                    link = Relation("=", (guard, constant(0)))
                    return branch, textbook.like(row, link, {}, self._switches(branch).split)
        if any(isinstance(node, Operation) for node in row.terms):
            return OTHER, relation
        return CHOICE if self._indicators >= set(symbols) else OTHER, self.plain(row)

    def _is_homogeneous(self, row: Row, branch: Branch) -> bool:
        """Whether it has the form of a hull's row, with no other disjunct's indicator for an M."""
        is_perspective = not self._names.perspectives.used.keys().isdisjoint(row.symbols())
        return is_perspective or row.terms.keys().isdisjoint(self._switches(branch).others)

    def _is_bound(self, row: Row) -> bool:
        """Whether it only repeats a variable's bound."""
        parts = [node for node in row.terms if node is not None]
        symbol = parts[0] if len(parts) == 1 else None
        if not isinstance(symbol, Symbol) or symbol not in self._names.variables:
            return False
        row, (lower, upper) = row.over(row.terms[symbol]), self._names.variables[symbol].bounds
        return -row.terms.get(None, 0.0) == {"≥": lower, "≤": upper, "=": None}[row.sense]

    def _depth(self, symbol: Symbol) -> int:
        copy = self._names.copies.get(symbol)
        return 0 if copy is None else len(copy.branches[0].path)

    def _switches(self, branch: Branch) -> Switches:
        indicators = self._names.indicators
        on = [indicators[each] for each in reversed(branch.path)]
        beside = [b for each in branch.path for b in self._excerpt.branches_of(each.disjunction)]
        others = [indicators[b] for b in beside if b.disjunction.xor and b not in branch.path]
        return Switches(on, others, self._choices)

    def _choice_in(self, row: Row) -> list[Symbol] | None:
        return next((each for each in self._choices if not row.terms.keys().isdisjoint(each)), None)

    def _is_choice(self, row: Row) -> bool:
        """Σ Y = 1 over indicators, among which may be a binary that the transformation added."""
        symbols = [node for node in row.terms if node is not None]
        return (
            row.sense == "="
            and not self._indicators.isdisjoint(symbols)
            and all(each in self._indicators or self._names.is_added(each) for each in symbols)
            and all(row.terms[each] == -row.terms.get(None, 0.0) for each in symbols)
        )

    def _is_binary(self, node: Node) -> bool:
        if not isinstance(node, Symbol) or node not in self._names.variables:
            return False
        copy = self._names.copies.get(node)
        variable = self._names.variables[node if copy is None else copy.original]
        is_users = variable in self._excerpt.variables and node not in self._indicators
        return variable.is_binary() and not is_users


def _one_of(branches: list[Branch]) -> Branch | str:
    return branches[0] if len(set(branches)) == 1 else SHARED


def _holds(number: float, sense: str) -> bool:
    return {"≤": number <= 0, "≥": number >= 0, "=": number == 0}[sense]
