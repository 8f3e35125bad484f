"""What the rest of the model says about a disjunction's variables."""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.gdp import GDP_Error

from pyomo_nn.expressions.linear import NotLinear, Reader, Row
from pyomo_nn.expressions.model_bounds import ModelBounds
from pyomo_nn.formulations.formulate import Analyses
from pyomo_nn.programs.tolerances import NEGLIGIBLE

_CANCELLATION = 1e3  # how much larger than a variable the terms of its definition may be


class DomainReader(ModelBounds):
    """Bounds, one-hot groups, defining equalities and the `domain=` rows of one block."""

    def __init__(
        self, instance: BlockData, reader: Reader, domain: Iterable[ConstraintData]
    ) -> None:
        super().__init__(instance, reader)
        self.analyses = Analyses()
        self._domain = _by_column(self._domain_rows(domain))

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
        """An equality that gives this one of a disjunction's `inputs` in other variables.

        `v == …` is taken at its word. Any other equality is just as valid, but may be meant for
        another variable: it then spreads wider than this one's bounds, or cancels digits.
        """
        candidates = []
        for row in self._equalities.get(column, ()):
            others = row.body.terms.keys() - {column}
            if not others or not others.isdisjoint(barred) or self._is_one_hot(row):
                continue
            bounds = np.array([self.bounds(j) for j in row.body.terms])
            if np.isinf(bounds).any():
                continue
            weights = abs(np.array(list(row.body.terms.values())) / row.body.terms[column])
            own = list(row.body.terms).index(column)
            widths, sizes = weights * np.ptp(bounds, axis=1), weights * abs(bounds).max(axis=1)
            spread = widths.sum() - widths[own]
            marked = row.alone == column
            unmarked = row.alone is None and others.isdisjoint(inputs)
            fits = spread <= widths[own] * (1 + NEGLIGIBLE)
            if marked or ((fits or unmarked) and sizes.max() <= _CANCELLATION * sizes[own]):
                candidates.append((not marked, spread, row))
        return min(candidates, key=lambda candidate: candidate[:2])[2] if candidates else None

    @cached_property
    def _equalities(self) -> dict[int, list[Row]]:
        rows = []
        for constraint in self.constraints:
            if constraint.equality:
                with contextlib.suppress(NotLinear, ValueError):  # a Param may get its value later
                    rows.append(self.reader.row(constraint))
        return _by_column(rows)

    @cached_property
    def _one_hot(self) -> dict[int, list[Row]]:
        rows = dict.fromkeys(row for rows in self._equalities.values() for row in rows)
        return _by_column(filter(self._is_one_hot, rows))

    def _is_one_hot(self, row: Row) -> bool:
        terms = row.body.terms
        return all(a == row.upper and self.declared(j)[0] >= 0 for j, a in terms.items())

    def _domain_rows(self, domain: Iterable[ConstraintData]) -> Iterable[Row]:
        active = set(map(id, self.constraints))
        for component in domain:
            if getattr(component, "ctype", None) is not Constraint:
                raise GDP_Error(f"domain= takes Constraints of the model, not '{component}'.")
            for constraint in component.values() if component.is_indexed() else [component]:
                if id(constraint) not in active:
                    raise GDP_Error(
                        f"The domain constraint '{constraint.name}' must always hold: it has to "
                        f"be active, on '{self.instance.name}', and outside every disjunct."
                    )
                try:
                    yield self.reader.row(constraint)
                except NotLinear:
                    raise GDP_Error(
                        f"The domain constraint '{constraint.name}' is not linear."
                    ) from None


def _by_column(rows: Iterable[Row]) -> dict[int, list[Row]]:
    index = defaultdict(list)
    for row in rows:
        for column in row.body.terms:
            index[column].append(row)
    return dict(index)
