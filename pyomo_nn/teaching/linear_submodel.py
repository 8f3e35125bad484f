"""One linear disjunction by itself, as polyhedra, before and after a transformation."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyomo.core import LogicalConstraint, Reals, SOSConstraint
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.comparison.methods import Method
from pyomo_nn.expressions.linear import Row
from pyomo_nn.programs.program import Program
from pyomo_nn.teaching.relaxation import Relaxation
from pyomo_nn.teaching.submodel import (
    Submodel,
    check_one,
    face,
)
from pyomo_nn.transformations.reading.disjunct import Unsupported, read_disjunct
from pyomo_nn.transformations.reading.disjunction import extract


class LinearSubmodel(Submodel):
    """A disjunction over its domain, already isolated.

    The domain is the one that this package's transformations see: bounds, one-hot groups,
    equalities that define the disjunction's inputs, and `domain=`. `x` are the variables, made
    continuous, and `z` the indicators. A point of the disjunction is a vector (x, z).
    """

    def __init__(self, disjunction: DisjunctionData, options: Mapping[str, Any]) -> None:
        check_one(disjunction, Disjunction)
        super().__init__([disjunction], options)
        _refuse_nesting(disjunction)
        self.name, self.exclusive, self.disjunction = (
            disjunction.name,
            disjunction.xor,
            self.parts[0],
        )
        self.disjuncts = [disjunct for disjunct in self.disjunction.disjuncts if disjunct.active]
        self.z = [disjunct.binary_indicator_var for disjunct in self.disjuncts]

        reader = self.reader
        try:
            alternatives = [read_disjunct(disjunct, reader, False) for disjunct in self.disjuncts]
        except Unsupported as reason:
            raise GDP_Error(f"Disjunction '{self.name}' must be linear, but {reason}.") from None
        extracted = extract(self.disjunction, alternatives, self.domain_reader)
        self.context = list(dict.fromkeys(extracted.relied_on))
        self._rows = [alternative.rows for alternative in alternatives]

        variables = [reader.variables[column] for column in extracted.columns]
        box, function = extracted.analysis.disjunction.domain, extracted.analysis.function
        self.output = None if function is None else variables[function.output]
        for variable, lower, upper in zip(variables, box.lower, box.upper, strict=True):
            variable.unfix()
            variable.bounds = float(lower), float(upper)
        self.x = self.in_order(v for v in variables if not any(v is z for z in self.z))
        self.x.sort(key=lambda variable: variable is self.output)
        if not self.x:
            raise GDP_Error(f"Disjunction '{self.name}' has no variables.")
        self.isolate(row.constraint for row in self.context)
        for variable in self.x:
            bounds, variable.domain = variable.bounds, Reals
            variable.bounds = bounds
        for variable in self.z:
            variable.unfix()

    def alternative(self, on: Floats) -> Relaxation:
        """The points (x, z) with z = `on`, from the user's own constraints."""
        rows = self.rows_at(on)
        lower, upper = np.array([*(v.bounds for v in self.x), *zip(on, on, strict=True)], float).T
        least, most = np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
        matrix, nothing = self.matrix(rows), 0 * lower
        return Relaxation(Program(matrix, least, most, lower, upper, nothing > 0, nothing, 0.0))

    def rows_at(self, on: Floats) -> list[Row]:
        """The user's constraints that hold with z = `on`."""
        own = [row for rows, z in zip(self._rows, on, strict=True) if z for row in rows]
        return own + self.context

    def choices(self) -> list[Floats]:
        """The values that z may take."""
        if self.exclusive:
            return list(np.eye(len(self.z)))
        return [np.array(on, dtype=float) for on in np.ndindex(*[2] * len(self.z)) if any(on)]

    def defined(self) -> list[VarData]:
        """The variables that an equality outside the disjunction gives by the others."""
        return [self.reader.variables[row.alone] for row in self.context if row.alone is not None]

    def matrix(self, rows: list[Row]) -> sparse.csr_array:
        """Over (x, z)."""
        columns = self.reader.columns(self.x + self.z)
        entries = [[row.body.terms.get(column, 0.0) for column in columns] for row in rows]
        return sparse.csr_array(np.reshape(entries, (len(rows), len(columns))))


class Transformed:
    """A submodel after a transformation. `x`, `z` and `new` list columns of its program."""

    def __init__(self, submodel: LinearSubmodel, method: Method) -> None:
        self.submodel, self.transformation = submodel, submodel.transform(method)
        submodel.refuse_untransformed(method)
        self.compiled = submodel.compile(submodel.x + submodel.z)
        for constraint in self.compiled.nonlinear + submodel.every(SOSConstraint):
            raise GDP_Error(f"{method.name} wrote '{constraint.name}', which is not a linear row.")

        self.variables = self.compiled.variables
        place = {id(variable): column for column, variable in enumerate(self.variables)}
        self.x = [place[id(variable)] for variable in submodel.x]
        self.z = [place[id(variable)] for variable in submodel.z]
        self.new = [j for j in range(len(self.variables)) if j not in self.x + self.z]
        self.binaries = [j for j in self.z + self.new if self.compiled.program.integer[j]]

    def relaxation(self, fixed: Mapping[int, float] | None = None) -> Relaxation:
        return Relaxation(*face(self.compiled, fixed or {}))


def _refuse_nesting(disjunction: DisjunctionData) -> None:
    name = disjunction.name
    for disjunct in disjunction.disjuncts:
        inside = disjunct.component_data_objects((Disjunction, LogicalConstraint), active=True)
        for component in inside if disjunct.active else ():
            raise GDP_Error(
                f"Disjunction '{name}' has '{component.name}' nested in it. Only disjuncts of "
                "linear constraints can be studied; an inner disjunction can be, by itself."
            )
