"""The rows of smooth neurons: f == w·x + b, and y == g(f).

The form of g suits the bounds of f, so that it cannot overflow between them. Where it can, it has
only exp and log, which every nonlinear solver takes. Some take no tanh, and Pyomo's SCIP no abs.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, exp, log, sqrt, tanh

from pyomo_nn.enclosures.curves import LOGITS, Curve
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Activation, Affine, Smooth
from pyomo_nn.network.neurons import expressions
from pyomo_nn.network.pieces import Interval
from pyomo_nn.network.site import Site

_ROOM = 2.0**-17  # of a value: a solver's tolerance on less would be close to rounding
_STEEP = 20.0  # exp of more is beyond a global solver's tolerances
_HUGE = 200.0  # and of more than this, its derivatives come near overflow


def write_smooth(layer: Smooth, site: Site) -> None:
    block, neurons, curve = site.block, list(site.y), layer.curve.as_written
    lower, upper = (ends.tolist() for ends in site.x_bounds)
    block.f = Var(neurons, bounds={i: (lower[i], upper[i]) for i in neurons})
    block.f_definition, block.activation = Constraint(neurons), Constraint(neurons)
    for i, argument in expressions(site.x, np.array(neurons), site.variables).items():
        f, y = block.f[i], site.y[i]
        block.f_definition[i] = f == argument
        block.activation[i] = y == site.units.measure(i, formula(curve, f, lower[i], upper[i]))


def with_room_for_rounding(net: Network, bounds: Bounds) -> Bounds:
    """Wider bounds for saturated neurons, and for what they feed.

    Those vary only in their last digits. In units to match, no solver could meet their rows.
    """
    is_smooth = any(isinstance(layer, Smooth) for _, layer, _ in net._steps())
    if not is_smooth or not np.isfinite(bounds[INPUT]).all():  # Then units stay as they are.
        return bounds
    room, wider = {INPUT: np.zeros(net.input_size)}, dict(bounds)
    for name, layer, sources in net._steps():
        x, own = np.concatenate([room[source] for source in sources]), bounds[name]
        if isinstance(layer, Affine):
            room[name] = abs(layer.weight) @ x
        elif isinstance(layer, Smooth):
            room[name] = layer.curve.steepest(*bounds[sources[0]]) * x + _ROOM * own.reach
        else:
            room[name] = np.full(layer.size, x.max(initial=0) * isinstance(layer, Activation))
        room[name] *= own.varies & (own.upper - own.lower < room[name])
        if room[name].any():  # Keep each side's sign, which a log or a ReLU may rest on.
            lower = np.maximum(
                own.lower - room[name], np.where(own.lower < 0, -np.inf, own.lower / 2)
            )
            upper = np.minimum(
                own.upper + room[name], np.where(own.upper > 0, np.inf, own.upper / 2)
            )
            wider[name] = Interval(*np.where(room[name] > 0, [lower, upper], own))
    return wider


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
