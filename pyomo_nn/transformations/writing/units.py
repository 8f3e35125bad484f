"""Give new rows Pyomo's units, so that `assert_units_consistent` passes if it did before."""

from __future__ import annotations

from typing import Any

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.expr.numeric_expr import (
    LinearExpression,
    MonomialTermExpression,
    SumExpression,
)
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_nn._pyomo import units_are_in_use


def units_of(expression: NumericValue) -> Any:
    """Its units; 1 if it has none, or none that are consistent."""
    if not units_are_in_use():
        return 1
    if getattr(expression, "is_variable_type", bool)():
        found = expression.get_units()
    else:
        try:
            found = units.get_units(expression)
        except UnitsError:
            return 1
    return 1 if found is None or found == units.dimensionless else found


def with_units(expression: Any, wanted: Any) -> Any:
    """The same numbers, labelled as `wanted`."""
    own = units_of(expression)
    if own is wanted or (type(own) is type(wanted) and own == wanted):
        return expression
    return expression * (wanted / own)


def in_units(relation: RelationalExpression, like: ConstraintData | None) -> RelationalExpression:
    """A linear row with every term in the units of `like`, or else of its first that has any."""
    if not units_are_in_use():
        return relation
    terms = [term for side in relation.args for term in _terms(side)]
    found = [units_of(_variable_part(term)) for term in terms if not isinstance(term, int | float)]
    found = [each for each in found if not isinstance(each, int)]
    if not found:
        return relation
    wanted = found[0] if like is None else units_of(like.body)
    sides = [sum(with_units(term, wanted) for term in _terms(side)) for side in relation.args]
    return relation.create_node_with_local_data(tuple(sides))


def _terms(side: Any) -> list[Any]:
    if isinstance(side, LinearExpression):
        return list(side.args)
    if isinstance(side, SumExpression):  # our own terms, then sums of the user's
        return [*side.arg(0).args, *side.args[1:]]
    return [side]


def _variable_part(term: NumericValue) -> NumericValue:
    plain = isinstance(term, MonomialTermExpression) and isinstance(term.arg(0), int | float)
    return term.arg(1) if plain else term
