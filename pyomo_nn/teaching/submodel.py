"""Some parts of a model by themselves, in a copy of it: what is certified, explained or drawn."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, LogicalConstraint, Objective, SOSConstraint, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData

from pyomo_nn._blocks import blocks_around
from pyomo_nn._pyomo import deactivate_without_fixing
from pyomo_nn.comparison.methods import Method, copy_of, translated
from pyomo_nn.expressions.linear import Reader
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.program import Program
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.reading.model import Compiled, read_model
from pyomo_nn.transformations.record import all_records

_RULES = (Constraint, LogicalConstraint, SOSConstraint, Disjunction)


class Submodel:
    """`parts` are the copies. Read what the rest says of them, then `isolate` and `transform`.

    `options` are those of the transformation to come, which tell how the rest is to be read.
    """

    def __init__(self, parts: Sequence[Any], options: Mapping[str, Any]) -> None:
        _check(parts)
        self.model, self.twins = copy_of(parts[0].model())
        self.parts = [each for part in parts for each in members(self.twins[id(part)])]
        self.reader = Reader(bool(options.get("assume_fixed_vars_permanent")))
        self.domain_reader = DomainReader(self.model, self.reader, self._domain(options))

    def every(self, kind: Any, active: bool | None = True) -> list[Any]:
        inside = (Block, Disjunct)
        return list(self.model.component_data_objects(kind, active=active, descend_into=inside))

    def in_order(self, variables: Iterable[VarData]) -> list[VarData]:
        """As the model declares them."""
        place = {id(variable): number for number, variable in enumerate(self.every(Var, None))}
        return sorted(variables, key=lambda variable: place.get(id(variable), -1))

    def imply_bounds(self, variables: Iterable[VarData]) -> list[VarData]:
        """Give them the missing bounds that the whole model implies. Returns those that gain."""
        lacking = [v for v in variables if None in v.bounds and not v.fixed]
        declared = [variable.bounds for variable in lacking]
        implied = [self.domain_reader.bounds(j) for j in self.reader.columns(lacking)]
        for variable, ends in zip(lacking, implied, strict=True):
            variable.bounds = ends
        return [v for v, before in zip(lacking, declared, strict=True) if v.bounds != before]

    def isolate(self, context: Iterable[Any] = ()) -> None:
        """Switch off all but the parts, their contents, `context`, and an objective in theirs."""
        kept = ComponentSet([*with_contents(self.parts), *context])
        for block in [block for part in self.parts for block in blocks_around(part)]:
            if block.ctype is Disjunct and block not in kept:  # It is taken as on.
                block.parent_block().reclassify_component_type(block.parent_component(), Block)
        own = ComponentSet(variables_in(each for each in kept if each.ctype is Constraint))
        own.update(each.binary_indicator_var for each in kept if each.ctype is Disjunct)
        for other in [
            each for each in self.every((*_RULES, Objective, Disjunct)) if each not in kept
        ]:
            if other.ctype is Disjunct:  # A row that is kept may mention its indicator.
                deactivate_without_fixing(other)
            # Some transformations choose their cuts by the objective.
            elif other.ctype is not Objective or ComponentSet(variables_in([other])) - own:
                other.deactivate()
        for block in self.model.block_data_objects(descend_into=(Block, Disjunct)):
            vars(block).pop("_stale_reason", None)  # Taking a network apart was our own doing.

    def transform(self, method: Method) -> Any:
        """With as much of `domain=` as is left, if it takes that. Returns the transformation."""
        options = {key: option for key, option in method.options.items() if key != "domain"}
        if (domain := self._domain(method.options)) and method.takes("domain"):
            options["domain"] = [row for each in domain for row in members(each) if row.active]
        return replace(method, options=options).apply_to(self.model, self.twins)

    def refuse_untransformed(self, method: Method) -> None:
        for left in self.model.component_data_objects(
            (LogicalConstraint, Disjunction), active=True
        ):
            raise GDP_Error(
                f"{method.name} leaves {left.ctype.__name__} '{left.name}' active. Have it "
                "deactivate that, or name a further transformation with then='gdp.hull'."
            )

    def compile(self, wanted: Sequence[VarData], in_disjuncts: bool = False) -> Compiled:
        """The active rows, perhaps those `in_disjuncts` too, with a column for each `wanted`."""
        for variable in wanted:
            if variable.fixed:  # As bounds, so that it stays a column.
                variable.bounds, variable.fixed = (variable.value, variable.value), False
        mention = Objective(expr=sum(wanted))
        self.model.add_component(unique_component_name(self.model, "mention"), mention)
        contents = Contents(self.model)
        contents.components[Objective] = [mention]
        if in_disjuncts:
            contents.components[Constraint] = self.every(Constraint)
        return read_model(contents, only=[p for r in all_records(self.model) for p in r.parts])

    def _domain(self, options: Mapping[str, Any]) -> list[Any]:
        domain = translated(options.get("domain") or [], self.twins)
        return list(domain) if isinstance(domain, list | tuple) else [domain]


def face(compiled: Compiled, fixed: Mapping[int, float]) -> tuple[Program, CutPool]:
    """With these columns fixed. The pool is made afresh, as some cuts act only on a face."""
    program = with_fixed(compiled.program, fixed)
    return program, replace(compiled, program=program).pool()


def with_fixed(program: Program, fixed: Mapping[int, float]) -> Program:
    lower, upper, columns = program.lower.copy(), program.upper.copy(), list(fixed)
    lower[columns] = np.maximum(lower[columns], list(fixed.values()))
    upper[columns] = np.minimum(upper[columns], list(fixed.values()))
    return replace(program, lower=lower, upper=upper)


def check_one(subject: Any, *kinds: type) -> None:
    """It must be of one of these kinds. Only propositions may be indexed."""
    kind = getattr(subject, "ctype", None)
    if kind is None or kind not in kinds:
        expected = " or a ".join(each.__name__ for each in kinds)
        raise TypeError(f"expected one {expected}, not {type(subject).__name__}")
    if kind is Disjunction and subject.is_indexed():
        raise TypeError(f"'{subject.name}' is indexed; pick one of its disjunctions")


def members(component: Any) -> list[Any]:
    """The active members of an indexed component; any other by itself."""
    return (
        [each for each in component.values() if each.active]
        if component.is_indexed()
        else [component]
    )


def with_contents(parts: Iterable[Any]) -> Iterator[Any]:
    """Each part, then the active disjuncts and constraints of any kind inside it."""
    for part in parts:
        yield part
        if isinstance(part, DisjunctionData):
            yield from with_contents(disjunct for disjunct in part.disjuncts if disjunct.active)
        elif isinstance(part, BlockData):
            yield from with_contents(part.component_data_objects(_RULES, active=True))


def variables_in(components: Iterable[Any]) -> list[VarData]:
    return list(ComponentSet(v for each in components for v in identify_variables(each.expr)))


def _check(parts: Sequence[Any]) -> None:
    for part in parts:
        if part.model() is None or part.model() is not parts[0].model():
            raise GDP_Error(f"'{part.name}' must be on a model, and all parts on the same one.")
        if not all(each.active for each in (part, *blocks_around(part))):
            raise GDP_Error(
                f"'{part.name}' is transformed or deactivated. Pass it before any "
                "transformation, or transform with create_using, which keeps the original."
            )
