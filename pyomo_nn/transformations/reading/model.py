"""A transformed Pyomo model as one sparse program with its cut families."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core import Constraint, Objective, SOSConstraint, maximize
from pyomo.core.base.boolean_var import BooleanVarData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.expressions.linear import Linear, NotLinear, Reader, Row, present_range
from pyomo_nn.expressions.sos import members_in_order
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.cuts import Member
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.sos import SOS, Indicator
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.record import Part


@dataclass
class Compiled:
    """`program` maximises `sign` times the model's objective, over `variables`.

    `nonlinear` lists the constraints, and perhaps the objective, that it leaves out. `parts[i]`
    has its (x, z) at `columns[i]`. Row r is `constraints[r]`, which reads
    `variable == expression` for column `defined[r]`, if that is not -1.
    `simpler_bodies` are those of the records. The program also leaves out the `sets`, until they
    have become rows and `indicators`.
    """

    program: Program
    variables: list[VarData]
    sign: float
    nonlinear: list[ConstraintData | ObjectiveData]
    parts: list[Part]
    columns: list[Indices]
    defined: Indices
    booleans: list[BooleanVarData]
    constraints: list[ConstraintData]
    reader: Reader
    simpler_bodies: Sequence[tuple[ConstraintData, NumericValue]] = ()
    sets: Sequence[SOS] = ()
    indicators: Sequence[Indicator] = ()

    def with_program(self, program: Program) -> Compiled:
        """With other rows or bounds, and perhaps further columns."""
        added = np.full(len(program.row_lower) - len(self.defined), -1)
        return replace(self, program=program, defined=np.concatenate([self.defined, added]))

    @property
    def nonlinear_constraints(self) -> list[ConstraintData]:
        return [component for component in self.nonlinear if component.ctype is Constraint]

    @property
    def nonlinear_objective(self) -> ObjectiveData | None:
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


def read_model(
    contents: Contents, only: list[Part] | None = None, relaxed: bool = False
) -> Compiled:
    """The linear constraints and the families in force; with `only`, just those parts' families.

    For a `relaxed` problem it does not matter whether the indicators are still binary.
    """
    with PauseGC():
        reader = Reader(fixed_are_constant=True)
        nonlinear: list[ConstraintData | ObjectiveData] = []
        rows = list(_rows(contents.components.get(Constraint, []), reader, nonlinear))
        objectives = contents.components.get(Objective, [])
        objective, sign = _objective(objectives[:1], reader, nonlinear)
        for component in nonlinear:
            reader.columns(list(identify_variables(component.expr)))
        records = [
            r for r in contents.records if (r.rows_are_active() if relaxed else r.in_force())
        ]
        parts = [part for record in records for part in record.parts]
        if only is not None:
            wanted = set(map(id, only))
            parts = [part for part in parts if id(part) in wanted]
        columns = [np.array(reader.columns(part.variables), dtype=int) for part in parts]
        sets = [
            SOS(sos.level, np.array(reader.columns(members_in_order(sos)), dtype=int))
            for sos in contents.components.get(SOSConstraint, [])
        ]
        variables = list(reader.variables)
        ranges = present_ranges(variables)

        cost = np.zeros(len(variables))
        cost[list(objective.terms)] = list(objective.terms.values())
        integer = np.array([not v.fixed and _is_integer(v) for v in variables], dtype=bool)
        program = Program(
            row_matrix(rows, len(variables)),
            np.array([row.lower for row in rows], dtype=float),
            np.array([row.upper for row in rows], dtype=float),
            np.where(integer, np.ceil(ranges[:, 0] - 1e-9), ranges[:, 0]),
            np.where(integer, np.floor(ranges[:, 1] + 1e-9), ranges[:, 1]),
            integer,
            sign * cost,
            sign * objective.constant,
        ).with_thin_ranges_closed()
        defined = np.array([-1 if row.alone is None else row.alone for row in rows], dtype=int)
    rest = defined, contents.booleans, [row.constraint for row in rows], reader
    simpler = [b for r in records if r.simpler_bodies and r.in_force() for b in r.simpler_bodies]
    return Compiled(program, variables, sign, nonlinear, parts, columns, *rest, simpler, sets)


def _rows(
    constraints: list[ConstraintData],
    reader: Reader,
    nonlinear: list[ConstraintData | ObjectiveData],
) -> Iterator[Row]:
    for constraint in constraints:
        try:
            yield reader.row(constraint)
        except NotLinear:
            nonlinear.append(constraint)


def _objective(
    objectives: list[ObjectiveData], reader: Reader, nonlinear: list[ConstraintData | ObjectiveData]
) -> tuple[Linear, float]:
    if not objectives:
        return Linear(), -1.0
    (objective,) = objectives
    sign = 1.0 if objective.sense == maximize else -1.0
    try:
        linear = reader.linear(objective.expr)
    except NotLinear:
        nonlinear.append(objective)
        return Linear(), sign
    if not np.isfinite(sum(linear.terms.values()) + linear.constant):
        raise ValueError(f"Objective '{objective.name}' holds a NaN or an infinite number.")
    return linear, sign


def row_matrix(rows: list[Row], width: int) -> sparse.csr_array:
    terms = [row.body.terms for row in rows]
    ends = np.cumsum([0, *map(len, terms)])
    columns = np.fromiter(itertools.chain.from_iterable(terms), np.int32, ends[-1])
    values = np.fromiter(itertools.chain.from_iterable(map(dict.values, terms)), float, ends[-1])
    return sparse.csr_array((values, columns, ends), shape=(len(rows), width))


def present_ranges(variables: list[VarData]) -> Floats:
    return np.array([present_range(v) for v in variables], dtype=float).reshape(-1, 2)


def _is_integer(variable: VarData) -> bool:
    if variable.is_continuous():
        return False
    if not variable.is_integer():
        raise ValueError(
            f"Variable '{variable.name}' has a domain that is neither real nor integer."
        )
    return True
