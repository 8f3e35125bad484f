"""What a plot is of: some disjunctions and constraints, alone in a copy of their model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.core import (
    Block,
    Constraint,
    LogicalConstraint,
    TransformationFactory,
)
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn.comparison.methods import Method
from pyomo_nn.teaching.linear_submodel import LinearSubmodel
from pyomo_nn.teaching.submodel import (
    Submodel,
    members,
    variables_in,
    with_contents,
)

_PARTS = (Disjunction, Constraint, LogicalConstraint, Block)


class Scene:
    """`x` are the variables of its constraints as the model declares them, without indicators.

    One linear disjunction is taken over its domain, as `certify` takes it.
    """

    def __init__(self, subject: Any, options: Mapping[str, Any]) -> None:
        parts = _parts(subject)
        self.linear = LinearSubmodel(parts[0], options) if _is_one_linear(parts) else None
        self.submodel = self.linear or _isolated(parts, options)
        self.disjunctions: list[DisjunctionData] = self.submodel.every(Disjunction)
        if not self.disjunctions:
            raise GDP_Error(
                "There is no active Disjunction to draw. Pass the model before any transformation."
            )
        self.disjuncts = [d for each in self.disjunctions for d in each.disjuncts if d.active]
        self.x = self.linear.x if self.linear else _variables(self.submodel)

    def twin(self, original: Any) -> VarData:
        """The copy of a variable. A disjunct, or a Boolean, stands for its binary."""
        twin: Any = self.submodel.twins.get(id(original))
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
        if self.linear:
            votes[id(self.linear.output)] = 50
        for disjunct in self.disjuncts:
            for constraint in _constraints([disjunct]):
                sides = constraint.expr.args
                lone = [side for side in sides if isinstance(side, VarData)]
                if lone and len(list(identify_variables(constraint.expr))) > 1:
                    votes[id(lone[0])] += 100 if constraint.equality else len(lone) == 1
        best = max(reversed(self.x), key=lambda variable: votes[id(variable)], default=None)
        return best if votes[id(best)] else None

    def transform(self, method: Method) -> None:
        self.submodel.transform(method)
        self.write_logic()
        self.submodel.refuse_untransformed(method)

    def write_logic(self) -> None:
        if self.submodel.every(LogicalConstraint):
            model = self.submodel.model
            blocks = [model, *self.submodel.every(Disjunct)]
            TransformationFactory("core.logical_to_linear").apply_to(model, targets=blocks)


def _isolated(parts: list[Any], options: Mapping[str, Any]) -> Submodel:
    """With the rows of `domain=` as further parts. A fixed variable is drawn as a number."""
    domain = _parts(options["domain"]) if options.get("domain") else []
    submodel = Submodel(parts + domain, {"assume_fixed_vars_permanent": True})
    submodel.imply_bounds(variables_in(_constraints(submodel.parts)))
    submodel.isolate()
    return submodel


def _variables(submodel: Submodel) -> list[VarData]:
    indicators = ComponentSet(d.binary_indicator_var for d in submodel.every(Disjunct, active=None))
    used = variables_in(submodel.every(Constraint))
    return submodel.in_order(v for v in used if not v.fixed and v not in indicators)


def _parts(subject: Any) -> list[Any]:
    parts = []
    for part in subject if isinstance(subject, list | tuple) else [subject]:
        if getattr(part, "ctype", None) not in _PARTS and not isinstance(part, BlockData):
            raise TypeError(
                f"expected a Disjunction, a list of them or a model, not {type(part).__name__}"
            )
        parts += members(part)
    if not parts:
        raise ValueError("there is nothing to draw: the list or indexed component is empty")
    return parts


def _is_one_linear(parts: list[Any]) -> bool:
    if len(parts) > 1 or parts[0].ctype is not Disjunction:
        return False
    return all(
        each.ctype is Disjunct or (each.ctype is Constraint and _is_linear(each))
        for each in list(with_contents(parts))[1:]
    )


def _is_linear(constraint: ConstraintData) -> bool:
    return constraint.body.polynomial_degree() in (0, 1)


def _constraints(parts: list[Any]) -> list[ConstraintData]:
    return [each for each in with_contents(parts) if each.ctype is Constraint]
