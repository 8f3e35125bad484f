"""Nonlinear rows and objectives, as functions of a program's columns.

SCIP alone among our solvers is given them. The same code evaluates them in NumPy, to scale them
and to check a solution.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
from pyomo.core import Objective, value
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.visitor import identify_variables

from pyomo_nn._arrays import Floats, Indices, Mask

_OPERATORS: dict[type, Any] = {
    nodes.SumExpression: lambda *terms: sum(terms),
    nodes.NegationExpression: operator.neg,
    nodes.ProductExpression: operator.mul,
    nodes.DivisionExpression: operator.truediv,
    nodes.PowExpression: operator.pow,
    nodes.AbsExpression: abs,
}
_FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos")  # named alike in NumPy and PySCIPOpt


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

    @classmethod
    def of(cls, component: ConstraintData | ObjectiveData, column: Mapping[int, int]) -> Function:
        """`column` maps the id of each variable to its place. An objective is to be maximised."""
        if component.ctype is Objective:
            lower, body, upper = None, -int(component.sense) * component.expr, None
        else:
            lower, body, upper = component.to_bounded_expression(evaluate_bounds=True)
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        variables = list(identify_variables(body, include_fixed=False))
        columns = np.array([column[id(variable)] for variable in variables], dtype=int)
        ones = np.ones(len(columns))
        return cls(component.name, body, lower, upper, variables, columns, 0 * ones, ones)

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

    def at(self, own: Floats) -> Floats:
        """Its values, given a row of values for each of `columns`; NaN where it has none."""
        with np.errstate(all="ignore"):
            return self.expression(list(own), np) + np.zeros(own.shape[1:])

    def expression(self, own: Sequence[Any], library: ModuleType) -> Any:
        """In the arithmetic of `own`, which stand for `columns`, and with `library`'s functions."""
        terms = zip(self.variables, self.origins.tolist(), self.units.tolist(), own, strict=True)
        leaves = {id(variable): origin + unit * u for variable, origin, unit, u in terms}
        return (self._translate(self.body, leaves, library) - self.shift) * (1 / self.unit)

    def _translate(self, node: NumericValue, leaves: dict[int, Any], library: ModuleType) -> Any:
        if id(node) in leaves:
            return leaves[id(node)]
        if not hasattr(node, "is_expression_type") or not node.is_expression_type():
            return float(value(node))
        arguments = [self._translate(argument, leaves, library) for argument in node.args]
        if node.is_named_expression_type():
            return arguments[0]
        if all(type(argument) is float for argument in arguments):
            return float(value(node))
        for kind, function in _OPERATORS.items():
            if isinstance(node, kind) and (
                kind is not nodes.PowExpression or float in map(type, arguments)
            ):
                return function(*arguments)
        if node.getname() == "log10":
            return library.log(*arguments) / math.log(10)
        if node.getname() in _FUNCTIONS:
            return getattr(library, node.getname())(*arguments)
        raise ValueError(
            f"'{self.name}' uses {node.getname()}, which pyomo_nn.solve cannot pass to SCIP. "
            "Solve this model through SolverFactory."
        )

    def swing(self, point: Floats, steps: Floats) -> float:
        """How far the value moves in all, as each column in turn takes its step to either side."""
        own, moves = point[self.columns, None], np.diag(steps[self.columns])
        changes = [abs(self.at(own + sign * moves) - self.at(own)) for sign in (1, -1)]
        return float(np.nansum(np.fmax(*np.where(np.isinf(changes), np.nan, changes))))


@dataclass(frozen=True)
class Nonlinear:
    """What a model has besides its program: rows, and perhaps a term of the objective."""

    rows: tuple[Function, ...] = ()
    objective: Function | None = None

    @classmethod
    def of(
        cls, components: Sequence[ConstraintData | ObjectiveData], variables: Sequence[VarData]
    ) -> Nonlinear:
        column = {id(variable): j for j, variable in enumerate(variables)} if components else {}
        rows = tuple(Function.of(c, column) for c in components if c.ctype is not Objective)
        objectives = (Function.of(c, column) for c in components if c.ctype is Objective)
        return cls(rows, next(objectives, None))

    def __bool__(self) -> bool:
        return bool(self.rows) or self.objective is not None

    def mentions(self, width: int) -> Mask:
        mentioned = np.zeros(width, dtype=bool)
        for function in filter(None, (*self.rows, self.objective)):
            mentioned[function.columns] = True
        return mentioned

    def renumbered(self, place: Indices) -> Nonlinear:
        """For a program in which column j is at place[j]."""

        def moved(function: Function) -> Function:
            return replace(function, columns=place[function.columns])

        return Nonlinear(tuple(map(moved, self.rows)), self.objective and moved(self.objective))

    def value(self, point: Floats) -> float:
        """Of the objective's term."""
        objective = self.objective
        return 0.0 if objective is None else float(objective.at(point[objective.columns]))
