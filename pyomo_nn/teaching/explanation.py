"""A disjunction or a proposition, the rows that a transformation writes, and their guarantee."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from pyomo.core import Block, LogicalConstraint
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn import _markup
from pyomo_nn.comparison.methods import Method
from pyomo_nn.formulations.formulate import HEREDITARILY_SHARP, IDEAL, SHARP, VALID
from pyomo_nn.teaching import page
from pyomo_nn.teaching.algebra import Operation, Relation, constant, symbols_in
from pyomo_nn.teaching.clauses import to_clauses
from pyomo_nn.teaching.excerpt import Branch, Excerpt
from pyomo_nn.teaching.grouping import CUTS, HEADINGS, OTHER, Grouping
from pyomo_nn.teaching.listed_cuts import ListedCuts
from pyomo_nn.teaching.names import Indicators, Names
from pyomo_nn.teaching.notation import COMMA, Written, sign, words, written
from pyomo_nn.teaching.omissions import not_shown, without_rows
from pyomo_nn.teaching.outline import Outline
from pyomo_nn.teaching.page import Brackets, Paragraph

_CLAUSES = "core.logical_to_linear"
_MEANING = {
    VALID: "exact once the indicators are 0 or 1, with no promise about the LP relaxation",
    SHARP: "the LP relaxation projects onto the convex hull of the disjunction",
    HEREDITARILY_SHARP: "the LP relaxation projects onto the convex hull, also after branching",
    IDEAL: "every vertex of the LP relaxation has its indicators at 0 or 1",
}


@dataclass(frozen=True, repr=False)
class Explanation:
    """It prints as text, and shows as mathematics in a notebook."""

    guarantee: str
    _paragraphs: list[Paragraph]

    def to_text(self, encoding: str = "utf-8") -> str:
        """If the encoding lacks a sign such as ≤, all are spelt in ASCII."""
        text = page.as_text(self._paragraphs, str)
        if _markup.can_encode(text, encoding):
            return text
        return page.as_text(self._paragraphs, lambda part: _markup.spelt(part, encoding))

    def to_latex(self) -> str:
        """For a document that loads the package amsmath. It fits any width of the text."""
        return page.as_latex(self._paragraphs)

    def _repr_markdown_(self) -> str:
        return page.as_markdown(self._paragraphs)

    def __repr__(self) -> str:
        return self.to_text(_markup.output_encoding())


def explain(disjunction: Any, name: str | None = None, **options: Any) -> Explanation:
    """What the transformation `name`, with these options, writes for a part of a model, or for all.

    It takes a Disjunction or a LogicalConstraint, indexed or not, a Block, or a model. The default
    is gdp.bigm for a disjunction, and core.logical_to_linear for a LogicalConstraint. The
    propositions of a block or a model are always shown as clauses.

    The rows are read from a transformed copy of the model, so this works for any registered
    transformation, and the model is not changed.
    """
    kind = getattr(disjunction, "ctype", None)
    if kind not in (Disjunction, LogicalConstraint, Block):
        raise TypeError(
            "expected a Disjunction, a LogicalConstraint, a Block or a model, "
            f"not {type(disjunction).__name__}"
        )
    method = Method(name or (_CLAUSES if kind is LogicalConstraint else "gdp.bigm"), options)
    if kind is Block or (kind is Disjunction and disjunction.is_indexed()):
        return _whole(Outline(disjunction), method)
    return _part(disjunction, method)


def _whole(outline: Outline, method: Method) -> Explanation:
    paragraphs, guarantees = outline.opening(), []
    parts = [(each, method) for each in outline.disjunctions]
    for part, own in parts + [(each, Method(_CLAUSES)) for each in outline.propositions]:
        explanation = _part(part, own, outline.indicators)
        title, *rest = explanation._paragraphs
        paragraphs += [replace(title, is_title=True), *rest]
        guarantees += [explanation.guarantee] * (own is method or not parts)
    notes = outline.notes(method.name)
    paragraphs += [Paragraph(("Notes",), is_title=True)] * bool(notes)
    paragraphs += [Paragraph((note,)) for note in notes]
    return Explanation(" ".join(dict.fromkeys(guarantees)), paragraphs)


def _part(subject: Any, method: Method, indicators: Indicators | None = None) -> Explanation:
    excerpt = Excerpt(subject, method)
    names = Names(excerpt, indicators)
    statement = list(_statement(excerpt, names))
    if method.name == _CLAUSES:
        statement += to_clauses([names.read(each.expr) for each in excerpt.propositions])
    grouping = Grouping(excerpt, names)
    cuts = ListedCuts(excerpt, names, grouping)

    body = [
        *_rows(excerpt, names, grouping.groups | {CUTS: cuts.written}),
        Paragraph(("Cuts, added when violated:",), list(map(written, cuts.waiting))),
        Paragraph(("Bounds:",), _bounds(names, grouping)),
        *without_rows(excerpt, names, grouping, method.name),
    ]
    notes = [*not_shown(grouping), *cuts.notes]
    sentences: list[page.Prose] = [*names.legend(), *((note,) for note in notes)]
    if excerpt.implied:
        implied = COMMA.join(written(names.of(variable)) for variable in excerpt.implied)
        sentences.append(
            ("Bounds that the model implies stand for those missing on ", implied, ".")
        )
    guarantee = _guarantee(excerpt, method.name)
    return Explanation(
        guarantee,
        [
            Paragraph((f"{method.name} on {subject.name}",)),
            *statement,
            *(paragraph for paragraph in body if paragraph.body),
            *map(Paragraph, [*sentences, (guarantee,)]),
        ],
    )


def _statement(excerpt: Excerpt, names: Names) -> Iterator[Paragraph]:
    """What the user wrote. A nested disjunction is a line of its disjunct, and then follows."""

    def lines(branch: Branch) -> list[Written]:
        held = [names.read(each.expr) for each in branch.constraints + branch.propositions]
        for inner in branch.inner:
            indicators = tuple(names.indicators[each] for each in excerpt.branches_of(inner))
            held.append(Operation("or", indicators))
        return list(dict.fromkeys(map(written, [names.indicators[branch], *held])))

    def paragraph(disjunction: DisjunctionData, *opening: str | Written) -> Paragraph:
        brackets = Brackets([lines(branch) for branch in excerpt.branches_of(disjunction)])
        count = "exactly" if disjunction.xor else "at least"
        return Paragraph((*opening, f", of which {count} one term holds:"), brackets)

    if excerpt.disjunction is None:
        stated = [written(names.read(each.expr)) for each in excerpt.propositions]
        yield Paragraph(("The propositions:" if stated[1:] else "The proposition:",), stated)
        return
    yield paragraph(excerpt.disjunction, "The disjunction")
    for branch in excerpt.branches:
        for inner in branch.inner:
            yield paragraph(inner, "The disjunction inside ", written(names.indicators[branch]))


def _rows(
    excerpt: Excerpt, names: Names, groups: dict[Branch | str, list[Relation]]
) -> Iterator[Paragraph]:
    for branch, indicator in names.indicators.items():
        rows = list(map(written, groups.get(branch, [])))
        yield Paragraph(("Rows for ", written(indicator), ":"), rows)
    for heading in HEADINGS:
        rows = list(map(written, groups.get(heading, [])))
        is_all = heading == OTHER and excerpt.disjunction is None
        yield Paragraph(("Rows:" if is_all else f"{heading}:",), rows)


def _bounds(names: Names, grouping: Grouping) -> list[Written]:
    """Variables with the same bounds share a line."""
    shown = {s for rows in grouping.groups.values() for row in rows for s in symbols_in(row)}
    ranges: dict[tuple[Any, Any], list[Written]] = defaultdict(list)
    binaries, integers = [], []
    for symbol, variable in sorted(
        names.variables.items(), key=lambda pair: pair[0] in names.copies
    ):
        if symbol in names.copies and (variable.fixed or symbol not in shown):
            continue
        if not hasattr(variable, "bounds"):  # a BooleanVar that needed no binary
            continue
        ends = (float(variable.value),) * 2 if variable.fixed else variable.bounds
        if variable.is_binary() and ends == (0, 1):
            binaries.append(written(symbol))
            continue
        integers += [written(symbol)] * (variable.is_integer() and not variable.fixed)
        if ends != (None, None):
            ranges[ends].append(written(symbol))
    lines = []
    for (lower, upper), members in ranges.items():
        line = COMMA.join(members)
        if lower == upper or upper is None:
            lines.append(line + sign("=" if lower == upper else "≥") + written(constant(lower)))
        else:
            below = [] if lower is None else [written(constant(lower))]
            lines.append(sign("≤").join([*below, line, written(constant(upper))]))
    for members, domain in (
        (integers, words(" integer")),
        (binaries, sign("∈") + Written("{0, 1}", r"\{0, 1\}")),
    ):
        lines += [COMMA.join(members) + domain] * bool(members)
    return lines


def _guarantee(excerpt: Excerpt, name: str) -> str:
    record = excerpt.record
    if excerpt.disjunction is None:
        if name == _CLAUSES or name.startswith(("gdp.", "contrib.")):
            return "With 1 for true and 0 for false, the rows can be met just when the logic holds."
    elif record is not None and record.uses_given_m:
        return (
            f"If the M that you gave is large enough, the formulation is valid: {_MEANING[VALID]}."
        )
    elif record is not None and record.family_guarantee != record.guarantee:
        return (
            f"The rows are {record.guarantee}; with all its cuts the formulation is "
            f"{record.family_guarantee}: {_MEANING[record.family_guarantee]}."
        )
    elif record is not None:
        return f"The formulation is {record.guarantee}: {_MEANING[record.guarantee]}."
    elif name == "gdp.hull" and any(each.inner or each.propositions for each in excerpt.branches):
        return f"The formulation is valid: {_MEANING[VALID]}."
    elif name == "gdp.hull" and not excerpt.is_linear:
        return (
            "The formulation is valid. If each disjunct is convex, its relaxation is close to the "
            "convex hull of the disjunction."
        )
    elif name == "gdp.hull":
        box = " over the bounds alone, without the other rows" if excerpt.context else ""
        return f"The formulation is ideal{box}: {_MEANING[IDEAL]}."
    elif name in ("gdp.bigm", "gdp.mbigm"):
        return f"With large enough M, the formulation is valid: {_MEANING[VALID]}."
    return "No guarantee is on record for this transformation; certify can check a linear one."
