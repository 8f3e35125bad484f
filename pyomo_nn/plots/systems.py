"""A scene's rows as regions: its relaxation once transformed, or else each of its true pieces."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.common.modeling import unique_component_name
from pyomo.core import ConstraintList, SOSConstraint
from pyomo.core.base.var import VarData
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import Disjunct, GDP_Error
from pyomo.gdp.disjunct import DisjunctData

from pyomo_nn._arrays import Mask
from pyomo_nn._blocks import disjuncts_around
from pyomo_nn.plots.regions.curve import Curve
from pyomo_nn.plots.regions.region import Region
from pyomo_nn.plots.scene import Scene
from pyomo_nn.programs.program import Program
from pyomo_nn.solvers.backends.nonlinear import Function
from pyomo_nn.teaching.submodel import (
    face,
    with_fixed,
)

MOST_PIECES = 200


class System:
    """The active constraints of a scene, over columns that include the `wanted` variables."""

    def __init__(self, scene: Scene, wanted: Sequence[VarData]) -> None:
        for constraint in scene.submodel.every(SOSConstraint):
            raise GDP_Error(f"'{constraint.name}' is an SOSConstraint, which has no rows to draw.")
        self.compiled = scene.submodel.compile(wanted, in_disjuncts=True)
        self.program = self.compiled.program
        self.column = {id(variable): j for j, variable in enumerate(self.compiled.variables)}
        self.curves = [
            (constraint, curve)
            for constraint in self.compiled.nonlinear
            for curve in Curve.sides_of(Function.of(constraint, self.column))
        ]

    def columns(self, variables: Sequence[VarData]) -> list[int]:
        return [self.column[id(variable)] for variable in variables]

    def function(self, expression: Any) -> Curve:
        variables = list(identify_variables(expression, include_fixed=False))
        columns, ones = np.array(self.columns(variables), dtype=int), np.ones(len(variables))
        return Curve.of(Function("objective", expression, 0, 0, variables, columns, 0 * ones, ones))

    def relaxation(self, fixed: dict[int, float]) -> Region:
        return Region(*face(self.compiled, fixed), [curve for _, curve in self.curves])


@dataclass(frozen=True, eq=False)
class Piece:
    """The points that the user's own constraints allow while just these disjuncts are `on`."""

    on: list[DisjunctData]
    region: Region


class Truth(System):
    """An untransformed scene. A row holds only where the disjuncts around it are on."""

    def __init__(self, scene: Scene, wanted: Sequence[VarData]) -> None:
        scene.write_logic()
        model, choices = scene.submodel.model, ConstraintList()
        disjuncts = scene.submodel.every(Disjunct, active=None)
        model.add_component(unique_component_name(model, "choices"), choices)
        for disjunction in scene.disjunctions:
            z = [disjunct.binary_indicator_var for disjunct in disjunction.disjuncts]
            outer = next((d.binary_indicator_var for d in disjuncts_around(disjunction)), 1)
            choices.add(sum(z) == outer if disjunction.xor else sum(z) >= outer)
            for each in z:
                choices.add(each <= outer)
        super().__init__(scene, [*wanted, *(d.binary_indicator_var for d in scene.disjuncts)])
        self._indicators = {
            self.column[id(disjunct.binary_indicator_var)]: disjunct
            for disjunct in disjuncts
            if id(disjunct.binary_indicator_var) in self.column
        }
        self._row_needs = [self._needs(row) for row in self.compiled.constraints]
        self._curve_needs = [self._needs(row) for row, _ in self.curves]

    def pieces(self) -> list[Piece]:
        """One for each setting of the integer variables that leaves a point."""
        others = sorted(
            set(np.flatnonzero(self.program.integer).tolist()) - self._indicators.keys()
        )
        pieces = []
        for count, fixed in enumerate(self._settings({}, [*self._indicators, *others])):
            if count == MOST_PIECES:
                raise ValueError(f"there are over {MOST_PIECES} ways to choose; draw fewer parts")
            if not (region := self._region(fixed)).is_empty:
                pieces.append(Piece([d for j, d in self._indicators.items() if fixed[j]], region))
        return pieces

    def alone(self, disjunct: DisjunctData, columns: Sequence[int]) -> Region | None:
        """Its own rows within the bounds, if it has rows, and they are all in these columns."""
        own = {self.column[id(disjunct.binary_indicator_var)]}
        rows: Mask = np.array([needs == own for needs in self._row_needs], dtype=bool)
        curves = [c for (_, c), n in zip(self.curves, self._curve_needs, strict=True) if n == own]
        used = set(self.program.matrix[rows].indices).union(*(curve.columns for curve in curves))
        program = self.program.only(rows, np.ones(len(self.column), dtype=bool))
        bounded = np.isfinite(program.upper - program.lower)[list(columns)].all()
        return Region(program, None, curves) if bounded and set() < used <= set(columns) else None

    def _needs(self, row: Any) -> set[int]:
        return set(self.columns([d.binary_indicator_var for d in disjuncts_around(row)]))

    def _settings(self, fixed: dict[int, float], left: list[int]) -> Iterator[dict[int, float]]:
        if Region(self._region_program(fixed)).is_empty:
            return
        if not left:
            yield fixed
            return
        lower, upper = self.program.lower[left[0]], self.program.upper[left[0]]
        if upper - lower > MOST_PIECES:
            name = self.compiled.variables[left[0]].name
            raise ValueError(f"integer variable '{name}' has over {MOST_PIECES} values to draw")
        for value in range(int(upper), int(lower) - 1, -1):
            yield from self._settings(fixed | {left[0]: value}, left[1:])

    def _region_program(self, fixed: dict[int, float]) -> Program:
        on = {j for j, value in fixed.items() if value}
        rows = np.array([needs <= on for needs in self._row_needs], dtype=bool)
        return with_fixed(self.program, fixed).only(rows, np.ones(len(self.column), dtype=bool))

    def _region(self, fixed: dict[int, float]) -> Region:
        on = {j for j, value in fixed.items() if value}
        curves = [c for (_, c), n in zip(self.curves, self._curve_needs, strict=True) if n <= on]
        return Region(self._region_program(fixed), None, curves)
