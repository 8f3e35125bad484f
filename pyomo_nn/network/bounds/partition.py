"""Bounds from a partition of the box into cells, for networks with few free inputs.

On a small cell most neurons are stable, so every value is nearly an affine function of the inputs:

    value = centre + Σᵢ swingᵢ · tᵢ ± error,    −1 ≤ tᵢ ≤ 1.

The value never exceeds centre + Σ|swing| + error, and somewhere it reaches centre + Σ|swing| −
error. So the cells tell how weak their own bounds are, and only those to blame are split.

This pass reads the graph, and takes a leaky or clipped neuron whole. Through `as_relus` and
`ReluNetwork.enclose`, the same bounds take longer, above all for a small network.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.enclosures.cells import halve
from pyomo_nn.network.bounds.domain import Domain
from pyomo_nn.network.graph import INPUT, Network
from pyomo_nn.network.layers import Affine, Clip, Rectifier, Smooth
from pyomo_nn.network.pieces import SLIVER, Interval
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.tolerances import NEGLIGIBLE, TINY

# Each halving of the cells' width makes 2ᵈ times as many; with more inputs, LPs cost less.
MAX_INPUTS = 3
MAX_WEIGHTS = 2e6  # zeros included, as the arithmetic is dense
# A bound is tight within this share of the true range, if it adds no kink to that range.
TOLERANCE = 0.02
# With fewer cells than this, a pass takes hardly less time.
MIN_CELLS = 64
# Work is counted in cells × neurons, and not timed.
MAX_WORK = 2e6
MAX_PASSES = 12


def suits(net: Network, domain: Domain) -> bool:
    """Whether inputs are few, and there are activations in a row, for which LPs would be needed."""
    if domain.groups or not 0 < domain.box.varies.sum() <= MAX_INPUTS:
        return False
    depth, weights, neurons = {INPUT: 0}, 0, 0
    for name, layer, sources in net._steps():
        if not isinstance(layer, Affine | Rectifier | Clip | Smooth):
            return False
        # Lines fit a smooth layer so weakly that a single one is worth the cells.
        own = 2 if isinstance(layer, Smooth) else not isinstance(layer, Affine)
        depth[name] = max(depth[source] for source in sources) + own
        if isinstance(layer, Affine):
            weights += layer.size * layer.weight.shape[1]
            neurons += layer.size
    small = weights <= MAX_WEIGHTS and 0 < MIN_CELLS * neurons <= MAX_WORK
    return depth[net._output] > 1 and small


def partition_bounds(
    net: Network, box: Interval, deadline: float = np.inf
) -> tuple[dict[str, Interval], bool]:
    """Bounds on each affine node, and whether all are tight. An overflow leaves NaNs."""
    network = _DenseNetwork(net, box)
    size, count = len(network.kinks[0]), len(network.axes)
    # Cells are parts of the cube [−1, 1]ᵈ, where halving rounds nothing.
    lower, upper = _split(-np.ones((1, count)), np.ones((1, count)), np.ones(count))
    # A lower bound is kept as an upper bound on the negative.
    reached, finished = np.full((2, 2, size), -np.inf)
    work = 0
    for _ in range(MAX_PASSES):
        peaks, error, influence = network.enclose(lower, upper)
        work += error.size
        reached = np.maximum(reached, (peaks - error).max(axis=1))
        peaks += error
        too_wide = np.asarray(~(peaks <= _good_enough(reached, network.kinks)[:, None]).all((0, 2)))
        bounds = np.maximum(finished, peaks.max(axis=1))
        if not too_wide.any():
            break
        finished = np.maximum(finished, peaks[:, ~too_wide].max(axis=1, initial=-np.inf))
        lower, upper = _split(lower[too_wide], upper[too_wide], influence)
        if work + len(lower) * size > MAX_WORK or time.monotonic() > deadline:
            break
    spans = network.spans.items()
    return {name: Interval(-bounds[0, at], bounds[1, at]) for name, at in spans}, not too_wide.any()


def _split(lower: Floats, upper: Floats, influence: Floats) -> tuple[Floats, Floats]:
    """Halve all cells a few times, always along the side that matters most."""
    times = max(min(len(influence), 2), ((MIN_CELLS - 1) // len(lower)).bit_length())
    return halve(lower, upper, influence[None], times=times)


def _good_enough(reached: Floats, kinks: Floats) -> Floats:
    """The bounds that count as tight, given the values that the neurons are known to reach."""
    width = np.maximum(reached.sum(axis=0), 0)
    kinks = np.array([-kinks, kinks])
    next_kink = np.where(kinks >= reached[:, None], kinks, np.inf).min(axis=1)
    return np.minimum(
        reached + TOLERANCE * width + NEGLIGIBLE * abs(reached), next_kink + SLIVER * width
    )


class _Values(NamedTuple):
    """A node on each cell: `lines` holds the centre and then the swings, each cells × neurons."""

    lines: Floats
    error: Floats
    swing: Floats

    @classmethod
    def of(cls, lines: Floats, error: Floats) -> _Values:
        return cls(lines, error, abs(lines[1:]).sum(axis=0))

    @property
    def size(self) -> Floats:
        return abs(self.lines[0]) + self.swing + self.error


class _DenseNetwork:
    """A network on a box. The neurons of its affine nodes lie end to end, at their `spans`."""

    def __init__(self, net: Network, box: Interval) -> None:
        self.steps, self.box, self.axes = list(net._steps()), box, np.flatnonzero(box.varies)
        self.weights: dict[str, Floats] = {}
        self.spans: dict[str, slice] = {}
        size = 0
        for name, layer, _ in self.steps:
            if isinstance(layer, Affine):
                self.weights[name] = layer.weight.toarray().T
                self.spans[name] = slice(size, size + layer.size)
                size += layer.size
        self.kinks = np.full((2, size), np.nan)
        for _, layer, (source, *_) in self.steps:
            if isinstance(layer, Rectifier | Clip) and source in self.spans:
                self.kinks[:, self.spans[source]] = layer.kinks

    def enclose(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """Swing ∓ centre and the error, by cell and neuron; and how much each side matters."""
        values, influence = {INPUT: self._inputs((lower + upper) / 2, (upper - lower) / 2)}, None
        for name, layer, sources in self.steps:
            x = values[sources[0]]
            if len(sources) > 1:
                parts = zip(*(values[source] for source in sources), strict=True)
                x = _Values(*(np.concatenate(part, axis=-1) for part in parts))
            if isinstance(layer, Affine):
                values[name] = _through_affine(self.weights[name], layer.bias, x)
                continue
            assert isinstance(layer, Rectifier | Clip | Smooth)
            values[name] = _through_activation(layer, x)
            if influence is None:  # Up to the first activation, all cells swing alike.
                influence = (abs(x.lines[1:, 0]) / (x.swing[0] + TINY)).sum(axis=1)
        assert influence is not None
        nodes = [values[name] for name in self.spans]
        centre = np.hstack([node.lines[0] for node in nodes])
        swing = np.hstack([node.swing for node in nodes])
        error = np.hstack([node.error for node in nodes])
        return np.array([swing - centre, swing + centre]), error, influence

    def _inputs(self, centres: Floats, half: Floats) -> _Values:
        (lower, upper), axes, (count, d) = self.box, self.axes, centres.shape
        radius = (upper - lower)[axes] / 2
        lines = np.zeros((1 + d, count, len(lower)))
        lines[0] = lower
        lines[0][:, axes] += (1 + centres) * radius
        lines[1 + np.arange(d), :, axes] = (half * radius).T
        return _Values.of(lines, np.zeros((count, 1)) + 8 * EPSILON * self.box.reach)


def _through_affine(weight: Floats, bias: Floats, x: _Values) -> _Values:
    lines = x.lines @ weight
    lines[0] += bias
    # A sum of n terms is off by less than n ε times the sum of their sizes.
    rounding = (len(weight) + len(lines) + 8) * EPSILON
    return _Values.of(lines, (x.error + rounding * x.size) @ abs(weight) + rounding * abs(bias))


def _through_activation(layer: Rectifier | Clip | Smooth, x: _Values) -> _Values:
    radius = x.swing + x.error
    low, high = x.lines[0] - radius, x.lines[0] + radius
    slope, offset, gap = (
        layer.curve.band(low, high) if isinstance(layer, Smooth) else _band(layer, low, high)
    )
    lines, steepness = slope * x.lines, abs(slope)
    lines[0] += offset
    rounding = 32 * EPSILON * (steepness * x.size + abs(offset) + gap)
    return _Values(lines, steepness * x.error + gap + rounding, steepness * x.swing)


def _band(layer: Rectifier | Clip, low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """The activation less its chord's slope times x is extreme at an end, or at a kink."""
    knots = np.array([low, high, *(np.minimum(np.maximum(k, low), high) for k in layer.kinks)])
    heights = layer.forward(knots)
    slope = (heights[1] - heights[0]) / (high - low + TINY)
    rest = heights - slope * knots
    least, most = rest.min(axis=0), rest.max(axis=0)
    return slope, (least + most) / 2, (most - least) / 2
