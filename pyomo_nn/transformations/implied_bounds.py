"""Finite bounds for variables that lack them, where the model implies some."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr
from pyomo.core import Block, Constraint
from pyomo.core.expr.visitor import identify_mutable_parameters
from pyomo.gdp import Disjunction
from scipy import sparse

from pyomo_nn.formulations.lp import LinearProgram
from pyomo_nn.transformations.linear import Linear, Nonlinear, Reader, Row

Interval = tuple[float, float]
_POLISHING_SWEEPS = 2


@dataclass
class _System:
    """Rows that all hold, and disjunctions, each a list of systems of which one holds."""

    rows: list[Row]
    disjunctions: list[list[_System]]

    def all_rows(self) -> list[Row]:
        inner = (system for systems in self.disjunctions for system in systems)
        return self.rows + [row for system in inner for row in system.all_rows()]


class ImpliedBounds:
    """Interval propagation through rows and disjunctions; an LP for what that leaves open.

    A declared bound is never replaced.
    """

    def __init__(
        self,
        instance: Any,
        constraints: list[Any],
        reader: Reader,
        declared: Callable[[int], Interval],
    ) -> None:
        self._reader, self._declared = reader, declared
        self._model = _System(self._rows(constraints), self._disjunctions(instance))
        self._found: dict[int, Interval] = {}
        self._reasons: dict[int, dict[Row, None]] = {}
        self._asked: set[int] = set()
        self._propagate()

    def bounds(self, column: int) -> Interval:
        if self._is_open(column) and column not in self._asked:
            self._solve_for(column)
            self._propagate()
        if self._is_open(column):  # it may hang on others that only an LP bounds
            mentioned = {j for row in self._model.all_rows() for j in row.body.terms}
            for other in sorted(mentioned - self._asked):
                if self._is_open(other):
                    self._solve_for(other)
            self._propagate()
        lower, upper = self._current(column)
        return min(lower, upper), max(lower, upper)  # they cross only in an infeasible model

    def reasons(self, columns: Iterable[int]) -> list[Row]:
        """Every row that the bounds of these variables rest on."""
        rows: dict[Row, None] = {}
        waiting = list(columns)
        while waiting:
            for row in self._reasons.get(waiting.pop(), ()):
                if row not in rows:
                    rows[row] = None
                    waiting += row.body.terms
        return list(rows)

    def _current(self, column: int) -> Interval:
        return self._found.get(column) or self._declared(column)

    def _is_open(self, column: int) -> bool:
        lower, upper = self._current(column)
        return math.isinf(lower) or math.isinf(upper)

    def _propagate(self) -> None:
        quiet_sweeps = 0
        while quiet_sweeps < _POLISHING_SWEEPS:
            closed = False
            for row in self._model.rows:
                closed |= self._accept(self._from_row(row, {}), [row])
            for systems in self._model.disjunctions:
                rows = [row for system in systems for row in system.all_rows()]
                closed |= self._accept(self._from_disjunction(systems, {}), rows)
            quiet_sweeps = 0 if closed else quiet_sweeps + 1

    def _accept(self, bounds: dict[int, Interval], rows: list[Row]) -> bool:
        """Take what improves on a missing bound. True if an infinite one became finite."""
        closed = False
        for column, (lower, upper) in bounds.items():
            declared, old = self._declared(column), self._current(column)
            new = (
                max(lower, old[0]) if math.isinf(declared[0]) else old[0],
                min(upper, old[1]) if math.isinf(declared[1]) else old[1],
            )
            if new != old:
                self._found[column] = new
                self._reasons.setdefault(column, {}).update(dict.fromkeys(rows))
                closed |= sum(map(math.isinf, new)) < sum(map(math.isinf, old))
        return closed

    def _from_row(self, row: Row, local: dict[int, Interval]) -> dict[int, Interval]:
        """What one row leaves of each variable that lacks a bound, given all the others."""
        terms = row.body.terms
        wanted = [j for j in terms if math.isinf(self._declared(j)[1] - self._declared(j)[0])]
        if not wanted:
            return {}
        known = {j: local.get(j) or self._current(j) for j in terms}
        ends = np.sort([(a * known[j][0], a * known[j][1]) for j, a in terms.items()], axis=1)
        position = {j: i for i, j in enumerate(terms)}
        result = {}
        for j in wanted:
            least, most = np.delete(ends, position[j], axis=0).sum(axis=0).tolist()
            own = (row.lower - most) / terms[j], (row.upper - least) / terms[j]
            lower, upper = own if terms[j] > 0 else own[::-1]
            result[j] = max(lower, known[j][0]), min(upper, known[j][1])
        return result

    def _from_disjunction(
        self, systems: list[_System], outer: dict[int, Interval]
    ) -> dict[int, Interval]:
        """The smallest box around what each disjunct allows."""
        boxes = []
        for system in systems:
            local = dict(outer)
            for _ in range(_POLISHING_SWEEPS):
                for row in system.rows:
                    local.update(self._from_row(row, local))
                for inner in system.disjunctions:
                    local.update(self._from_disjunction(inner, local))
            boxes.append(local)
        return {
            j: (min(box[j][0] for box in boxes), max(box[j][1] for box in boxes))
            for j in (boxes[0] if boxes else ())
            if all(j in box for box in boxes)
        }

    def _solve_for(self, column: int) -> None:
        self._asked.add(column)
        rows = self._model.rows
        if not any(column in row.body.terms for row in rows):
            return
        matrix = sparse.lil_array((len(rows), len(self._reader.variables)))
        for number, row in enumerate(rows):
            matrix[number, list(row.body.terms)] = list(row.body.terms.values())
        lower, upper = np.array([self._current(j) for j in range(matrix.shape[1])]).T
        sides = np.array([(row.lower, row.upper) for row in rows]).T
        lp = LinearProgram(matrix.tocsr(), sides[0], sides[1], lower, upper)
        for sign in (1.0, -1.0):
            solution = lp.maximize(sign * np.eye(1, len(lower), column)[0])
            if solution.status == "optimal":
                # Free variables defeat the dual bound, so stay well clear of the tolerances.
                bound = solution.value + 1e-5 * (1 + abs(solution.value))
                interval = (-math.inf, bound) if sign > 0 else (-bound, math.inf)
                self._accept({column: interval}, [rows[i] for i in np.flatnonzero(solution.duals)])

    def _disjunctions(self, block: Any) -> list[list[_System]]:
        def system(disjunct: Any) -> _System:
            constraints = disjunct.component_data_objects(Constraint, True, descend_into=Block)
            return _System(self._rows(constraints), self._disjunctions(disjunct))

        return [
            [system(disjunct) for disjunct in disjunction.disjuncts if disjunct.active]
            for disjunction in block.component_data_objects(Disjunction, True, descend_into=Block)
        ]

    def _rows(self, constraints: Iterable[Any]) -> list[Row]:
        rows = []
        for constraint in constraints:
            try:
                rows.append(self._reader.row(constraint))
            except Nonlinear:
                with contextlib.suppress(Nonlinear):
                    rows.append(self._range_row(constraint))
        return rows

    def _range_row(self, constraint: Any) -> Row:
        """`v == g(x)` with a nonlinear g, as the range of g by Pyomo's interval arithmetic."""
        sides = constraint.expr.args if constraint.equality else ()
        for lone, function in (sides, sides[::-1]) if len(sides) == 2 else ():
            if getattr(lone, "is_variable_type", bool)():
                lower, upper = compute_bounds_on_expr(function, ignore_fixed=True)
                body = Linear({self._reader.column(lone): 1.0})
                body.frozen += identify_mutable_parameters(function)
                lower, upper = (
                    -math.inf if lower is None else lower,
                    math.inf if upper is None else upper,
                )
                return Row(constraint, body, lower, upper, None)
        raise Nonlinear
