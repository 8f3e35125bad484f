"""The rows that a transformation writes for one disjunction, and what they guarantee."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn import _markup
from pyomo_nn._arrays import Floats
from pyomo_nn.comparison.methods import Method
from pyomo_nn.formulations.formulate import HEREDITARILY_SHARP, IDEAL, SHARP, VALID
from pyomo_nn.programs.cuts import FamilyTooLarge
from pyomo_nn.teaching.notation import Written, interval, relation, symbols
from pyomo_nn.teaching.specimen import Formulated, Specimen

_CUTS_SHOWN = 12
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
    _title: str
    _sections: list[tuple[str, list[Written]]]
    _notes: list[str]

    def to_latex(self) -> str:
        """Paragraphs and `aligned` blocks, which need the package amsmath."""
        return self._typeset(_markup.latex, r"\[", r"\]")

    def _repr_markdown_(self) -> str:
        return self._typeset(_markup.markdown, "$$", "$$")

    def __repr__(self) -> str:
        lines = [_markup.one_line(self._title)]
        for heading, rows in self._sections:
            lines += [f"{heading}:", *(f"    {row.text}" for row in rows)]
        return "\n".join([*lines, *map(_markup.one_line, self._notes), self.guarantee])

    def _typeset(self, escape: Any, opening: str, closing: str) -> str:
        paragraphs = [escape(self._title)]
        for heading, rows in self._sections:
            body = " \\\\\n".join(row.latex for row in rows)
            maths = "\n".join([opening, r"\begin{aligned}", body, r"\end{aligned}", closing])
            paragraphs += [escape(f"{heading}:"), maths]
        return "\n\n".join([*paragraphs, *map(escape, [*self._notes, self.guarantee])]) + "\n"


def explain(disjunction: DisjunctionData, name: str, **options: Any) -> Explanation:
    """What the transformation `name`, with these options, writes for one linear disjunction.

    The rows are read from a transformed copy of the model, so this works for any registered
    transformation, and the model is not changed.
    """
    formulated = Formulated(Specimen(disjunction, options), Method(name, options))
    writer, program = _Writer(formulated), formulated.compiled.program
    matrix = program.matrix.toarray()
    only_z = ~np.delete(matrix, formulated.z, axis=1).any(axis=1)
    rows = [
        writer.row(matrix[i], sense, side)
        for i in np.argsort(only_z, kind="stable")
        for sense, side in _sides(program.row_lower[i], program.row_upper[i])
    ]
    cuts, notes = _family(formulated, writer, rows)
    bounds = [
        interval(program.lower[j], writer.names[j], program.upper[j])
        for j in formulated.x + formulated.z + formulated.new
        if j not in formulated.binaries and np.isfinite([program.lower[j], program.upper[j]]).any()
    ]
    binaries = [writer.names[j] for j in formulated.binaries]
    text, latex = ", ".join(z.text for z in binaries), ", ".join(z.latex for z in binaries)
    bounds += [Written(f"{text} in {{0, 1}}", rf"{latex} &\in \{{0, 1\}}")] if binaries else []
    sections = [("Rows", rows), ("Cuts, added when violated", cuts), ("Bounds", bounds)]

    record = formulated.record
    recognised = f" ({record.recognised})" if record is not None and record.recognised else ""
    return Explanation(
        _guarantee(formulated),
        f"{name} on {formulated.specimen.name}{recognised}",
        [(heading, lines) for heading, lines in sections if lines],
        [*notes, legend(formulated, writer.names)],
    )


def legend(formulated: Formulated, names: list[Written]) -> str:
    pairs = zip(formulated.z, formulated.specimen.disjuncts, strict=True)
    picks = ", ".join(f"{names[j].text} picks {disjunct.name}" for j, disjunct in pairs)
    copies = any("^(" in names[j].text for j in formulated.new)
    return picks + ("; ^(k) marks a copy for disjunct k." if copies else ".")


class _Writer:
    """Decides what goes on the left of a row."""

    def __init__(self, formulated: Formulated) -> None:
        self.names = symbols(formulated)
        self._order = formulated.x + formulated.new + formulated.z
        self._binaries = {*formulated.binaries, *formulated.z}
        self._own = set(formulated.x)
        self._output = None if formulated.specimen.output is None else formulated.x[-1]

    def row(self, row: Floats, sense: str, side: float) -> Written:
        noise = 1e-10 * min(abs(row).max(initial=0), 1)
        row, side = np.where(abs(row) > noise, row, 0.0), side if abs(side) > noise else 0.0
        used = [j for j in self._order if row[j]]
        own = [j for j in used if j in self._own]
        if self._output in used:
            left = [self._output]
        elif sense == "=" and len(own) == 1:  # Such as a variable that is the sum of its copies.
            left = own
        else:
            left = [j for j in used if j not in self._binaries] or used
        names = [self.names[j] for j in self._order]
        return relation(row[self._order], sense, side, names, list(map(self._order.index, left)))


def _sides(lower: float, upper: float) -> Iterator[tuple[str, float]]:
    sides = [("=", upper)] if lower == upper else [(">=", lower), ("<=", upper)]
    return ((sense, side) for sense, side in sides if np.isfinite(side))


def _family(
    formulated: Formulated, writer: _Writer, rows: list[Written]
) -> tuple[list[Written], list[str]]:
    """The first cuts that are not among the rows, and sentences on those that are not listed."""
    compiled, written = formulated.compiled, set(rows)
    cuts: dict[Written, None] = {}
    notes: dict[str, None] = {}
    for part, columns in zip(compiled.parts, compiled.columns, strict=True):
        for family in part.families:
            try:
                vectors = family.inequalities()
            except FamilyTooLarge as size:
                notes[f"The family of cuts {size} for listing it."] = None
                continue
            if vectors is None:
                when = (
                    "Once an indicator is fixed at 0, cuts"
                    if getattr(family, "faces_only", False)
                    else "Cuts"
                )
                form = "a.x <= sum over k of (the maximum of a.x in disjunct k) z[k]"
                notes[f"{when} {form} are found by LP, for any direction a."] = None
                continue
            for vector in vectors:
                row = np.zeros(len(compiled.variables))
                row[columns] = vector[:-1]
                if (cut := writer.row(row, "<=", -vector[-1])) not in written:
                    cuts[cut] = None
    if len(cuts) > _CUTS_SHOWN:
        notes[f"These are the first {_CUTS_SHOWN} of {len(cuts):,} cuts in closed form."] = None
    return list(cuts)[:_CUTS_SHOWN], list(notes)


def _guarantee(formulated: Formulated) -> str:
    record = formulated.record
    if record is not None and record.family_guarantee != record.guarantee:
        return (
            f"The rows are {record.guarantee}; with all its cuts the formulation is "
            f"{record.family_guarantee}: {_MEANING[record.family_guarantee]}."
        )
    if record is not None:
        return f"The formulation is {record.guarantee}: {_MEANING[record.guarantee]}."
    if formulated.name == "gdp.hull":
        box = (
            " over the bounds alone, without the other rows" if formulated.specimen.context else ""
        )
        return f"The formulation is ideal{box}: {_MEANING[IDEAL]}."
    if formulated.name in ("gdp.bigm", "gdp.mbigm"):
        return f"With large enough M, the formulation is valid: {_MEANING[VALID]}."
    return "No guarantee is on record for this transformation; certify can check it."
