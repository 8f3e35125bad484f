"""Pyomo's own code computes with a bound of 1e20, so such bounds are hidden while it runs."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.relational_expr import RangedExpression

from pyomo_nn._pyomo import bounds_and_domain, set_bounds
from pyomo_nn.expressions.linear import bounds_of, interval


@contextmanager
def without_huge_bounds(variables: Iterable[VarData]) -> Iterator[None]:
    before = [(variable, *bounds_and_domain(variable)[:2]) for variable in variables]
    try:
        for variable, lb, ub in before:
            lower, upper = bounds_of(variable)
            set_bounds(
                variable, None if math.isinf(lower) else lb, None if math.isinf(upper) else ub
            )
        yield
    finally:
        for variable, lb, ub in before:
            set_bounds(variable, lb, ub)


@contextmanager
def without_huge_sides(constraints: Iterable[ConstraintData]) -> Iterator[None]:
    before = [(constraint, constraint.expr) for constraint in constraints]
    try:
        for constraint, _ in before:
            sides = constraint.lb, constraint.ub
            lower, upper = (None if math.isinf(side) else side for side in interval(*sides))
            if (lower, upper) != sides:
                constraint.set_value(RangedExpression((lower, constraint.body, upper), False))
        yield
    finally:
        for constraint, relation in before:
            constraint.set_value(relation)
