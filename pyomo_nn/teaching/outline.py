"""A model, a block or an indexed disjunction, as the parts that are explained one by one."""

from __future__ import annotations

from typing import Any

from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Objective, Var, minimize
from pyomo.gdp import Disjunct, Disjunction, GDP_Error

from pyomo_nn._blocks import root_of, unconditional_in
from pyomo_nn.teaching import algebra
from pyomo_nn.teaching.names import indicated, indicator_names
from pyomo_nn.teaching.notation import Written, named, written
from pyomo_nn.teaching.page import Paragraph
from pyomo_nn.teaching.submodel import members

_MOST_PARTS = 20  # of each kind. Each takes a copy of the model, and most of a page.
_MOST_ROWS = 50


class Outline:
    """The first outermost `disjunctions` and `propositions`, with one set of `indicators`."""

    def __init__(self, subject: Any) -> None:
        self._blocks = members(subject) if subject.ctype is Block else []
        disjunctions = self._every(Disjunction) if self._blocks else members(subject)
        # The members of an indexed proposition are explained together.
        logic = {id(p := each.parent_component()): p for each in self._every(LogicalConstraint)}
        if not disjunctions and not logic:
            raise GDP_Error(
                f"'{subject.name}' has no active Disjunction or LogicalConstraint. Pass it before "
                "any transformation, or transform with create_using, which keeps the original."
            )
        self.disjunctions = disjunctions[:_MOST_PARTS]
        self.propositions = list(logic.values())[:_MOST_PARTS]
        self._constraints = self._every(Constraint)
        self._sizes = [
            ("constraints", len(self._constraints), _MOST_ROWS),
            ("disjunctions", len(disjunctions), _MOST_PARTS),
            ("logical constraints", len(logic), _MOST_PARTS),
        ]
        model, inside = root_of(subject), (Block, Disjunct)
        disjuncts = list(model.component_data_objects(Disjunct, descend_into=inside))
        variables = model.component_data_objects((Var, BooleanVar), descend_into=inside)
        self.indicators = indicator_names(
            disjuncts, [v.name for v in variables if not indicated(v)]
        )

    def opening(self) -> list[Paragraph]:
        """What no transformation touches."""
        paragraphs = [
            Paragraph(("Minimise:" if o.sense == minimize else "Maximise:",), [self._written(o)])
            for o in self._every(Objective)
        ]
        rows = list(map(self._written, self._constraints[:_MOST_ROWS]))
        return paragraphs + [Paragraph(("Constraints that always hold:",), rows)] * bool(rows)

    def notes(self, transformation: str) -> list[str]:
        notes = [
            f"Only the first {most} of the {count:,} {kind} are shown."
            for kind, count, most in self._sizes
            if count > most
        ]
        if self.disjunctions and self.propositions:
            notes.append(
                f"Left to itself, {transformation} writes other rows for a proposition, with new "
                "binaries. They allow the same choices as its clauses."
            )
        if self.disjunctions[1:] or (self.disjunctions and self._constraints):
            notes.append(
                "Each guarantee is for one disjunction by itself. The relaxation of the whole "
                "model may still be larger than the convex hull of its solutions."
            )
        return notes

    def _every(self, kind: type) -> list[Any]:
        return [each for block in self._blocks for each in unconditional_in(block, kind)]

    def _written(self, component: Any) -> Written:
        def leaf(variable: Any) -> algebra.Node:
            disjunct = indicated(variable)
            name = variable.name if disjunct is None else self.indicators[disjunct.name][0]
            return named(name, id(variable))

        return written(algebra.read(component.expr, leaf, lambda node: node))
