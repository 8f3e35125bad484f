"""Units in which a solver can work with each input and neuron: value = offset + scale · variable.

A solver's tolerances are absolute, and HiGHS drops a coefficient below 1e-9. So a pressure in
pascals, with weights of 1e-8, needs other units. Values of moderate size keep their own.

A value's *gain* is about how far the outputs move, in their new units, when it moves by 1. Width
alone would mislead: a range may be wide for a weak bound, or narrow for a neuron that is all but
dead, and neither is a matter of units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression, inequality
from scipy import sparse

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.expressions.linear import bounds_of
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Activation, Affine, Maximum, Nonlinear
from pyomo_nn.network.pieces import Interval
from pyomo_nn.programs.program import THIN
from pyomo_nn.programs.tolerances import NEGLIGIBLE

# Widths and sizes between these are moderate.
SMALL, LARGE = 2.0**-7, 2.0**15
# What a large output shrinks to.
WIDE = 2.0**10
# Rounding in a row of larger numbers than this comes near a solver's tolerance.
HUGE = 2.0**24
LEAST_COEFFICIENT = 2.0**-20  # on a variable in its own units
LEAST_WIDTH = 1e-12  # A range around zero that is narrower than this is taken for padding.
TIE_SLACK = THIN / 10  # relative to its constant: well within what a solve takes for an equality


class Units(NamedTuple):
    """value = offset + scale · variable, for each neuron of a layer."""

    offset: Floats
    scale: Floats

    @property
    def changed(self) -> Mask:
        return (self.offset != 0) | (self.scale != 1)

    def measure(self, i: int, value: NumericValue | float) -> NumericValue | float:
        """A value of neuron i, in its units."""
        offset, scale = float(self.offset[i]), float(self.scale[i])
        shifted = value - offset if offset else value
        return shifted if scale == 1 else shifted / scale

    def tie(self, i: int, scaled: VarData, variable: VarData) -> RelationalExpression:
        """The row that makes `scaled` the `variable` of neuron i, in its units.

        It is a range as thin as rounding, and not an equality. Through an equality, a solver's
        presolve and the transformations would substitute `scaled` out, and so undo the scaling.
        """
        scale = float(self.scale[i])
        weight = max(1.0, scale * LEAST_COEFFICIENT)
        slack = weight * TIE_SLACK * (1 + abs(float(self.offset[i])) / scale)
        return inequality(-slack, weight * (scaled - self.measure(i, variable)), slack)

    def in_two_steps(self) -> tuple[Units, Units]:
        """A step halfway to these units where the scale is large, and the step that remains.

        Presolve divides a row by its largest coefficient, and the others must survive that.
        """
        large = self.scale > LARGE
        scale = np.where(large, _power_of_two(np.sqrt(self.scale)), 1)
        return Units(self.offset * large, scale), Units(self.offset * ~large, self.scale / scale)

    def of(self, values: Floats | None) -> Floats | None:
        """Each neuron's value, if they have any, in its units."""
        return None if values is None else (values - self.offset) / self.scale

    def interval(self, bounds: Interval) -> Interval:
        """Each neuron's bounds, in its units."""
        return Interval(*((side - self.offset) / self.scale for side in bounds))

    def restore(self, variables: Affine, rows: Mask) -> Affine:
        """The values, from a map that gives these of its rows in these units."""
        if not self.changed.any():
            return variables
        weight, scale = variables.weight, np.where(rows, self.scale, 1)
        data = weight.data * np.repeat(scale, np.diff(weight.indptr))
        scaled = sparse.csr_array((data, weight.indices.copy(), weight.indptr), weight.shape)
        return Affine(scaled, variables.bias + rows * self.offset)


def definition(variable: VarData, value: NumericValue | float) -> RelationalExpression:
    """variable == value, times a factor at which a solver's tolerance suits the variable."""
    lower, upper = np.array(bounds_of(variable))
    reach = max(-lower, upper)
    if HUGE < reach < np.inf:
        factor = np.maximum(_power_of_two(HUGE / reach), LEAST_COEFFICIENT)
    elif 0 < upper - lower < SMALL:
        factor = 1 / _power_of_two(_width(Interval(lower, upper)))
    else:
        return variable == value
    return float(factor) * variable == float(factor) * value


def choose_units(net: Network, bounds: Bounds) -> dict[str, Units]:
    """The units of each node, from the outputs back to the inputs."""
    if not np.isfinite(bounds[INPUT]).all():  # Nothing tells how large the values are.
        return {name: Units(np.zeros(len(b)), np.ones(len(b))) for name, (b, _) in bounds.items()}
    output = net._output
    units = {output: _shifted(bounds[output], _output_scale(net, bounds))}
    gains = {name: np.zeros(len(interval.lower)) for name, interval in bounds.items()}
    gains[output] = 1 / units[output].scale
    for name, layer, sources in reversed(list(net._steps())):
        if name != output:
            units[name] = _shifted(bounds[name], _scale(bounds[name], gains[name]))
        spans = net._spans(sources)
        own = gains[name] * bounds[name].varies
        if isinstance(layer, Nonlinear):
            read = layer.gains(*bounds[sources[0]], own)
        else:
            read = _gains_before(layer, own, spans[-1][1].stop)
        for source, span in spans:
            gains[source] = np.hypot(gains[source], read[span])
    units[INPUT] = _shifted(bounds[INPUT], _scale(bounds[INPUT], gains[INPUT]))
    return units


def _power_of_two(size: Floats) -> Floats:
    """The nearest one: it scales a number without rounding it."""
    return 2 ** np.round(np.log2(size))


def _width(bounds: Interval) -> Floats:
    """At least what rounding can amount to, which must not be magnified."""
    return np.maximum(bounds.upper - bounds.lower, NEGLIGIBLE * bounds.reach + LEAST_WIDTH)


def _output_scale(net: Network, bounds: Bounds) -> Floats:
    width = _width(bounds[net._output])
    if ((width >= SMALL) & (width <= LARGE)).all():
        return np.ones(len(width))
    constants = _constants(net, bounds[INPUT])
    # Constants far below the width suggest a weak bound, and must stay above the tolerance.
    shrunk = np.clip(np.where(constants > 0, constants, np.inf), width / HUGE, width / WIDE)
    scale = np.select([width < SMALL, width > LARGE], [width, np.maximum(shrunk, 1)], 1)
    return np.where(bounds[net._output].varies, scale, 1)


def _constants(net: Network, box: Interval) -> Floats:
    """The outputs' size at the input nearest to zero, if no terms cancelled."""
    sizes = {INPUT: abs(np.clip(0, *box))}
    for name, layer, sources in net._steps():
        x = np.concatenate([sizes[source] for source in sources])
        if isinstance(layer, Affine):
            sizes[name] = abs(layer.weight) @ x + abs(layer.bias)
        else:
            sizes[name] = abs(layer.forward(x[None])[0])
    return sizes[net._output]


def _scale(bounds: Interval, gain: Floats) -> Floats:
    """Towards a gain of 1, but not past a width of 1."""
    width, step = bounds.upper - bounds.lower, 1 / np.where(gain > 0, gain, 1)
    small = (width < SMALL) & (step < 1 / WIDE)
    large = ((width > LARGE) & (step > 1 / SMALL)) | ((width > WIDE) & (step > LARGE))
    return np.where(small, np.maximum(width, step), np.where(large, np.minimum(width, step), 1))


def _shifted(bounds: Interval, scale: Floats) -> Units:
    """Add an offset to a range that is scaled anyway, or that lies far from zero."""
    nearest = np.minimum(np.maximum(0, bounds.lower), bounds.upper)
    far = abs(nearest) > np.maximum(LARGE, (bounds.upper - bounds.lower) / SMALL)
    matters = abs(nearest) > NEGLIGIBLE * (bounds.upper - bounds.lower)
    return Units(np.where(far | ((scale != 1) & matters), nearest, 0), _power_of_two(scale))


def _gains_before(layer: Affine | Activation, gains: Floats, size: int) -> Floats:
    """The gains of what a layer reads. Paths add as if their signs were random."""
    if isinstance(layer, Affine):
        paths = gains[layer.rows_of_weights()] * layer.weight.data
        return np.sqrt(np.bincount(layer.weight.indices, paths**2, size))
    if not isinstance(layer, Maximum):
        return gains
    result = np.zeros(size)
    np.maximum.at(result, layer.windows, gains[:, None])
    return result
