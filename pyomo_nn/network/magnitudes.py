"""A network reads the magnitudes of inputs that carry units, and its own rows have none.

Pyomo evaluates a unit as 1, so dividing by one changes no coefficient that a solver sees.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.core.base.units_container import UnitsError, units
from pyomo.core.base.var import VarData
from pyomo.core.expr import replace_expressions
from pyomo.core.expr.numvalue import NumericValue

from pyomo_nn._pyomo import PyomoUnit


def magnitude(item: Any) -> Any:
    """A variable or an expression, divided by its units if it has any."""
    if not _mentions_units(item):  # asking Pyomo would need pint
        return item
    try:
        return item * (1 / units.get_units(item))
    except UnitsError:
        return item  # such as x + 1: the caller's own check is the one to say so


def read_magnitudes(rows: Iterable[Any], variables: Iterable[VarData]) -> None:
    """Put each variable's magnitude in its place, in these constraints and named Expressions."""
    replacements = {id(v): magnitude(v) for v in variables if _mentions_units(v)}
    for each in rows if replacements else ():
        each.set_value(
            replace_expressions(
                each.expr,
                replacements,
                descend_into_named_expressions=False,
                remove_named_expressions=False,
            )
        )


def _mentions_units(item: Any) -> bool:
    if not isinstance(item, NumericValue):
        return False
    if item.is_expression_type():
        return any(map(_mentions_units, item.args))
    return isinstance(item, PyomoUnit) or getattr(item, "get_units", lambda: None)() is not None
