"""The rows of smooth neurons: f == w·x + b, and y == g(f).

The form of g suits the bounds of f, so that it cannot overflow between them. Where it can, it has
only exp and log, which every nonlinear solver takes. Some take no tanh, and Pyomo's SCIP no abs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, exp, log, sqrt, tanh
from pyomo.core.base.var import VarData

from pyomo_nn.enclosures.curves import LOGITS, Curve
from pyomo_nn.network.layers import Smooth
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.site import Site
from pyomo_nn.programs.scaling import DIGITS

_STEEP = 20.0  # exp of more is beyond a global solver's tolerances
_HUGE = 200.0  # and of more than this, its derivatives come near overflow


def write_smooth(layer: Smooth, site: Site) -> None:
    block, neurons, curve = site.block, list(site.y), layer.curve.as_written
    lower, upper = (ends.tolist() for ends in site.x_bounds)
    block.f = Var(neurons, bounds={i: (lower[i], upper[i]) for i in neurons})
    block.f_definition, block.activation = Constraint(neurons), Constraint(neurons)
    # What each row says, for `solve`, which believes it for as long as the row has this relation.
    block._curves = []
    for i, argument in expressions(site.x, np.array(neurons), site.variables).items():
        f, y = block.f[i], site.y[i]
        _leave_room_for_rounding(y, float(site.units.offset[i] / site.units.scale[i]))
        block.f_definition[i] = f == argument
        block.activation[i] = y == site.units.measure(i, formula(curve, f, lower[i], upper[i]))
        row, (offset, scale) = block.activation[i], (float(part[i]) for part in site.units)
        block._curves.append((row, row.expr, curve, f, y, offset, scale))


def _leave_room_for_rounding(y: VarData, offset: float) -> None:
    """A saturated neuron varies in its last digits, and a solver would scale those up."""
    if y.ub - y.lb < (room := DIGITS * abs(offset)):
        y.bounds = y.lb - room, y.ub + room


def formula(curve: Curve, t: Any, low: float, high: float) -> Any:
    """g(t) as a Pyomo expression, for low ≤ t ≤ high."""
    if curve.name == "sigmoid":
        return _sigmoid(t, low, high)
    if curve.name == "tanh":
        is_wide = 2 * min(-low, high) > _HUGE
        return tanh(t) if is_wide else 2 * _sigmoid(2 * t, 2 * low, 2 * high) - 1
    if curve.name == "softplus":
        return _softplus(t, low, high)
    if curve.name == "exp":
        return exp(t)
    if curve.name == "elu":
        return _elu(t, low, high, curve.alpha)
    logit = LOGITS[curve.name]
    return t * _sigmoid(logit(t), logit(low), logit(high))


def _sigmoid(t: Any, low: float, high: float) -> Any:
    if -low <= min(max(_STEEP, high), _HUGE):
        return 1 / (1 + exp(-t))
    if high <= _HUGE:
        return 1 - 1 / (1 + exp(t))
    return (1 + tanh(t / 2)) / 2


def _softplus(t: Any, low: float, high: float) -> Any:
    if high <= min(max(_STEEP, -low), _HUGE):
        return log(1 + exp(t))
    if low >= -_HUGE:
        return t + log(1 + exp(-t))
    return (t + abs(t)) / 2 + log(1 + exp(-abs(t)))


def _elu(t: Any, low: float, high: float, alpha: float) -> Any:
    if low >= 0:
        return t
    if high <= 0:
        return alpha * (exp(t) - 1)
    # With √(t² + ε²) for |t|, the row is off by no more than |1 − α|·ε/2 + ε²/4.
    size = sqrt(t**2 + (1e-12 if alpha == 1 else 1e-18))
    negative = (t - size) / 2
    if high > _STEEP / 2:  # Show interval arithmetic that it is negative, lest a big M explode.
        negative = -sqrt(negative**2 + 1e-24)
    return (t + size) / 2 + alpha * (exp(negative) - 1)
