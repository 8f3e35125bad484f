"""Load: put a solution into the model."""

from __future__ import annotations

from pyomo_nn._arrays import Floats
from pyomo_nn.transformations.reading.model import Compiled


def load(compiled: Compiled, point: Floats) -> None:
    """Give each variable that is not fixed its value, Boolean ones included."""
    for variable, value in zip(compiled.variables, point.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
    for boolean in compiled.booleans:
        binary = boolean.get_associated_binary()
        if binary is not None and binary.value is not None and not boolean.fixed:
            boolean.set_value(binary.value > 0.5)
