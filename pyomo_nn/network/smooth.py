"""The rows of smooth neurons: f == w·x + b, and y == g(f).

They use exp and log, which every nonlinear solver has. Each takes a form whose exponents stay
small between the bounds of f. Where f reaches far to both sides, that form has |f| in it, though
its value and its derivatives are still those of g.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, exp, log

from pyomo_nn.formulations.curves import LOGITS, Curve
from pyomo_nn.network.layers import Smooth
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.site import Site

_STEEP = 20.0  # exp of more is beyond a global solver's tolerances


def write_smooth(layer: Smooth, site: Site) -> None:
    block, neurons, curve = site.block, list(site.y), layer.curve.as_written
    lower, upper = (ends.tolist() for ends in site.x_bounds)
    block.f = Var(neurons, bounds={i: (lower[i], upper[i]) for i in neurons})
    block.f_definition, block.activation = Constraint(neurons), Constraint(neurons)
    # What each row says, for `solve`, which believes it for as long as the row has this relation.
    block._curves = []
    for i, argument in expressions(site.x, np.array(neurons), site.variables).items():
        f, y = block.f[i], site.y[i]
        block.f_definition[i] = f == argument
        block.activation[i] = y == site.units.measure(i, formula(curve, f, lower[i], upper[i]))
        row, (offset, scale) = block.activation[i], (float(part[i]) for part in site.units)
        block._curves.append((row, row.expr, curve, f, y, offset, scale))


def formula(curve: Curve, t: Any, low: float, high: float) -> Any:
    """g(t) as a Pyomo expression, for low ≤ t ≤ high."""
    if curve.name == "sigmoid":
        return _sigmoid(t, low, high)
    if curve.name == "tanh":
        return 2 * _sigmoid(2 * t, 2 * low, 2 * high) - 1
    if curve.name == "softplus":
        return _softplus(t, low, high)
    if curve.name == "exp":
        return exp(t)
    if curve.name == "elu":
        return _elu(t, low, high, curve.alpha)
    logit = LOGITS[curve.name]
    return t * _sigmoid(logit(t), logit(low), logit(high))


def _sigmoid(t: Any, low: float, high: float) -> Any:
    if low >= -_STEEP:
        return 1 / (1 + exp(-t))
    if high <= _STEEP:
        return 1 - 1 / (1 + exp(t))
    return exp((t - abs(t)) / 2) / (1 + exp(-abs(t)))


def _softplus(t: Any, low: float, high: float) -> Any:
    if high <= _STEEP:
        return log(1 + exp(t))
    if low >= -_STEEP:
        return t + log(1 + exp(-t))
    return (t + abs(t)) / 2 + log(1 + exp(-abs(t)))


def _elu(t: Any, low: float, high: float, alpha: float) -> Any:
    if low >= 0:
        return t
    if high <= 0:
        return alpha * (exp(t) - 1)
    return (t + abs(t)) / 2 + alpha * (exp((t - abs(t)) / 2) - 1)
