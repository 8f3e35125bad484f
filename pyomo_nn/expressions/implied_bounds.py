"""Finite bounds for variables that lack them, where the model implies some."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import Disjunction
from pyomo.gdp.disjunct import DisjunctionData
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn._blocks import unconditional_in
from pyomo_nn.expressions.intervals import REALS, Empty, Interval, tidied
from pyomo_nn.expressions.linear import NotLinear, Reader, Row, interval
from pyomo_nn.expressions.rows import AnyRow, ExpressionRow, all_columns, expression_row
from pyomo_nn.programs.geometric_scaling import geometric_scaling
from pyomo_nn.programs.lp import LinearProgram
from pyomo_nn.programs.propagation import Propagator
from pyomo_nn.programs.tolerances import FINE

_POLISHING_SWEEPS = 2  # once no more bounds become finite, and inside a disjunct


@dataclass
class _System:
    """Rows that all hold, and disjunctions, each a list of systems of which one holds.

    Rows go by number. Those of a system and of all that is inside it are consecutive.
    """

    rows: range
    disjunctions: list[tuple[range, list[_System]]]


@dataclass
class _Step:
    """`run` shrinks the box in `columns`, which was `seen` when it last ran."""

    run: Callable[[], object]
    columns: Indices
    seen: bytes = b""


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
        self._reader, self._rows = reader, list[AnyRow]()
        self.disjunctions_of: dict[AnyRow, list[DisjunctionData]] = {}
        self._model = self._read(instance, constraints)
        box = declared(slice(None))
        self._missing = set(np.flatnonzero(np.isinf(box).any(axis=1)).tolist())
        self._matrix, self._sides = _as_arrays(self._rows, len(box))
        self._propagator = Propagator(self._matrix, self._sides, box, np.isinf(box), padded=False)
        self._steps = list(self._steps_of(self._model))
        self._asked: set[int] = set()
        self._propagate()

    def bounds(self, column: int) -> Interval:
        if column not in self._missing:  # first met since, so in none of the rows
            return -math.inf, math.inf
        # It may hang on others that only an LP bounds.
        for columns in ([column], self._missing):
            if self._is_open(column):
                self._solve_for([j for j in columns if j not in self._asked and self._is_open(j)])
        lower, upper = self._propagator.box(column).tolist()
        return min(lower, upper), max(lower, upper)  # they cross by rounding, or if infeasible

    def reasons(self, columns: Iterable[int], known: Container[AnyRow] = ()) -> list[AnyRow]:
        """Every row that the bounds of these variables rest on, but none behind a `known` one."""
        rows: dict[AnyRow, None] = {}
        waiting = list(columns)
        while waiting:
            for number in self._propagator.reasons.get(waiting.pop(), ()):
                if (row := self._rows[number]) not in rows:
                    rows[row] = None
                    waiting += () if row in known else row.columns
        return list(rows)

    def _is_open(self, column: int) -> bool:
        return any(map(math.isinf, self._propagator.box(column).tolist()))

    def _propagate(self) -> None:
        propagator, quiet_sweeps = self._propagator, 0
        while quiet_sweeps < _POLISHING_SWEEPS:
            open_ends = propagator.open_ends
            for step in self._steps:
                if (now := propagator.box(step.columns).tobytes()) != step.seen:
                    step.seen = now
                    step.run()
            quiet_sweeps = 0 if propagator.open_ends < open_ends else quiet_sweeps + 1

    def _steps_of(self, system: _System) -> Iterator[_Step]:
        """In the model's order, so that a bound runs down a chain of rows in one sweep."""
        for rows in self._independent(system.rows):
            if len(columns := self._missing_in(rows)):
                if isinstance(self._rows[rows.start], Row):
                    yield _Step(partial(self._propagator.sweep, rows), columns)
                else:
                    yield _Step(partial(self._through_expression, rows.start), columns)
        for rows, systems in system.disjunctions:
            if len(columns := self._missing_in(rows)):
                cases = [partial(_run, list(self._steps_of(each))) for each in systems]
                yield _Step(partial(self._through_disjunction, columns, cases, rows), columns)

    def _independent(self, rows: range) -> Iterator[range]:
        """Runs of linear rows that share no missing bound, and each other row by itself."""
        start, taken = rows.start, set[int]()
        for i in rows:
            own = self._missing.intersection(self._rows[i].columns)
            linear = isinstance(self._rows[i], Row) and isinstance(self._rows[start], Row)
            if i > start and not (linear and taken.isdisjoint(own)):
                yield range(start, i)
                start, taken = i, set()
            taken |= own
        yield range(start, rows.stop)

    def _missing_in(self, rows: range) -> Indices:
        columns = all_columns(self._rows[rows.start : rows.stop])
        return np.array([j for j in columns if j in self._missing], dtype=int)

    def _through_expression(self, number: int) -> None:
        row = self._rows[number]
        assert isinstance(row, ExpressionRow)
        columns = np.array(row.columns)
        box = dict(
            zip(row.columns, map(tuple, self._propagator.box(columns).tolist()), strict=True)
        )
        if all(low <= high for low, high in box.values()):
            with contextlib.suppress(Empty):
                row.formula.narrow(box, (row.lower, row.upper))
                found = np.array([interval(*tidied(ends)) for ends in box.values()])
                self._propagator.meet(columns, found, [number])

    def _through_disjunction(
        self, columns: Indices, cases: Sequence[Callable[[], object]], rows: range
    ) -> None:
        self._propagator.meet(columns, self._propagator.hull(columns, cases), rows)

    def _solve_for(self, columns: list[int]) -> None:
        self._asked.update(columns)
        for column in columns:
            for sign in (1.0, -1.0):
                box = self._propagator.box()
                self._lp.set_bounds(np.arange(len(box)), *box.T)
                bound, used = self._lp.proven_maximum(sign * np.eye(1, len(box), column)[0])
                ends = (-math.inf, bound) if sign > 0 else (-bound, math.inf)
                self._propagator.meet(np.array([column]), np.array([ends]), used.tolist())
        if columns:
            self._propagate()

    @cached_property
    def _lp(self) -> LinearProgram:
        outer, box = slice(self._model.rows.stop), self._propagator.box()
        matrix, sides = self._matrix[outer], np.column_stack(self._sides)[outer]
        scaling = geometric_scaling(matrix, sides, box)
        (low, high), (lower, upper) = sides.T, box.T
        return LinearProgram(matrix, low, high, lower, upper, tolerance=FINE, scaling=scaling)

    def _read(self, block: BlockData, constraints: Iterable[ConstraintData]) -> _System:
        rows, first = self._rows, len(self._rows)
        for constraint in constraints:
            # What cannot be read gives no bound, and is the solver's to complain about.
            with contextlib.suppress(ValueError, ArithmeticError, RecursionError):
                try:
                    rows.append(self._reader.row(constraint))
                except NotLinear:
                    rows.append(expression_row(constraint, self._reader))
        system = _System(range(first, len(rows)), [])
        for disjunction in unconditional_in(block, Disjunction):
            first, disjuncts = len(rows), [each for each in disjunction.disjuncts if each.active]
            systems = [self._read(each, unconditional_in(each, Constraint)) for each in disjuncts]
            system.disjunctions.append((range(first, len(rows)), systems))
            for row in rows[first:]:
                self.disjunctions_of.setdefault(row, []).append(disjunction)
        return system


def _run(steps: list[_Step]) -> None:
    for step in steps * _POLISHING_SWEEPS:
        step.run()


def _as_arrays(rows: list[AnyRow], width: int) -> tuple[sparse.csr_array, tuple[Floats, Floats]]:
    """The matrix and the sides, where a nonlinear row is empty and says nothing."""
    terms = [row.body.terms if isinstance(row, Row) else {} for row in rows]
    data, columns = [a for each in terms for a in each.values()], [j for t in terms for j in t]
    starts = np.cumsum([0, *map(len, terms)])
    matrix = sparse.csr_array((data, columns, starts), (len(rows), width), dtype=float)
    sides = [(row.lower, row.upper) if isinstance(row, Row) else REALS for row in rows]
    lower, upper = np.reshape(sides, (-1, 2)).astype(float).T
    return matrix, (lower, upper)
