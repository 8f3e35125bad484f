"""The bounds of a model's variables: those that are declared, or else those that it implies."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_nn._arrays import Floats
from pyomo_nn._blocks import unconditional_in
from pyomo_nn.expressions.implied_bounds import ImpliedBounds
from pyomo_nn.expressions.linear import Reader, bounds_of


class ModelBounds:
    """Only constraints outside every disjunct count by themselves, as the others need not hold."""

    def __init__(self, instance: BlockData, reader: Reader) -> None:
        self.instance, self.reader = instance, reader
        self._box = self._room = np.zeros((0, 2))

    @cached_property
    def constraints(self) -> list[ConstraintData]:
        return unconditional_in(self.instance, Constraint)

    @cached_property
    def implied(self) -> ImpliedBounds:
        return ImpliedBounds(self.instance, self.constraints, self.reader, self.declared)

    def declared(self, columns: int | list[int] | slice) -> Floats:
        """The variables' own lower and upper bounds, a line for each."""
        if new := self.reader.variables[len(self._box) :]:
            known, total = len(self._box), len(self.reader.variables)
            if total > len(self._room):  # Guards arrive one at a time.
                self._room = np.concatenate([self._box, np.zeros((total, 2))])
            self._room[known:total] = list(map(declared_range, new))
            self._box = self._room[:total]
        return self._box[columns] if isinstance(columns, slice) else self._box.take(columns, axis=0)

    def bounds(self, column: int) -> tuple[float, float]:
        """Its bounds, with those that the model implies in place of the missing ones."""
        lower, upper = self.declared(column).tolist()
        if upper - lower < math.inf:
            return lower, upper
        low, high = self.implied.bounds(column)
        return max(lower, low), min(upper, high)


def declared_range(variable: VarData) -> tuple[float, float]:
    """Fixing does not narrow a variable's bounds, but its value stands in for missing ones."""
    lower, upper = bounds_of(variable)
    if variable.fixed and (value := variable.value) is not None:
        bounded = upper - lower < math.inf
        lower, upper = (min(lower, value), max(upper, value)) if bounded else (value, value)
    return float(lower), float(upper)
