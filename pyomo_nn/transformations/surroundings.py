"""What the rest of the model says about a disjunction's variables."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import Block, Constraint
from pyomo.core.expr.visitor import identify_variables
from pyomo.gdp import GDP_Error

from pyomo_nn._arrays import Floats
from pyomo_nn.transformations.implied_bounds import ImpliedBounds
from pyomo_nn.transformations.linear import Nonlinear, Reader, Row


class Surroundings:
    """Bounds, one-hot groups, defining equalities and the `domain=` rows of one block.

    Only constraints outside every disjunct count, as the others need not hold.
    """

    def __init__(self, instance: Any, reader: Reader, domain: Iterable[Any]) -> None:
        self.reader = reader
        self._instance = instance
        self._constraints = list(
            instance.component_data_objects(Constraint, True, descend_into=Block)
        )
        self._declared: list[tuple[float, float]] = []
        self._box, self._box_size = np.zeros((0, 2)), 0
        self._domain = _by_column(self._domain_rows(domain))

    def declared(self, column: int) -> tuple[float, float]:
        """A variable's own bounds. One that is fixed and lacks them stands for its value."""
        for variable in self.reader.variables[len(self._declared) : column + 1]:
            lower, upper = variable.bounds
            if variable.fixed and None in (lower, upper) and variable.value is not None:
                lower = upper = variable.value
            lower, upper = (
                -math.inf if lower is None else lower,
                math.inf if upper is None else upper,
            )
            self._declared.append((float(lower), float(upper)))
        return self._declared[column]

    def declared_box(self, columns: list[int]) -> Floats:
        """`declared`, a line for each column."""
        if columns and max(columns) >= self._box_size:
            self.declared(max(columns))
            if len(self._declared) > len(self._box):
                self._box = np.resize(self._box, (2 * len(self._declared), 2))
            self._box[self._box_size : len(self._declared)] = self._declared[self._box_size :]
            self._box_size = len(self._declared)
        return self._box[columns]

    def bounds(self, column: int) -> tuple[float, float]:
        """Its bounds, with those that the model implies in place of the missing ones."""
        lower, upper = self.declared(column)
        return (lower, upper) if upper - lower < math.inf else self.implied.bounds(column)

    @cached_property
    def implied(self) -> ImpliedBounds:
        return ImpliedBounds(self._instance, self._constraints, self.reader, self.declared)

    def columns_in(self, rows: list[Row]) -> list[int]:
        """The variables of these rows' constraints, also of one that is not linear."""
        columns = {j for row in rows for j in row.body.terms}
        for row in rows:
            if len(row.body.terms) == 1:
                columns.update(self.reader.columns(list(identify_variables(row.constraint.expr))))
        return sorted(columns)

    def domain_rows(self, columns: Iterable[int]) -> list[Row]:
        """The `domain=` rows that are linked to these variables, directly or through each other."""
        if not self._domain:
            return []
        found: dict[Row, None] = {}
        waiting = list(columns)
        while waiting:
            for row in self._domain.get(waiting.pop(), ()):
                if row not in found:
                    found[row] = None
                    waiting += row.body.terms
        return list(found)

    def one_hot_rows(self, columns: Iterable[int]) -> list[Row]:
        """Disjoint groups with Σx = 1 and x ≥ 0 that hold two or more of these variables."""
        if not self._one_hot:
            return []
        overlap: dict[Row, int] = defaultdict(int)
        for column in columns:
            for row in self._one_hot.get(column, ()):
                overlap[row] += 1
        chosen, taken = [], set[int]()
        for row in sorted(overlap, key=lambda row: -overlap[row]):
            if overlap[row] > 1 and taken.isdisjoint(row.body.terms):
                chosen.append(row)
                taken.update(row.body.terms)
        return chosen

    def definition(self, column: int, inputs: set[int], barred: set[int]) -> Row | None:
        """An equality that gives this one of a disjunction's `inputs` in further variables."""
        candidates = []
        for row in self._equalities.get(column, ()):
            others = row.body.terms.keys() - {column}
            if (
                others - inputs
                and (row.alone == column or others.isdisjoint(inputs))
                and others.isdisjoint(barred)
                and not self._is_one_hot(row)
            ):
                widths = {j: self.bounds(j)[1] - self.bounds(j)[0] for j in others}
                spread = sum(abs(row.body.terms[j]) * width for j, width in widths.items())
                if spread < math.inf:
                    candidates.append(
                        (row.alone != column, spread / abs(row.body.terms[column]), row)
                    )
        if not candidates:
            return None
        unmarked, spread, row = min(candidates, key=lambda candidate: candidate[:2])
        # Solved for the wrong variable, an equality gives a wider range than that variable has.
        lower, upper = self.bounds(column)
        backwards = unmarked and row.alone is not None and spread > (upper - lower) * (1 + 1e-9)
        return None if backwards else row

    @cached_property
    def _equalities(self) -> dict[int, list[Row]]:
        rows = []
        for constraint in self._constraints:
            if constraint.equality:
                with contextlib.suppress(Nonlinear):
                    rows.append(self.reader.row(constraint))
        return _by_column(rows)

    @cached_property
    def _one_hot(self) -> dict[int, list[Row]]:
        rows = dict.fromkeys(row for rows in self._equalities.values() for row in rows)
        return _by_column(filter(self._is_one_hot, rows))

    def _is_one_hot(self, row: Row) -> bool:
        terms = row.body.terms
        return all(a == row.upper and self.declared(j)[0] >= 0 for j, a in terms.items())

    def _domain_rows(self, domain: Iterable[Any]) -> Iterable[Row]:
        active = set(map(id, self._constraints))
        for component in domain:
            if getattr(component, "ctype", None) is not Constraint:
                raise GDP_Error(f"domain= takes Constraints of the model, not '{component}'.")
            for constraint in component.values() if component.is_indexed() else [component]:
                if id(constraint) not in active:
                    raise GDP_Error(
                        f"The domain constraint '{constraint.name}' must always hold: it has to "
                        f"be active, on '{self._instance.name}', and outside every disjunct."
                    )
                try:
                    yield self.reader.row(constraint)
                except Nonlinear:
                    raise GDP_Error(
                        f"The domain constraint '{constraint.name}' is not linear."
                    ) from None


def _by_column(rows: Iterable[Row]) -> dict[int, list[Row]]:
    index = defaultdict(list)
    for row in rows:
        for column in row.body.terms:
            index[column].append(row)
    return dict(index)
