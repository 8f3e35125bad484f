"""A disjunction or a proposition by itself, and the rows that it gets."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core import Block, Constraint, LogicalConstraint, SOSConstraint, TransformationFactory
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunction, GDP_Error, util
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData

from pyomo_nn._blocks import active_in
from pyomo_nn.comparison.methods import Method, translated
from pyomo_nn.teaching.submodel import (
    Submodel,
    check_one,
    variables_in,
)
from pyomo_nn.transformations.reading.disjunct import Unsupported, read_disjunct
from pyomo_nn.transformations.reading.disjunction import Unbounded, extract
from pyomo_nn.transformations.reading.given_big_m import as_map, given_big_m
from pyomo_nn.transformations.record import all_records


@dataclass(eq=False)
class Branch:
    """A disjunct with what the user put in it. `path` leads to it from the outermost one."""

    disjunct: DisjunctData
    disjunction: DisjunctionData
    path: list[Branch]
    constraints: list[ConstraintData]
    propositions: list[Any]
    inner: list[DisjunctionData]


class Excerpt(Submodel):
    """A transformed submodel, which may be nonlinear, nested or unbounded, or hold logic.

    `rows` are the constraints in force after the transformation. Those in `context` are the
    model's own, on which the rows lean. The variables in `implied` were given missing bounds.
    The disjuncts in `dropped` were deactivated by the user.
    """

    def __init__(self, subject: Any, method: Method) -> None:
        check_one(subject, Disjunction, LogicalConstraint)
        super().__init__([subject], method.options)
        if not self.parts:
            raise GDP_Error(f"'{subject.name}' holds no proposition.")
        self.disjunction = self.parts[0] if subject.ctype is Disjunction else None
        self.propositions = self.parts if self.disjunction is None else []
        self.branches = [] if self.disjunction is None else list(_branches(self.disjunction, []))
        listed = (d for branch in self.branches for d in branch.disjunction.disjuncts)
        self.dropped = ComponentSet(d for d in listed if not d.active and d.indicator_var.fixed)
        self.constraints = ComponentMap((c, b) for b in self.branches for c in b.constraints)
        self.context, self.implied = ComponentSet(), ComponentSet()
        self.output: VarData | None = None
        self.is_linear = True
        if self.disjunction is not None:
            self._read_domain(method)
        self.variables = ComponentSet(variables_in([*self.constraints, *self.context]))
        self.isolate(self.context)

        self._before = ComponentSet(self.every(Constraint, active=None))
        if method.name == "gdp.mbigm" and not self.is_linear:
            method = replace(method, options={"solver": "scip_direct", **method.options})
        self.transformation = self.transform(method)
        if then := method.options.get("then"):
            self.transformation = TransformationFactory(then)
        self.refuse_untransformed(method)
        for left in self.every(SOSConstraint):
            raise GDP_Error(f"{method.name} wrote '{left.name}', which is not a row.")
        self.rows = list(ComponentSet(self.model.component_data_objects(Constraint, active=True)))
        self.records = list(all_records(self.model))
        self.record = next((r for r in self.records if r.disjunction is self.disjunction), None)
        self._recorded = ComponentMap(pair for record in self.records for pair in record.rows)

    def branches_of(self, disjunction: DisjunctionData) -> list[Branch]:
        return [branch for branch in self.branches if branch.disjunction is disjunction]

    def made_in(self, branch: Branch) -> list[ConstraintData]:
        """What was written into a disjunct on the way, as for a proposition, and then relaxed."""
        inside = branch.disjunct.component_data_objects(Constraint, descend_into=Block)
        return [constraint for constraint in inside if constraint not in self._before]

    def sources(self, row: ConstraintData) -> list[ConstraintData]:
        """What the transformation says that a row stands for, through every step."""
        return sources_of(row, self._recorded)

    def holder(self, row: ConstraintData) -> Branch | None:
        """The innermost of the user's disjuncts around a row's source, as for a proposition."""
        branches = {id(branch.disjunct): branch for branch in self.branches}
        block = next(iter(self.sources(row)), None)
        while block is not None and id(block) not in branches:
            block = block.parent_block()
        return branches.get(id(block))

    def _read_domain(self, method: Method) -> None:
        """Keep what the rest of the model says of the variables, before it is switched off."""
        for disjunction in ComponentSet(branch.disjunction for branch in self.branches):
            with suppress(Unbounded, Unsupported):
                disjuncts = [branch.disjunct for branch in self.branches_of(disjunction)]
                sides = [
                    read_disjunct(disjunct, self.reader, False, False) for disjunct in disjuncts
                ]
                self.is_linear &= not any(side.expressions for side in sides)
                extracted = extract(disjunction, sides, self.domain_reader)
                self.context.update(row.constraint for row in extracted.relied_on)
                if (function := extracted.analysis.function) and disjunction is self.disjunction:
                    self.output = extracted.variables[function.output]

        given = as_map(translated(method.options.get("bigM"), self.twins))
        in_need = [
            constraint
            for constraint in [*self.constraints, *self.context]
            if method.name != "gdp.bigm"
            or all(given_big_m(constraint, sign, given) is None for sign in (1, -1))
        ]
        self.implied.update(self.imply_bounds(variables_in(in_need)))


def sources_of(row: ConstraintData, recorded: ComponentMap) -> list[ConstraintData]:
    """The earliest first. `recorded` has the sources of our own rows; Pyomo knows the others."""
    direct = recorded.get(row, [])
    if not direct:
        with suppress(GDP_Error):
            found = util.get_src_constraint(row)
            direct = found if isinstance(found, list) else [found]
    direct = [source for source in direct if source is not row]
    return [each for source in direct for each in (*sources_of(source, recorded), source)]


def _branches(disjunction: DisjunctionData, above: list[Branch]) -> Iterator[Branch]:
    for disjunct in disjunction.disjuncts:
        if disjunct.active:
            constraints = active_in(disjunct, Constraint)
            logic, inner = active_in(disjunct, LogicalConstraint), active_in(disjunct, Disjunction)
            branch = Branch(disjunct, disjunction, [], constraints, logic, inner)
            branch.path = [*above, branch]
            yield branch
            for inner in branch.inner:
                yield from _branches(inner, branch.path)
