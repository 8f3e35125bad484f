"""A transformed Pyomo model as one sparse program with its cut families, and the way back."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Block, BooleanVar, Constraint, LogicalConstraint, Objective, Suffix, maximize
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.formulations.cuts import Member
from pyomo_nn.formulations.pool import CutPool
from pyomo_nn.solvers.program import Program
from pyomo_nn.transformations.assumptions import present_range, refuse_stale_blocks
from pyomo_nn.transformations.linear import Linear, Nonlinear, Reader, Row
from pyomo_nn.transformations.record import Part, Record, records_on


@dataclass
class Compiled:
    """`program` maximises `sign` times the model's objective, over `variables`.

    `nonlinear` lists the constraints, and perhaps the objective, that it leaves out. `parts[i]`
    has its (x, z) at `columns[i]`. Row r is `variable == expression` for column `defined[r]`,
    if that is not -1.
    """

    program: Program
    variables: list[Any]
    sign: float
    nonlinear: list[Any]
    parts: list[Part]
    columns: list[Indices]
    defined: Indices
    booleans: list[Any]

    @property
    def nonlinear_constraints(self) -> list[Any]:
        return [component for component in self.nonlinear if component.ctype is Constraint]

    @property
    def nonlinear_objective(self) -> Any:
        return next((each for each in self.nonlinear if each.ctype is Objective), None)

    def pool(self) -> CutPool:
        program = self.program
        lower, upper = np.full(len(program.lower), np.inf), np.full(len(program.lower), -np.inf)
        members = []
        for owner, (part, columns) in enumerate(zip(self.parts, self.columns, strict=True)):
            members += [Member(family, columns, owner) for family in part.families]
            domain = part.disjunction.domain
            x, z = columns[: domain.size], columns[domain.size :]
            lower[x], upper[x] = (
                np.minimum(lower[x], domain.lower),
                np.maximum(upper[x], domain.upper),
            )
            lower[z], upper[z] = 0, 1
        return CutPool(members, program.lower, program.upper, (lower, upper))

    def load(self, point: Floats) -> None:
        """Put a solution into the model's variables, Boolean ones included."""
        for variable, value in zip(self.variables, point.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for boolean in self.booleans:
            binary = boolean.get_associated_binary()
            if binary is not None and binary.value is not None and not boolean.fixed:
                boolean.set_value(binary.value > 0.5)


@dataclass
class _Contents:
    """The active components of a model, and the records that it carries."""

    components: dict[Any, list[Any]] = field(default_factory=dict)
    blocks: list[Any] = field(default_factory=list)
    records: list[Record] = field(default_factory=list)
    inner_records: list[Record] = field(default_factory=list)
    booleans: list[Any] = field(default_factory=list)

    def gather(self, block: Any, in_force: bool = True) -> None:
        """Inside a disjunct nothing is in force by itself, but its assumptions still count."""
        self.blocks.append(block)
        (self.records if in_force else self.inner_records).extend(records_on(block))
        for component in block.component_objects(descend_into=False):
            kind = component.ctype
            if kind is BooleanVar and not hasattr(component, "as_binary"):  # indicators follow
                self.booleans += component.values()
            elif kind is Block or kind is Disjunct:
                for child in component.values():
                    if child.active and in_force and kind is Disjunct:
                        self.components.setdefault(kind, []).append(child)
                    if child.active or (
                        kind is Disjunct and child.transformation_block is not None
                    ):
                        self.gather(child, in_force and kind is Block)
            elif in_force and hasattr(component, "deactivate") and kind is not Suffix:
                active = [member for member in component.values() if member.active]
                if active:
                    self.components.setdefault(kind, []).extend(active)


def compile_model(model: Any, only: list[Part] | None = None) -> Compiled:
    """Read a fully transformed model, refusing one whose rows have gone stale.

    With `only`, read a relaxation in order to separate those parts: whatever is not a linear
    constraint is left out without complaint.
    """
    with PauseGC():
        contents = _Contents()
        contents.gather(model)
        reader = Reader(fixed_are_constant=True)
        nonlinear: list[Any] = []
        rows = list(_rows(contents.components.get(Constraint, []), reader, nonlinear))
        objectives = contents.components.get(Objective, [])
        if only is None:
            _refuse_unfinished(contents)
        objective, sign = _objective(objectives[:1], reader, nonlinear)
        for component in nonlinear:
            reader.columns(list(identify_variables(component.expr)))
        parts = [part for record in contents.records if record.in_force() for part in record.parts]
        if only is not None:
            wanted = set(map(id, only))
            parts = [part for part in parts if id(part) in wanted]
        columns = [np.array(reader.columns(part.variables), dtype=int) for part in parts]
        variables = list(reader.variables)
        ranges = _ranges(variables)
        if only is None:
            _refuse_strays(model, variables)
            _refuse_stale(contents, reader, ranges)

        cost = np.zeros(len(variables))
        cost[list(objective.terms)] = list(objective.terms.values())
        integer = np.array([not v.fixed and _is_integer(v) for v in variables], dtype=bool)
        program = Program(
            _matrix(rows, len(variables)),
            np.array([row.lower for row in rows], dtype=float),
            np.array([row.upper for row in rows], dtype=float),
            np.where(integer, np.ceil(ranges[:, 0] - 1e-9), ranges[:, 0]),
            np.where(integer, np.floor(ranges[:, 1] + 1e-9), ranges[:, 1]),
            integer,
            sign * cost,
            sign * objective.constant,
        )
        defined = np.array([-1 if row.alone is None else row.alone for row in rows], dtype=int)
    return Compiled(program, variables, sign, nonlinear, parts, columns, defined, contents.booleans)


def _rows(constraints: list[Any], reader: Reader, nonlinear: list[Any]) -> Iterator[Row]:
    for constraint in constraints:
        try:
            yield reader.row(constraint)
        except Nonlinear:
            nonlinear.append(constraint)


def _objective(objectives: list[Any], reader: Reader, nonlinear: list[Any]) -> tuple[Linear, float]:
    if not objectives:
        return Linear(), -1.0
    (objective,) = objectives
    sign = 1.0 if objective.sense == maximize else -1.0
    try:
        linear = reader.linear(objective.expr)
    except Nonlinear:
        nonlinear.append(objective)
        return Linear(), sign
    if not np.isfinite(sum(linear.terms.values()) + linear.constant):
        raise ValueError(f"Objective '{objective.name}' holds a NaN or an infinite number.")
    return linear, sign


def _matrix(rows: list[Row], width: int) -> sparse.csr_array:
    terms = [row.body.terms for row in rows]
    ends = np.cumsum([0, *map(len, terms)])
    columns = np.fromiter(itertools.chain.from_iterable(terms), np.int32, ends[-1])
    values = np.fromiter(itertools.chain.from_iterable(map(dict.values, terms)), float, ends[-1])
    return sparse.csr_array((values, columns, ends), shape=(len(rows), width))


def _ranges(variables: list[Any]) -> Floats:
    return np.array([present_range(v) for v in variables], dtype=float).reshape(-1, 2)


def _is_integer(variable: Any) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise ValueError(
            f"Variable '{variable.name}' has a domain that is neither real nor integer."
        )
    return True


def _refuse_unfinished(contents: _Contents) -> None:
    components = contents.components
    for kind in (Disjunction, Disjunct, LogicalConstraint):
        if kind in components:
            raise GDP_Error(
                f"{kind.__name__} '{components[kind][0].name}' is not transformed. First call "
                "TransformationFactory('gdp.ideal_nonextended').apply_to(model)."
            )
    for kind in components.keys() - {Constraint, Objective}:
        raise ValueError(
            f"'{components[kind][0].name}' is a {kind.__name__}, which pyomo_nn cannot pass to a "
            "solver. Solve this model through SolverFactory."
        )
    if len(components.get(Objective, [])) > 1:
        names = ", ".join(objective.name for objective in components[Objective])
        raise ValueError(f"The model has several active objectives ({names}); keep one.")


def _refuse_stale(contents: _Contents, reader: Reader, ranges: Floats) -> None:
    for record in contents.records + contents.inner_records:
        columns = reader.columns(record.assumptions.variables)
        if len(reader.variables) > len(ranges):
            ranges = np.concatenate([ranges, _ranges(reader.variables[len(ranges) :])])
        if change := record.assumptions.broken(ranges[columns]):
            raise GDP_Error(
                f"The rows of disjunction '{record.disjunction.name}' are stale: {change} since "
                f"{record.formulation} ran. Transform a fresh copy of the model."
            )
    refuse_stale_blocks(contents.blocks)


def _refuse_strays(model: Any, variables: list[Any]) -> None:
    """A variable of a block that was never attached comes without the rows that define it."""
    root = _root(model)
    for variable in {id(v.parent_component()): v for v in variables}.values():
        component = variable.parent_component()
        if component is None or _root(component) is not root:
            name = "A variable" if component is None else f"Variable '{variable.name}'"
            raise ValueError(
                f"{name} is used in the model but is not part of it. Assign its block to the "
                "model first, as in `model.nn = NetworkBlock(...)`."
            )


def _root(component: Any) -> Any:
    while (parent := component.parent_block()) is not None:
        component = parent
    return component
