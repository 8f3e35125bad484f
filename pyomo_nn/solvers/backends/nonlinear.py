"""Nonlinear rows and objectives, as functions of a program's columns.

The same code gives them to a solver, and evaluates them in NumPy, to scale them and to check a
solution.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Objective
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._blocks import is_in_a_network
from pyomo_nn.expressions.derivatives import Tape
from pyomo_nn.expressions.values import Inexpressible, Operate, Values


@dataclass(frozen=True, eq=False)
class Function:
    """lower ≤ (body − shift) / unit ≤ upper, where `variables` = origins + units · x[columns]."""

    name: str
    body: NumericValue
    lower: float
    upper: float
    variables: list[VarData]
    columns: Indices
    origins: Floats
    units: Floats
    shift: float = 0.0
    unit: float = 1.0
    is_neuron: bool = False

    @classmethod
    def of(
        cls,
        component: ConstraintData | ObjectiveData,
        column: Mapping[int, int],
        simpler: NumericValue | None = None,
    ) -> Function:
        """`column` maps the id of each variable to its place. An objective is to be maximised."""
        if component.ctype is Objective:
            lower, body, upper = None, -int(component.sense) * component.expr, None
        else:
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        body = body if simpler is None else simpler
        variables = list(identify_variables(body, include_fixed=False))
        columns = np.array([column[id(variable)] for variable in variables], dtype=int)
        ones = np.ones(len(columns))
        function = cls(component.name, body, lower, upper, variables, columns, 0 * ones, ones)
        return replace(function, is_neuron=is_in_a_network(component))

    def scaled(self, origin: Floats, unit: Floats, shift: float, own_unit: float) -> Function:
        """Over u, where x = origin + unit · u, and with its value shifted and scaled as well."""
        return replace(
            self,
            lower=(self.lower - shift) / own_unit,
            upper=(self.upper - shift) / own_unit,
            origins=origin[self.columns],
            units=unit[self.columns],
            shift=shift,
            unit=own_unit,
        )

    def senses(self) -> list[tuple[str, float]]:
        """Its finite sides, each after "=", "<" or ">"."""
        if self.lower == self.upper:
            return [("=", self.upper)]
        return [pair for pair in (("<", self.upper), (">", self.lower)) if math.isfinite(pair[1])]

    def at(self, own: Floats) -> Floats:
        """Its values, given a row of values for each of `columns`; NaN where it has none."""
        return self._tape.values(own)

    def gradient(self, own: Floats) -> Floats:
        """Its exact slopes, in the shape of `own`, as for `at`; not finite where it has none."""
        return self._tape.tangents(own)[1]

    def rounding(self, own: Floats) -> Floats:
        """About how far floating point moves `at`."""
        return self._tape.rounding(own)

    @cached_property
    def _tape(self) -> Tape:
        """It holds Params and fixed variables at the values that they have at its first use."""
        return Tape(len(self.columns), self.expression)

    def expression(self, own: Sequence[Any], operate: Operate) -> Any:
        """As `operate` computes it from `own`, which stand for `columns`."""

        def affine(term: Any, factor: float, constant: float) -> Any:
            term = term if factor == 1 else operate("product", [float(factor), term])
            return operate("sum", [term, float(constant)]) if constant else term

        terms = zip(self.variables, own, self.units.tolist(), self.origins.tolist(), strict=True)
        leaves = {id(variable): affine(*rest) for variable, *rest in terms}
        try:
            body = Values(leaves, operate).of(self.body)
        except Inexpressible as part:
            raise Inexpressible(f"'{self.name}' cannot be passed to SCIP: it has {part}.") from None
        return affine(affine(body, 1, -self.shift), 1 / self.unit, 0)

    def swing(self, point: Floats, steps: Floats) -> float:
        """How far the value moves in all, as each column in turn takes its step to either side."""
        own, moves = point[self.columns, None], np.diag(steps[self.columns])
        changes = [abs(self.at(own + sign * moves) - self.at(own)) for sign in (1, -1)]
        return float(np.nansum(np.fmax(*np.where(np.isinf(changes), np.nan, changes))))


@dataclass(frozen=True)
class Functions:
    """What a model has besides its program: rows, and perhaps a term of the objective."""

    rows: tuple[Function, ...] = ()
    objective: Function | None = None

    @classmethod
    def of(
        cls,
        components: Sequence[ConstraintData | ObjectiveData],
        variables: Sequence[VarData],
        simpler_bodies: Sequence[tuple[ConstraintData, NumericValue]] = (),
    ) -> Functions:
        bodies = {id(row): body for row, body in simpler_bodies}
        column = {id(variable): j for j, variable in enumerate(variables)} if components else {}
        rows = tuple(
            Function.of(c, column, bodies.get(id(c)))
            for c in components
            if c.ctype is not Objective
        )
        objectives = (Function.of(c, column) for c in components if c.ctype is Objective)
        return cls(rows, next(objectives, None))

    def __bool__(self) -> bool:
        return bool(self.rows) or self.objective is not None

    def mentions(self, width: int) -> Mask:
        mentioned = np.zeros(width, dtype=bool)
        for function in filter(None, (*self.rows, self.objective)):
            mentioned[function.columns] = True
        return mentioned

    def renumbered(self, place: Indices) -> Functions:
        """For a program in which column j is at place[j]."""

        def moved(function: Function) -> Function:
            return replace(function, columns=place[function.columns])

        return Functions(tuple(map(moved, self.rows)), self.objective and moved(self.objective))

    def value(self, point: Floats) -> float:
        """Of the objective's term."""
        objective = self.objective
        return 0.0 if objective is None else float(objective.at(point[objective.columns]))
