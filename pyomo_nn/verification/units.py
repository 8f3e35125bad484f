"""Restates a network at unit size, since the tolerances of LPs and MIPs are absolute.

Each neuron's value becomes offset + scale · v, with v of about size one. The outputs are slacks,
whose signs must stay, so they are only scaled. Scales are powers of two, which round nothing.
Shifts do round, so the slacks are raised by the most that this can cost: what is refuted at unit
size is refuted in the user's units too.

`network.units` chooses units only for a block's variables, where a solver's tolerance hides such
rounding. Here an activation and what it reads need the same units, so that it keeps its form.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.bounds import Bounds
from pyomo_nn.network.graph import INPUT, Network, add_layer, new_graph
from pyomo_nn.network.layers import Activation, Affine, Clip, Maximum, Rectifier
from pyomo_nn.network.pieces import Interval
from pyomo_nn.network.units import Units
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.scaling import power_of_two

# Values are shifted only if they lie this many of their own ranges from zero.
FAR = 16
# Where terms cancel, what is left may be only rounding, and must not be blown up to size one.
MAX_GAIN = 1e4


@dataclass(frozen=True)
class Restated:
    """A network at unit size, its bounds, and the units of its inputs."""

    net: Network
    bounds: Bounds
    inputs: Units

    def original(self, point: Floats) -> Floats:
        return self.inputs.offset + self.inputs.scale * point


def restate(net: Network, bounds: Bounds) -> Restated:
    """`net` maps the inputs to the slacks, by a last layer that is affine."""
    units, graph = _choose_units(net, bounds), new_graph(net.input_size)
    # How far each neuron may be from its true value, in its new units.
    errors: dict[str, Floats] = {INPUT: np.zeros(net.input_size)}
    for name, layer, sources in net._relu_steps("verify"):
        error = np.hstack([errors[source] for source in sources])
        if isinstance(layer, Affine):
            reads = Units(*np.hstack([units[source] for source in sources]))
            x = Interval(*np.hstack([bounds[source] for source in sources]))
            layer, errors[name] = _affine(layer, x, reads, units[name], error)
            if name == net._output:
                layer = Affine(layer.weight, layer.bias + errors[name])
                errors[name] = 2 * errors[name]
        else:
            layer, errors[name] = _activation(layer, units[name], error)
        add_layer(graph, name, layer, *sources)
    restated = {}
    for name, own in units.items():
        lower, upper = own.interval(bounds[name])
        restated[name] = Interval(lower - errors[name], upper + errors[name])
    return Restated(Network(graph), restated, units[INPUT])


def _affine(
    layer: Affine, x: Interval, reads: Units, own: Units, error: Floats
) -> tuple[Affine, Floats]:
    # A source that always equals its offset is now zero, whatever its scale.
    columns = np.where(x.varies | (x.lower != reads.offset), reads.scale, 0)
    weight = layer.weight.copy()
    weight.data *= columns[weight.indices] / np.repeat(own.scale, np.diff(weight.indptr))
    weight.eliminate_zeros()
    bias = layer.forward(reads.offset) - own.offset
    # A strict inequality has the least of all floats for a bias, which must not underflow.
    bias = np.sign(bias) * np.maximum(abs(bias) / own.scale, np.nextafter(0, 1))
    moved = abs(layer.weight) @ abs(reads.offset) + abs(own.offset)
    # Enough for the rounding of this bias, and for that of the user's forward pass.
    rounding = (np.diff(layer.weight.indptr) + 2) * EPSILON * (moved + abs(layer.bias))
    return Affine(weight, bias), abs(weight) @ error + (moved > 0) * rounding / own.scale


def _activation(layer: Activation, own: Units, error: Floats) -> tuple[Activation, Floats]:
    if isinstance(layer, Maximum):
        return layer, error[layer.windows].max(axis=1)
    if isinstance(layer, Rectifier):
        return layer, error * np.maximum(abs(layer.slope), 1)
    return Clip(*own.interval(Interval(layer.floor, layer.ceiling))), error


def _choose_units(net: Network, bounds: Bounds) -> dict[str, Units]:
    names = net._order
    sizes = [net._layer(name).size for name in names]
    neurons = dict(zip(names, np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True))
    group = _groups(net, neurons)

    def largest(values: Floats) -> Floats:
        """For each neuron, the largest value in its group."""
        result = np.full(group.max() + 1, -np.inf)
        np.maximum.at(result, group, values)
        return result[group]

    lower, upper = np.hstack([bounds[name] for name in names])
    width, terms, rectified = upper - lower, upper - lower, np.zeros(len(group))
    for name, layer, sources in net._relu_steps("verify"):
        rectified[neurons[name]] = isinstance(layer, Rectifier)
        if isinstance(layer, Affine):
            read = np.hstack([neurons[source] for source in sources])
            terms[neurons[name]] = abs(layer.weight) @ width[read]

    # A shift stops short of the values, so a rectifier that was always on stays so.
    low, high = -largest(-lower), largest(upper)
    span = high - low
    below = (high < -FAR * span) & (largest(rectified) == 0)
    shift = np.select([low > FAR * span, below], [low - span, high + span], 0.0)
    # An activation may pass only a sliver of what it reads. Neither should be far from size one.
    widest = largest(width)
    narrowest = -largest(-np.where(width > 0, width, widest))
    size = np.sqrt(narrowest) * np.sqrt(widest)

    slacks = neurons[net._output]
    shift[slacks], size[slacks] = 0, bounds[net._output].reach
    scale = power_of_two(np.maximum(size, largest(terms) / MAX_GAIN)) / 2
    return {name: Units(shift[own], scale[own]) for name, own in neurons.items()}


def _groups(net: Network, neurons: Mapping[str, Indices]) -> Indices:
    """A label for each neuron, the same for those that activations link."""
    links = [np.zeros((2, 0), dtype=int)]
    for name, layer, sources in net._relu_steps("verify"):
        if not isinstance(layer, Affine):
            read = neurons[sources[0]]
            windows = read[layer.windows] if isinstance(layer, Maximum) else read[:, None]
            links.append(np.array([np.repeat(neurons[name], windows.shape[1]), windows.ravel()]))
    ends, count = np.hstack(links).astype(np.int32), sum(map(len, neurons.values()))
    graph = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
    return connected_components(graph, directed=False)[1]
