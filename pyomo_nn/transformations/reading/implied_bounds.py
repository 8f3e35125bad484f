"""Finite bounds for variables that lack them, where the model implies some."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctData, DisjunctionData
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.expressions.intervals import Empty, Interval, Intervals, tidied
from pyomo_nn.expressions.linear import NotLinear, Reader, Row, interval
from pyomo_nn.expressions.rows import AnyRow, ExpressionRow, expression_row
from pyomo_nn.transformations.reading.blocks import unconditional_in
from pyomo_nn.transformations.reading.bound_lp import BoundLP

_POLISHING_SWEEPS = 2


@dataclass
class _System:
    """Rows that all hold, and disjunctions, each a list of systems of which one holds."""

    rows: list[AnyRow]
    disjunctions: list[list[_System]]

    def all_rows(self) -> list[AnyRow]:
        inner = (system for systems in self.disjunctions for system in systems)
        return self.rows + [row for system in inner for row in system.all_rows()]


class ImpliedBounds:
    """Interval propagation through rows and disjunctions; an LP for what that leaves open.

    A declared bound is never replaced.
    """

    def __init__(
        self,
        instance: BlockData,
        constraints: list[ConstraintData],
        reader: Reader,
        declared: Callable[[slice], Floats],
    ) -> None:
        self._reader = reader
        self.disjunctions_of: dict[AnyRow, list[DisjunctionData]] = {}
        self._model = _System(self._rows(constraints), self._disjunctions(instance))
        self._linear = [row for row in self._model.rows if isinstance(row, Row)]
        self._box: list[Interval] = list(map(tuple, declared(slice(None)).tolist()))
        self._missing = {
            j: (math.isinf(lower), math.isinf(upper))
            for j, (lower, upper) in enumerate(self._box)
            if math.isinf(upper - lower)
        }
        self._reasons: dict[int, dict[AnyRow, None]] = {}
        self._asked: set[int] = set()
        self._propagate()

    def bounds(self, column: int) -> Interval:
        if column not in self._missing:  # first met since, so in none of the rows
            return -math.inf, math.inf
        if self._is_open(column) and column not in self._asked:
            self._solve_for(column)
            self._propagate()
        if self._is_open(column):  # it may hang on others that only an LP bounds
            others = [j for j in self._missing if self._is_open(j) and j not in self._asked]
            for other in others:
                self._solve_for(other)
            if others:
                self._propagate()
        lower, upper = self._box[column]
        return min(lower, upper), max(lower, upper)  # they cross only in an infeasible model

    def reasons(self, columns: Iterable[int], known: set[AnyRow]) -> list[AnyRow]:
        """Every row that the bounds of these variables rest on, up to those already `known`."""
        rows: dict[AnyRow, None] = {}
        waiting = list(columns)
        while waiting:
            for row in self._reasons.get(waiting.pop(), ()):
                if row not in rows and row not in known:
                    rows[row] = None
                    waiting += row.columns
        return list(rows)

    def _is_open(self, column: int) -> bool:
        lower, upper = self._box[column]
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

    def _accept(self, bounds: dict[int, Interval], rows: list[AnyRow]) -> bool:
        """Take what improves on a missing bound. True if an infinite one became finite."""
        closed = False
        for column, (lower, upper) in bounds.items():
            (no_lower, no_upper), old = self._missing[column], self._box[column]
            new = (
                max(lower, old[0]) if no_lower else old[0],
                min(upper, old[1]) if no_upper else old[1],
            )
            if new != old:
                self._box[column] = new
                self._reasons.setdefault(column, {}).update(dict.fromkeys(rows))
                closed |= sum(map(math.isinf, new)) < sum(map(math.isinf, old))
        return closed

    def _from_row(self, row: AnyRow, local: dict[int, Interval]) -> dict[int, Interval]:
        """What one row leaves of each variable that lacks a bound, given all the others."""
        if self._missing.keys().isdisjoint(row.columns):
            return {}
        if isinstance(row, ExpressionRow):
            return self._from_expression(row, local)
        terms = row.body.terms
        known = np.array([local.get(j) or self._box[j] for j in terms])
        weights = np.array(list(terms.values()))[:, None]
        ends = np.sort(weights * known, axis=1)
        others = np.zeros_like(ends)  # summed from both sides, as ∞ cannot be taken off a total
        others[1:] += ends[:-1].cumsum(axis=0)
        others[:-1] += ends[:0:-1].cumsum(axis=0)[::-1]
        own = ([row.lower, row.upper] - others[:, ::-1]) / weights
        own = np.where(weights > 0, own, own[:, ::-1])
        lower, upper = np.maximum(own[:, 0], known[:, 0]), np.minimum(own[:, 1], known[:, 1])
        found = zip(terms, lower.tolist(), upper.tolist(), strict=True)
        return {j: (low, high) for j, low, high in found if j in self._missing}

    def _from_expression(
        self, row: ExpressionRow, local: dict[int, Interval]
    ) -> dict[int, Interval]:
        box = {j: local.get(j) or self._box[j] for j in row.columns}
        if any(low > high for low, high in box.values()):
            return {}
        try:
            Intervals(box, self._reader).narrow(row.body, (row.lower, row.upper))
        except Empty:
            return {}
        return {j: interval(*tidied(ends)) for j, ends in box.items() if j in self._missing}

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
        for sign in (1.0, -1.0):
            bound, used = self._lp.maximum(column, sign, np.array(self._box))
            ends = (-math.inf, bound) if sign > 0 else (-bound, math.inf)
            self._accept({column: ends}, [self._linear[i] for i in used])

    @cached_property
    def _lp(self) -> BoundLP:
        rows = self._linear
        matrix = sparse.lil_array((len(rows), len(self._box)))
        for number, row in enumerate(rows):
            matrix[number, list(row.body.terms)] = list(row.body.terms.values())
        sides = np.array([(row.lower, row.upper) for row in rows]).reshape(-1, 2)
        return BoundLP(matrix.tocsr(), sides, np.array(self._box))

    def _disjunctions(self, block: BlockData) -> list[list[_System]]:
        def system(disjunct: DisjunctData) -> _System:
            constraints = unconditional_in(disjunct, Constraint)
            return _System(self._rows(constraints), self._disjunctions(disjunct))

        found = []
        for disjunction in unconditional_in(block, Disjunction):
            found.append([system(side) for side in disjunction.disjuncts if side.active])
            for row in (row for each in found[-1] for row in each.all_rows()):
                self.disjunctions_of.setdefault(row, []).append(disjunction)
        return found

    def _rows(self, constraints: Iterable[ConstraintData]) -> list[AnyRow]:
        rows: list[AnyRow] = []
        for constraint in constraints:
            # What cannot be read gives no bound, and is the solver's to complain about.
            with contextlib.suppress(ValueError):
                try:
                    rows.append(self._reader.row(constraint))
                except NotLinear:
                    rows.append(expression_row(constraint, self._reader))
        return rows
