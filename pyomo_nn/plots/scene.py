"""What a plot is of: some disjunctions and constraints, alone in a copy of their model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyomo.core import (
    Block,
    Constraint,
    LogicalConstraint,
    Objective,
    SOSConstraint,
    TransformationFactory,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn.comparison.methods import Method, copy_of, translated
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.teaching.specimen import Specimen, applicable, refuse_untransformed
from pyomo_nn.transformations.reading.domain import DomainReader

_PARTS = (Disjunction, Constraint, LogicalConstraint, Block)
_RULES = (Constraint, LogicalConstraint, SOSConstraint, Disjunction)


class Scene:
    """`x` are the variables of its constraints as the model declares them, without indicators.

    One linear disjunction is taken over its domain, as `certify` takes it.
    """

    def __init__(self, subject: Any, options: Mapping[str, Any]) -> None:
        parts = _parts(subject)
        self.specimen = Specimen(parts[0], options) if _is_specimen(parts) else None
        if self.specimen:
            self.model, self.twins = self.specimen.model, self.specimen.twins
        else:
            self.model, self.twins = copy_of(parts[0].model())
            domain = _parts(options["domain"]) if options.get("domain") else []
            self._isolate(translated(parts + domain, self.twins))
        self.disjunctions: list[DisjunctionData] = self.active(Disjunction)
        if not self.disjunctions:
            raise GDP_Error(
                "There is no active Disjunction to draw. Pass the model before any transformation."
            )
        self.disjuncts = [d for each in self.disjunctions for d in each.disjuncts if d.active]
        self.x = self.specimen.x if self.specimen else self._variables(self.active(Constraint))

    def active(self, kind: Any) -> list[Any]:
        return list(_inside(self.model, kind, active=True))

    def twin(self, original: Any) -> VarData:
        """The copy of a variable. A disjunct, or a Boolean, stands for its binary."""
        twin: Any = self.twins.get(id(original))
        twin = getattr(twin, "binary_indicator_var", twin)
        twin = twin.get_associated_binary() if hasattr(twin, "get_associated_binary") else twin
        if not isinstance(twin, VarData):
            name = getattr(original, "name", original)
            raise ValueError(
                f"'{name}' is not one variable or indicator of the model that is drawn"
            )
        return twin

    def defined(self) -> VarData | None:
        """The variable that the disjuncts give by the others, as in `cost == 50 + 5 * q`."""
        votes: Counter[int] = Counter()
        if self.specimen:
            votes[id(self.specimen.output)] = 50
        for disjunct in self.disjuncts:
            for constraint in _inside(disjunct, Constraint, active=True):
                sides = constraint.expr.args
                lone = [side for side in sides if isinstance(side, VarData)]
                if lone and len(list(identify_variables(constraint.expr))) > 1:
                    votes[id(lone[0])] += 100 if constraint.equality else len(lone) == 1
        best = max(reversed(self.x), key=lambda variable: votes[id(variable)], default=None)
        return best if votes[id(best)] else None

    def transform(self, method: Method) -> None:
        applicable(method).apply_to(self.model, self.twins)
        self.write_logic()
        refuse_untransformed(self.model, method)

    def write_logic(self) -> None:
        if self.active(LogicalConstraint):
            blocks = [self.model, *self.active(Disjunct)]
            TransformationFactory("core.logical_to_linear").apply_to(self.model, targets=blocks)

    def _variables(self, constraints: list[ConstraintData]) -> list[VarData]:
        used = {id(v) for each in constraints for v in identify_variables(each.expr, False)}
        used -= {id(disjunct.binary_indicator_var) for disjunct in _inside(self.model, Disjunct)}
        return [variable for variable in _inside(self.model, Var) if id(variable) in used]

    def _isolate(self, parts: list[Any]) -> None:
        kept = {id(each): each for part in parts for each in _with_contents(part)}
        variables = self._variables([each for each in kept.values() if each.ctype is Constraint])
        if open_ended := [variable for variable in variables if None in variable.bounds]:
            reader = Reader(fixed_are_constant=True)
            implied = DomainReader(self.model, reader, []).implied
            for variable in open_ended:
                ends = implied.bounds(reader.column(variable))
                variable.bounds = tuple(end if np.isfinite(end) else None for end in ends)
        for part in parts:  # A disjunct around a part is taken as on.
            for block in _around(part):
                if block.ctype is Disjunct and id(block) not in kept:
                    block.parent_block().reclassify_component_type(block.parent_component(), Block)
        for component in self.active((*_RULES, Disjunct)):
            if id(component) not in kept:
                free = component.ctype is Disjunct and not component.indicator_var.fixed
                component.deactivate()
                if free:  # That fixed its indicator, which a row that is kept may mention.
                    component.indicator_var.unfix()
        own = set(map(id, variables))
        for objective in self.active(Objective):  # Some transformations choose their cuts by it.
            if not all(id(variable) in own for variable in identify_variables(objective.expr)):
                objective.deactivate()


def _parts(subject: Any) -> list[Any]:
    parts = []
    for part in subject if isinstance(subject, list | tuple) else [subject]:
        if getattr(part, "ctype", None) not in _PARTS and not isinstance(part, BlockData):
            raise TypeError(
                f"expected a Disjunction, a list of them or a model, not {type(part).__name__}"
            )
        parts += [each for each in part.values() if each.active] if part.is_indexed() else [part]
    if not parts:
        raise ValueError("there is nothing to draw: the list or indexed component is empty")
    for part in parts:
        if part.model() is None or part.model() is not parts[0].model():
            raise GDP_Error(f"'{part.name}' must be on a model, and all parts on the same one.")
        if not all(each.active for each in (part, *_around(part))):
            raise GDP_Error(
                f"'{part.name}' is transformed or deactivated. Pass it before any "
                "transformation, or transform with create_using, which keeps the original."
            )
    return parts


def _is_specimen(parts: list[Any]) -> bool:
    if len(parts) > 1 or parts[0].ctype is not Disjunction:
        return False
    return all(
        each.ctype is Disjunct or (each.ctype is Constraint and _is_linear(each))
        for each in list(_with_contents(parts[0]))[1:]
    )


def _is_linear(constraint: ConstraintData) -> bool:
    return constraint.body.polynomial_degree() in (0, 1)


def _with_contents(part: Any) -> Iterator[Any]:
    yield part
    if isinstance(part, DisjunctionData):
        for disjunct in part.disjuncts:
            yield from _with_contents(disjunct) if disjunct.active else ()
    elif isinstance(part, BlockData):
        for inner in part.component_data_objects(_RULES, active=True, descend_into=Block):
            yield from _with_contents(inner)


def _inside(block: BlockData, kind: Any, active: bool | None = None) -> Iterator[Any]:
    return block.component_data_objects(kind, active=active, descend_into=(Block, Disjunct))


def _around(component: Any) -> Iterator[BlockData]:
    while (component := component.parent_block()) is not None:
        yield component
