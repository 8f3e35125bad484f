"""One disjunction by itself, in a copy of its model, before and after a transformation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, LogicalConstraint, Objective, Reals, SOSConstraint, Var
from pyomo.core.base.var import VarData
from pyomo.gdp import Disjunct, Disjunction, GDP_Error
from pyomo.gdp.disjunct import DisjunctionData
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.comparison.methods import Method, copy_of, translated
from pyomo_nn.expressions.linear import Reader, Row
from pyomo_nn.programs.program import Program
from pyomo_nn.teaching.isolation import check_subject, isolate
from pyomo_nn.teaching.relaxation import Relaxation
from pyomo_nn.transformations.reading.contents import Contents
from pyomo_nn.transformations.reading.disjunct import Unsupported, read_disjunct
from pyomo_nn.transformations.reading.disjunction import extract
from pyomo_nn.transformations.reading.domain import DomainReader
from pyomo_nn.transformations.reading.model import read_model
from pyomo_nn.transformations.record import all_records


class Specimen:
    """A disjunction over its domain, with all else in a copy of its model switched off.

    The domain is the one that this package's transformations see: bounds, one-hot groups,
    equalities that define the disjunction's inputs, and `domain=`. `x` are the variables, made
    continuous, and `z` the indicators. A point of the disjunction is a vector (x, z).
    """

    def __init__(self, disjunction: DisjunctionData, options: Mapping[str, Any]) -> None:
        check_subject(disjunction, Disjunction)
        _refuse_nesting(disjunction)
        self.name, self.exclusive = disjunction.name, disjunction.xor
        self.model, self.twins = copy_of(disjunction.model())
        self.disjunction = self.twins[id(disjunction)]
        self.disjuncts = [disjunct for disjunct in self.disjunction.disjuncts if disjunct.active]
        self.z = [disjunct.binary_indicator_var for disjunct in self.disjuncts]

        reader = self._reader = Reader(bool(options.get("assume_fixed_vars_permanent")))
        try:
            alternatives = [read_disjunct(disjunct, reader, False) for disjunct in self.disjuncts]
        except Unsupported as reason:
            raise GDP_Error(f"Disjunction '{self.name}' must be linear, but {reason}.") from None
        domain = translated(options.get("domain") or [], self.twins)
        domain = domain if isinstance(domain, list | tuple) else [domain]
        domain_reader = DomainReader(self.model, reader, domain)
        extracted = extract(self.disjunction, alternatives, domain_reader)
        self.context = list(dict.fromkeys(extracted.relied_on))
        self._rows = [alternative.rows for alternative in alternatives]

        variables = [reader.variables[column] for column in extracted.columns]
        box, function = extracted.analysis.disjunction.domain, extracted.analysis.function
        self.output = None if function is None else variables[function.output]
        for variable, lower, upper in zip(variables, box.lower, box.upper, strict=True):
            variable.unfix()
            variable.bounds = float(lower), float(upper)
        self.x = self._in_order([v for v in variables if not any(v is z for z in self.z)])
        if not self.x:
            raise GDP_Error(f"Disjunction '{self.name}' has no variables.")
        self._isolate()

    def alternative(self, on: Floats) -> Relaxation:
        """The points (x, z) with z = `on`, from the user's own constraints."""
        rows = [row for rows, z in zip(self._rows, on, strict=True) if z for row in rows]
        rows += self.context
        lower, upper = np.array([*(v.bounds for v in self.x), *zip(on, on, strict=True)], float).T
        least, most = np.array([row.lower for row in rows]), np.array([row.upper for row in rows])
        matrix, nothing = self._matrix(rows), 0 * lower
        return Relaxation(Program(matrix, least, most, lower, upper, nothing > 0, nothing, 0.0))

    def choices(self) -> list[Floats]:
        """The values that z may take."""
        if self.exclusive:
            return list(np.eye(len(self.z)))
        return [np.array(on, dtype=float) for on in np.ndindex(*[2] * len(self.z)) if any(on)]

    def defined(self) -> list[VarData]:
        """The variables that an equality outside the disjunction gives by the others."""
        return [self._reader.variables[row.alone] for row in self.context if row.alone is not None]

    def _matrix(self, rows: list[Row]) -> sparse.csr_array:
        columns = self._reader.columns(self.x + self.z)
        entries = [[row.body.terms.get(column, 0.0) for column in columns] for row in rows]
        return sparse.csr_array(np.reshape(entries, (len(rows), len(columns))))

    def _in_order(self, variables: list[VarData]) -> list[VarData]:
        """As the model declares them, and a function's output last."""
        declared = self.model.component_data_objects(Var, descend_into=(Block, Disjunct))
        place = {id(variable): number for number, variable in enumerate(declared)}
        return sorted(variables, key=lambda v: (v is self.output, place.get(id(v), -1)))

    def _isolate(self) -> None:
        constraints = [row.constraint for rows in (*self._rows, self.context) for row in rows]
        isolate(self.disjunction, [*self.disjuncts, *constraints], self.x + self.z)
        for variable in self.x:
            bounds, variable.domain = variable.bounds, Reals
            variable.bounds = bounds
        for variable in self.x + self.z:
            variable.unfix()


class Formulated:
    """A specimen after a transformation. `x`, `z` and `new` list columns of its program."""

    def __init__(self, specimen: Specimen, method: Method) -> None:
        method = applicable(method)
        self.specimen, self.name, model = specimen, method.name, specimen.model
        self.transformation = method.apply_to(model, specimen.twins)
        self.record = next(
            (r for r in all_records(model) if r.disjunction is specimen.disjunction), None
        )

        own = specimen.x + specimen.z
        for variable in own:
            if variable.fixed:  # As bounds, so that it stays a column.
                variable.bounds, variable.fixed = (variable.value, variable.value), False
        for objective in model.component_data_objects(Objective, active=True):
            objective.deactivate()
        model.add_component(unique_component_name(model, "mention"), Objective(expr=sum(own)))
        refuse_untransformed(model, method)
        parts = [part for record in all_records(model) for part in record.parts]
        self.compiled = read_model(Contents(model), only=parts)
        sos = list(model.component_data_objects(SOSConstraint, active=True))
        for constraint in self.compiled.nonlinear + sos:
            raise GDP_Error(f"{method.name} wrote '{constraint.name}', which is not a linear row.")

        self.variables = self.compiled.variables
        place = {id(variable): column for column, variable in enumerate(self.variables)}
        self.x = [place[id(variable)] for variable in specimen.x]
        self.z = [place[id(variable)] for variable in specimen.z]
        self.new = [j for j in range(len(self.variables)) if j not in self.x + self.z]
        self.binaries = [j for j in self.z + self.new if self.compiled.program.integer[j]]

    def relaxation(self, fixed: Mapping[int, float] | None = None) -> Relaxation:
        """With these columns fixed. The pool is made afresh, as some cuts act only on a face."""
        program = with_fixed(self.compiled.program, fixed or {})
        return Relaxation(program, replace(self.compiled, program=program).pool())


def applicable(method: Method) -> Method:
    """Without `domain=`, if the transformation has no such option. Its rows still hold."""
    if "domain" not in method.options or method.takes("domain"):
        return method
    return replace(method, options={k: v for k, v in method.options.items() if k != "domain"})


def refuse_untransformed(model: Block, method: Method) -> None:
    if next(model.component_data_objects(Disjunction, active=True), None) is not None:
        raise GDP_Error(
            f"{method.name} leaves a Disjunction active. Have it deactivate the disjunction, "
            "or name a further transformation with then='gdp.hull'."
        )


def with_fixed(program: Program, fixed: Mapping[int, float]) -> Program:
    lower, upper, columns = program.lower.copy(), program.upper.copy(), list(fixed)
    lower[columns] = np.maximum(lower[columns], list(fixed.values()))
    upper[columns] = np.minimum(upper[columns], list(fixed.values()))
    return replace(program, lower=lower, upper=upper)


def _refuse_nesting(disjunction: DisjunctionData) -> None:
    name = disjunction.name
    for disjunct in disjunction.disjuncts:
        inside = disjunct.component_data_objects((Disjunction, LogicalConstraint), active=True)
        for component in inside if disjunct.active else ():
            raise GDP_Error(
                f"Disjunction '{name}' has '{component.name}' nested in it. Only disjuncts of "
                "linear constraints can be studied; an inner disjunction can be, by itself."
            )
