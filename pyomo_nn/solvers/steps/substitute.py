"""Substitute: where the objective is a variable that a row defines, put the row's terms in it.

As in  min cost  with  cost == fuel + 1e6 · excess. The variable has the size of the penalty, and a
solver would take every difference in fuel for rounding.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn._blocks import is_in_a_network
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.scaling import WEAK
from pyomo_nn.solvers.chain.step import Step
from pyomo_nn.solvers.problems.problem import Problem

_DEPTH = 4  # as from profit to cost, and on to its parts


class Substitute(Step):
    name = "substitute"

    def applies(self, problem: Problem) -> bool:
        self._definitions: list[tuple[int, int, float]] = []  # a column, its row, and the side
        self._problem, self._cost = problem, problem.program.cost.copy()
        self._offset = problem.program.offset
        for _ in range(_DEPTH):
            known = len(self._definitions)
            for j in np.flatnonzero(self._cost * ~problem.program.integer).tolist():
                self._substitute(j)
            if len(self._definitions) == known:
                break
        return bool(self._definitions)

    def apply(self, problem: Problem) -> Problem:
        program = problem.program
        lower, upper = program.row_lower.copy(), program.row_upper.copy()
        for _, row, side in self._definitions:
            lower[row] = upper[row] = side
        return problem.with_program(
            replace(program, row_lower=lower, row_upper=upper, cost=self._cost, offset=self._offset)
        )

    def forward(self, point: Floats) -> Floats:
        return self.back(point)

    def back(self, point: Floats) -> Floats:
        """A solver meets each row only to a share of its largest term."""
        program = self._problem.program
        point = np.where(program.integer, np.round(point), point).clip(program.lower, program.upper)
        for j, row, side in reversed(self._definitions):
            point[j], terms = 0, program.matrix[[row]]
            point[j] = (side - (terms @ point)[0]) / terms[0, j]
        return point

    def _substitute(self, j: int) -> None:
        program = self._problem.program
        if any(j == column for column, _, _ in self._definitions) or not self._cost[j]:
            return
        if (found := self._definition(program, j)) is None:
            return
        row, side = found
        terms = program.matrix[[row]]
        sizes = abs(terms.data * program.scaling.unit[terms.indices])
        # Any other variable may be a penalty itself, which would spread over its row.
        is_mere_name = np.isinf([program.lower[j], program.upper[j]]).all()
        is_mere_name |= np.count_nonzero(self._cost) == 1 and program.weakly_bounded[j]
        hides_terms = is_mere_name or sizes[terms.indices == j].max() > WEAK * sizes.min()
        if hides_terms and not is_in_a_network(self._problem.compiled.constraints[row]):
            factor = self._cost[j] / terms[0, j]
            self._cost[terms.indices] -= factor * terms.data
            self._cost[j], self._offset = 0, self._offset + factor * side
            self._definitions.append((j, row, side))

    def _definition(self, program: Program, j: int) -> tuple[int, float] | None:
        """The equality that has it alone on one side. If its bound does not hold the objective
        back, also its only equality, or its only row.
        """
        span = slice(*program.by_column.indptr[j : j + 2])
        rows, weights = program.by_column.indices[span], program.by_column.data[span]
        unused = ~np.isin(rows, [row for _, row, _ in self._definitions])
        equal = rows[unused & (program.row_lower[rows] == program.row_upper[rows])]
        is_free = np.isinf(program.upper[j] if self._cost[j] > 0 else program.lower[j])
        if len(equal) > 1 or not is_free:
            equal = equal[self._problem.compiled.defined[equal] == j]
        if len(equal) == 1:
            return int(equal[0]), program.row_upper[equal[0]]
        if len(rows) != 1 or not (unused[0] and is_free) or self._is_in_a_function[j]:
            return None
        side = (program.row_upper if weights[0] * self._cost[j] > 0 else program.row_lower)[rows[0]]
        return (int(rows[0]), side) if np.isfinite(side) else None

    @cached_property
    def _is_in_a_function(self) -> Mask:
        """Of the columns. A nonlinear row, an indicator constraint or a cut may hold one back."""
        problem = self._problem
        mentioned = problem.mentions()
        for columns in (*problem.compiled.columns, *(n.inputs for n in problem.networks)):
            mentioned[columns] = True
        return mentioned
