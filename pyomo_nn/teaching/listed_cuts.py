"""The cuts that an explanation lists: the first few that the other rows and cuts do not imply."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Mask
from pyomo_nn.programs.cuts import FamilyTooLarge
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FINE, USUAL
from pyomo_nn.teaching.algebra import Operation, Relation, expanded
from pyomo_nn.teaching.excerpt import Excerpt
from pyomo_nn.teaching.grouping import CUTS, Grouping
from pyomo_nn.teaching.names import Names
from pyomo_nn.teaching.textbook import Row

_SHOWN = 12
_EXAMINED = 100  # Each takes an LP.
_NOISE = 1e-10  # of a cut's largest coefficient, or of 1 if that is less


class ListedCuts:
    """Those `written` are rows of the model, and those `waiting` are added when violated.

    `notes` are sentences on the rest.
    """

    def __init__(self, excerpt: Excerpt, names: Names, grouping: Grouping) -> None:
        self._names, self.notes = names, list[str]()
        groups = grouping.groups
        rows = [Row.of(row) for heading in groups if heading != CUTS for row in groups[heading]]
        rows = [row for row in rows if not any(isinstance(t, Operation) for t in row.terms)]
        written = list(map(Row.of, groups[CUTS]))
        waiting = list(filter(grouping.is_new, self._in_closed_form(excerpt)))
        self.written = self._needed(written, rows, grouping, "written as rows")
        self.waiting = self._needed(waiting, rows + written, grouping, "in closed form")
        self.notes = list(dict.fromkeys(self.notes))

    def _in_closed_form(self, excerpt: Excerpt) -> Iterator[Row]:
        for part in excerpt.record.parts if excerpt.record else ():
            for family in part.families:
                try:
                    vectors = family.inequalities()
                except FamilyTooLarge as size:
                    self.notes.append(f"The family of cuts {size} for listing it.")
                    continue
                if vectors is None:
                    in_branch = getattr(family, "faces_only", False)
                    when = "Once an indicator is fixed at 0, cuts" if in_branch else "Cuts"
                    self.notes.append(
                        f"{when} are found by LP: a linear function of the variables is at most "
                        "the sum, over the disjuncts, of its maximum there times the indicator."
                    )
                    continue
                columns = [*map(self._names.read, part.variables), None]
                for vector in vectors:
                    noise = _NOISE * min(abs(vector[:-1]).max(initial=0), 1)
                    terms = zip(vector.tolist(), columns, strict=True)
                    yield Row(expanded(term for term in terms if abs(term[0]) > noise), "≤")

    def _needed(
        self, cuts: list[Row], rows: list[Row], grouping: Grouping, kind: str
    ) -> list[Relation]:
        if not cuts:
            return []
        program, needed, implied = self._program(cuts + rows), list[Relation](), 0
        in_force = np.ones(len(cuts + rows), dtype=bool)
        for number, cut in enumerate(cuts[:_EXAMINED]):
            in_force[number] = False  # An implied cut stays out, as it may imply another in turn.
            if cut.sense != "=" and _implies(program, in_force, number):
                implied += 1
                continue
            in_force[number] = True
            needed.append(grouping.plain(cut))
            if len(needed) == _SHOWN:
                break
        if len(needed) + implied < len(cuts):
            self.notes.append(f"Only {len(needed)} of the {len(cuts):,} cuts {kind} are listed.")
        elif implied:
            self.notes.append(
                f"Of the cuts {kind}, {implied} {'is' if implied == 1 else 'are'} not listed, "
                "being implied by the rest."
            )
        return needed

    def _program(self, rows: list[Row]) -> Program:
        """Each inequality as an upper limit."""
        rows = [row.over(-1) if row.sense == "≥" else row for row in rows]
        symbols = list(dict.fromkeys(symbol for row in rows for symbol in row.symbols()))
        matrix = sparse.csr_array([[row.terms.get(s, 0.0) for s in symbols] for row in rows])
        most = np.array([-row.terms.get(None, 0.0) for row in rows])
        least = np.where([row.sense == "=" for row in rows], most, -np.inf)
        ends = np.array([self._names.variables[s].bounds for s in symbols], dtype=float)
        lower, upper = np.where(np.isnan(ends), [-np.inf, np.inf], ends).T
        nothing = np.zeros(len(symbols))
        return Program(matrix, least, most, lower, upper, nothing > 0, nothing, 0.0)


def _implies(program: Program, rows: Mask, number: int) -> bool:
    """Whether these rows imply the row of this number."""
    slope = program.matrix[[number]].toarray()[0]
    others = program.only(rows, np.ones(len(slope), dtype=bool))
    solution = others.relaxation(tolerance=FINE).maximize(slope)
    margin = USUAL * abs(slope) @ program.scaling.unit
    return solution.status == "optimal" and solution.value <= program.row_upper[number] + margin
