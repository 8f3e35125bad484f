"""Load: put a solution into the model."""

from __future__ import annotations

from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.core.staleflag import StaleFlagManager

from pyomo_nn._arrays import Floats
from pyomo_nn.transformations.reading.model import Compiled


def load(compiled: Compiled, point: Floats) -> None:
    """Give each variable that is not fixed its value, Boolean ones included.

    As after any Pyomo solver, every other variable is then marked stale.
    """
    StaleFlagManager.mark_all_as_stale()
    # The binaries for special ordered sets come last, and stand for no variable.
    for variable, value in zip(compiled.variables, point.tolist(), strict=False):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
    for boolean, truth in truths(compiled, ComponentMap()):
        boolean.set_value(truth)
    StaleFlagManager.mark_all_as_stale(delayed=True)


def truths(compiled: Compiled, values: ComponentMap) -> list[tuple[Any, bool]]:
    """The free Boolean variables, by these values of their binaries or else the present ones."""
    found = []
    for boolean in compiled.booleans:
        binary = boolean.get_associated_binary()
        if binary is not None and not boolean.fixed:
            value = values.get(binary, binary.value)
            found += [] if value is None else [(boolean, value > 0.5)]
    return found
