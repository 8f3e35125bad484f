"""The one conversion of a network's graph to its numeric form, of plain ReLUs and smooth neurons.

    rectifier(x) = slope · x + (1 − slope) · relu(x)
    clip(x)      = floor + relu(x − floor) − relu(x − ceiling)
    max(a, b)    = a + relu(b − a)
    u · v        = ((u + v) / 2)² − ((u − v) / 2)²,  for factors that are moved to [−1, 1]

The result is dense, so ask `fits_densely` first if the network may be large.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.enclosures.relu_network import Builder, ReluNetwork
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import (
    Activation,
    Affine,
    Clip,
    Maximum,
    Nonlinear,
    Power,
    Product,
    Rectifier,
    Smooth,
    Step,
)
from pyomo_nn.network.maps import best_form
from pyomo_nn.network.pieces import Interval, contenders, segments, stable_part, unstable
from pyomo_nn.programs.lp import EPSILON

MAX_ENTRIES = 40_000_000  # of all nodes' values as dense rows: 320 MB


def as_relus(
    net: Network, bounds: Mapping[str, Interval] | None = None, nodes: Sequence[str] | None = None
) -> ReluNetwork:
    """The same function, up to `conversion_error`. Its outputs are the `nodes`, end to end.

    Given each node's `bounds`, it holds only within them, and has no neuron that they make stable.
    Those are the very neurons for which a `NetworkBlock` writes no disjunction.

    >>> relus = as_relus(Network.from_layers([([[1, 1]], [0], "hard_tanh")]))
    >>> relus.size, relus(np.array([[2.0, 3.0]]))
    (2, array([[1.]]))
    """
    build = Builder(net.input_size, count_relus(net, bounds))
    values: dict[str, Floats] = {INPUT: build.inputs}
    for name, layer, sources in _checked_steps(net, bounds):
        x = np.vstack([values[source] for source in sources])
        if isinstance(layer, Affine):
            y = _through(layer, x)
        elif isinstance(layer, Product) and bounds:
            y = _multiply(build, layer, x, bounds[sources[0]])
        elif isinstance(layer, Power) and bounds:
            least = bounds[sources[0]].lower[:, None]  # The curve holds from 1 on.
            y = layer.forward(least) * build.neurons(Curve("power", layer.exponent), x / least)
        elif not isinstance(layer, Activation | Smooth):
            y = np.zeros((layer.size, x.shape[1]))  # It is constant.
        else:
            x_bounds = bounds[sources[0]] if bounds else None
            y = _activate(build, layer, x, _in_play(layer, x_bounds), x_bounds)
        if bounds and (constant := ~bounds[name].varies).any():
            y[constant] = np.outer(bounds[name].lower[constant], build.one)
        values[name] = y
    return build.network(np.vstack([values[name] for name in nodes or [net._output]]))


def count_relus(net: Network, bounds: Mapping[str, Interval] | None = None) -> int:
    """The most neurons that `as_relus` makes."""
    count = 0
    for _, layer, sources in _checked_steps(net, bounds):
        if isinstance(layer, Product) and bounds:
            varies = bounds[sources[0]].varies
            count += int(
                (1 + (layer.left != layer.right)) @ (varies[layer.left] & varies[layer.right])
            )
        elif isinstance(layer, Power):
            count += layer.size
        elif isinstance(layer, Activation | Smooth):
            count += int(_in_play(layer, bounds[sources[0]] if bounds else None).sum())
            count -= layer.size * isinstance(layer, Maximum)
    return count


def fits_densely(net: Network, bounds: Mapping[str, Interval] | None = None) -> bool:
    width = net.input_size + count_relus(net, bounds)
    return width * max(width, sum(net._layer(name).size for name in net._order)) <= MAX_ENTRIES


def has_numeric_form(net: Network, bounds: Mapping[str, Interval] | None) -> bool:
    """Products and powers need finite bounds. Trees and the like have to be constant."""
    for name, layer, sources in net._steps():
        if not isinstance(layer, Nonlinear) or isinstance(layer, Smooth):
            continue
        if bounds is None:
            return False
        if isinstance(layer, Product | Power):
            if not np.isfinite(bounds[sources[0]]).all():
                return False
        elif bounds[name].varies.any():
            return False
    return True


def _checked_steps(
    net: Network, bounds: Mapping[str, Interval] | None
) -> Sequence[tuple[str, Step, tuple[str, ...]]]:
    return list(net._steps()) if has_numeric_form(net, bounds) else neuron_steps(net)


def neuron_steps(net: Network) -> list[tuple[str, Affine | Activation | Smooth, tuple[str, ...]]]:
    """`net._steps`, for a network without trees."""
    steps = []
    for name, layer, sources in net._steps():
        if not isinstance(layer, Affine | Activation | Smooth):
            raise ValueError(f"layer {name} has {layer.description}, not neurons")
        steps.append((name, layer, sources))
    return steps


def _through(layer: Affine, x: Floats) -> Floats:
    y, used = np.zeros((layer.size, x.shape[1])), np.flatnonzero(x.any(axis=0))
    y[:, used] = best_form(layer.weight) @ x[:, used]
    y[:, 0] += layer.bias
    return y


def _in_play(layer: Activation | Smooth, x: Interval | None) -> Mask:
    """For each neuron: the entries that may be largest, the kinks that x may cross, or itself."""
    if isinstance(layer, Smooth):
        return np.ones(layer.size, dtype=bool) if x is None else x.varies
    if isinstance(layer, Maximum):
        every = np.ones(layer.windows.max() + 1)
        return contenders(layer, Interval(-every, every) if x is None else x)
    if x is None:
        return np.ones(layer.kinks.shape, dtype=bool)
    passed = segments(layer, x).reachable.cumsum(axis=0)
    return (passed[:-1] > 0) & (passed[:-1] < passed[-1])


def _activate(
    build: Builder, layer: Activation | Smooth, x: Floats, in_play: Mask, bounds: Interval | None
) -> Floats:
    if isinstance(layer, Maximum):
        rivals = zip(layer.windows, in_play, strict=True)
        return np.array([build.maximum(x[window[live]]) for window, live in rivals])
    if isinstance(layer, Smooth):
        y = np.zeros_like(x)
        y[in_play] = build.neurons(layer.curve, x[in_play])
        return y
    # The first piece within reach, and then a ReLU for each change of slope.
    first, neurons = in_play.argmax(axis=0), np.arange(layer.size)
    y = layer.slopes[first, neurons, None] * x
    y[:, 0] += layer.intercepts[first, neurons]
    for kink, change, crossed in zip(
        layer.kinks, np.diff(layer.slopes, axis=0), in_play, strict=True
    ):
        arguments = x[crossed]
        arguments[:, 0] -= kink[crossed]
        y[crossed] += change[crossed, None] * build.relu(arguments)
    if bounds is not None and (stable := ~unstable(layer, bounds)).any():
        y[stable] = _through(stable_part(layer, bounds), x)[stable]
    return y


def _multiply(build: Builder, layer: Product, x: Floats, bounds: Interval) -> Floats:
    """Each factor is centre + radius · u. Those that differ only by a constant share their u."""
    _, firsts, alike = np.unique(x[:, 1:], axis=0, return_index=True, return_inverse=True)
    first, (lower, upper) = np.where(bounds.varies, firsts[alike.ravel()], range(len(x))), bounds
    centre, radius = (lower + upper)[first] / 2, (upper - lower)[first] / 2
    u = (x[first] - np.outer(centre, build.one)) / np.where(radius > 0, radius, np.inf)[:, None]
    centre += x[:, 0] - x[first, 0]

    a, b = layer.left, layer.right
    y = np.outer(centre[a] * centre[b], build.one)
    y += (centre[a] * radius[b])[:, None] * u[b] + (centre[b] * radius[a])[:, None] * u[a]
    for sign, own in ((1, True), (-1, first[a] != first[b])):
        rows = np.flatnonzero(own & (radius[a] > 0) & (radius[b] > 0))
        pairs, places = np.unique([first[a[rows]], first[b[rows]]], axis=1, return_inverse=True)
        squares = build.neurons(Curve("square"), (u[pairs[0]] + sign * u[pairs[1]]) / 2)
        y[rows] += sign * (radius[a] * radius[b])[rows, None] * squares[places.ravel()]
    return y


def conversion_error(net: Network, reach: Floats) -> Floats:
    """How far each output of `as_relus` may be from the forward pass, for |x| ≤ `reach`.

    Terms can cancel as layers are multiplied together, and the result no longer shows how large
    they were. So this adds up their sizes in the original, and counts the roundings on the way.
    """
    sizes, roundings = {INPUT: reach}, 0
    for name, layer, sources in net._relu_steps("as_relus"):
        x = np.hstack([sizes[source] for source in sources])
        if isinstance(layer, Affine):
            sizes[name] = abs(layer.weight) @ x + abs(layer.bias)
            roundings += int(np.diff(layer.weight.indptr).max(initial=0))
        elif isinstance(layer, Rectifier):
            sizes[name] = (abs(layer.slope) + abs(1 - layer.slope)) * x
        elif isinstance(layer, Clip):
            sizes[name] = 2 * (x + abs(layer.floor) + abs(layer.ceiling))
        else:
            pairings = (layer.windows.shape[1] - 1).bit_length()
            sizes[name] = 3.0**pairings * x[layer.windows].max(axis=1)
            roundings += 2 * pairings
        roundings += 4
    return roundings * EPSILON * sizes[net._output]
