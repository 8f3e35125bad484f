"""Pyomo's special ordered sets, and the weights of its Piecewise."""

from __future__ import annotations

from pyomo.core.base.component import ComponentData
from pyomo.core.base.piecewise import PiecewiseData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import value

from pyomo_nn._pyomo import TransformedDisjunct

_WEIGHTS = {"SOS2_y", "CC_lambda", "DCC_lambda", "LOG_lambda", "DLOG_lambda", "INC_delta"}


def members_in_order(sos: SOSConstraintData) -> list[VarData]:
    """By weight. Equal weights keep the order in which they were given."""
    return [variable for variable, _ in sorted(sos.get_items(), key=lambda item: value(item[1]))]


def is_written(component: ComponentData) -> bool:
    """Whether a transformation wrote it, on a disjunct's `transformation_block`."""
    return isinstance(component.parent_block().parent_component(), TransformedDisjunct)


def is_piecewise_weight(variable: VarData) -> bool:
    """It has no declared bounds, but is within 0 and 1 wherever it means anything."""
    component = variable.parent_component()
    if component is None or component.local_name not in _WEIGHTS:
        return False
    return isinstance(component.parent_block(), PiecewiseData)
