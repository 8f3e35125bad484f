"""Any network, restated with plain ReLUs and smooth neurons alone.

A leaky ReLU is a line plus one ReLU, a clipped one is two, and max(a, b) = a + relu(b − a).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from pyomo_nn._arrays import Floats, Mask
from pyomo_nn._work import spend
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.programs.lp import EPSILON
from pyomo_nn.programs.tolerances import TINY

_AT_ONCE = 256  # boxes in one pass: more would fall out of the cache


@dataclass(frozen=True, eq=False)
class Enclosure:
    """On each of some boxes, f(x) is within `radius` of slope · x + offset.

    `low` and `high` bound each neuron's argument there, and `blame` says how much of the radius
    comes from each input. The first axis runs over the boxes.
    """

    slope: Floats
    offset: Floats
    radius: Floats
    low: Floats
    high: Floats
    blame: Floats


@dataclass(frozen=True, eq=False)
class ReluNetwork:
    """f(x) = outputs · v, over the values v = (1, x, h), where hⱼ = max(0, arguments[j] · v).

    A neuron reads only values before its own. One that has a curve in `curves` is smooth, with
    that curve in place of max(0, ·).
    """

    arguments: Floats
    outputs: Floats
    curves: tuple[Curve | None, ...]

    @classmethod
    def side_by_side(cls, networks: Sequence[ReluNetwork]) -> ReluNetwork:
        """Networks of the same inputs as one, with their outputs end to end."""
        start = first = 1 + networks[0].input_size
        width = first + sum(net.size for net in networks)
        arguments, outputs = list[Floats](), list[Floats]()
        for net in networks:
            places = np.concatenate([np.arange(first), start + np.arange(net.size)])
            for own, rows in ((net.arguments, arguments), (net.outputs, outputs)):
                rows.append(np.zeros((len(own), width)))
                rows[-1][:, places] = own
            start += net.size
        curves = tuple(curve for net in networks for curve in net.curves)
        return cls(np.vstack(arguments), np.vstack(outputs), curves).by_depth()

    @property
    def size(self) -> int:
        return len(self.arguments)

    @property
    def input_size(self) -> int:
        return self.outputs.shape[1] - self.size - 1

    @cached_property
    def smooth(self) -> Mask:
        return np.array([curve is not None for curve in self.curves], dtype=bool)

    def with_inputs_fixed(self, fixed: Mask, x: Floats) -> ReluNetwork:
        """As a function of its other inputs."""
        places = 1 + np.flatnonzero(fixed)
        arguments, outputs = (np.delete(rows, places, 1) for rows in (self.arguments, self.outputs))
        arguments[:, 0] += self.arguments[:, places] @ x[fixed]
        outputs[:, 0] += self.outputs[:, places] @ x[fixed]
        return ReluNetwork(arguments, outputs, self.curves)

    def with_outputs(self, outputs: Floats) -> ReluNetwork:
        """With these sums of its values as the outputs, and only the neurons that they need."""
        first, needed = 1 + self.input_size, np.asarray(outputs.any(axis=0))
        for own, reads, weights in reversed(self.layers):
            needed[reads] |= weights[:, needed[own]].any(axis=1)
        needed[:first] = True
        curves = tuple(compress(self.curves, needed[first:]))
        return ReluNetwork(self.arguments[needed[first:]][:, needed], outputs[:, needed], curves)

    def by_depth(self) -> ReluNetwork:
        """With the neurons sorted into as few layers as can be."""
        first, depth = 1 + self.input_size, np.zeros(self.size)
        for j, reads in enumerate(self.arguments[:, first:] != 0):
            depth[j] = 1 + depth[reads].max(initial=0)
        kinds = list(dict.fromkeys(self.curves))
        order = np.lexsort(np.array([list(map(kinds.index, self.curves)), depth]))
        places = np.concatenate([np.arange(first), first + order])
        curves = tuple(self.curves[j] for j in order)
        return ReluNetwork(self.arguments[order][:, places], self.outputs[:, places], curves)

    @cached_property
    def layers(self) -> list[tuple[slice, slice, Floats]]:
        """Runs of like neurons that do not read each other: their values, what they read, how."""
        first, starts = 1 + self.input_size, list[int]()
        last_read = ((self.arguments != 0) * np.arange(first + self.size)).max(axis=1, initial=0)
        for j, last in enumerate(last_read.tolist()):
            if not starts or last >= first + starts[-1] or self.curves[j] != self.curves[j - 1]:
                starts.append(j)
        layers = []
        for start, stop in zip(starts, [*starts[1:], self.size], strict=False):
            rows = self.arguments[start:stop]
            reads = slice(1 + int(rows[:, 1:].any(axis=0).argmax()), first + start)
            layers.append((slice(first + start, first + stop), reads, rows[:, reads].T.copy()))
        return layers

    def _curve(self, layer: slice) -> Curve | None:
        return self.curves[layer.start - 1 - self.input_size]

    def values(self, x: Floats) -> Floats:
        """v, for each row of inputs."""
        first = 1 + self.input_size
        v = np.empty((len(x), first + self.size))
        v[:, 0], v[:, 1:first], v[:, first:] = 1, x, self.arguments[:, 0]
        for own, reads, weights in self.layers:
            t, curve = v[:, own] + v[:, reads] @ weights, self._curve(own)
            v[:, own] = curve(t) if curve else np.maximum(t, 0)
        return v

    def __call__(self, x: Floats) -> Floats:
        return self.values(x) @ self.outputs.T

    def piece(self, x: Floats) -> tuple[Floats, Floats]:
        """The linear piece at x, over (1, x): f, and the rows that are ≥ 0 where it holds.

        A smooth neuron is taken along its tangent, and has no row.
        """
        first = 1 + self.input_size
        v, point = np.eye(first, first + self.size), np.append(1.0, x)
        v[0, first:], sides = self.arguments[:, 0], np.zeros((first, first + self.size))
        for own, reads, weights in self.layers:
            t = v[:, own] + v[:, reads] @ weights
            at = point @ t
            if curve := self._curve(own):
                v[:, own] = t * curve.slope(at)
                v[0, own] += curve(at) - at * curve.slope(at)
            else:
                v[:, own], sides[:, own] = t * (at > 0), np.where(at > 0, t, -t)
        return self.outputs @ v.T, sides[:, first:].T

    def without_stable(self, off: Mask, on: Mask) -> tuple[ReluNetwork, Floats]:
        """Without these stable neurons; and every neuron's argument, over the values left."""
        first, rows = 1 + self.input_size, np.vstack([self.arguments, self.outputs])
        for own, _, _ in self.layers:
            j = own.start - first + np.flatnonzero(on[own.start - first : own.stop - first])
            rows += rows[:, first + j] @ rows[j]
        unstable = ~(off | on)
        rows = rows[:, np.append(np.ones(first, dtype=bool), unstable)]
        arguments, curves = rows[: self.size], tuple(compress(self.curves, unstable))
        return ReluNetwork(arguments[unstable], rows[self.size :], curves), arguments

    def rounding(self, reach: Floats) -> tuple[Floats, Floats]:
        """The most that rounding moves each argument and each output, for |x| ≤ `reach`."""
        sizes = self._sizes
        v = sizes.values(reach[None])[0] * (2 * (len(reach) + self.size + 8) * EPSILON)
        return v[1 + len(reach) :], sizes.outputs @ v

    @cached_property
    def _sizes(self) -> ReluNetwork:
        """With no terms that cancel. What a curve has beyond 1 + |t|, its band pays for."""
        arguments = abs(self.arguments)
        arguments[:, 0] += self.smooth
        return ReluNetwork(arguments, abs(self.outputs), (None,) * self.size)

    def enclosures(self, lower: Floats, upper: Floats) -> Iterator[Enclosure]:
        """`enclose` for any number of boxes, a batch at a time."""
        for start in range(0, len(lower), _AT_ONCE):
            yield self.enclose(lower[start : start + _AT_ONCE], upper[start : start + _AT_ONCE])

    def enclose(self, lower: Floats, upper: Floats) -> Enclosure:
        """On the box in each row, up to `rounding`. A ReLU of l ≤ t ≤ u lies between two lines,

            s·t  ≤  max(0, t)  ≤  s·t − s·l,     s = u / (u − l),

        and a smooth neuron within its curve's `band`. So each is a middle line plus an error.
        Forward, errors add up in size. One pass backward then finds what each error does to the
        outputs, where they can cancel.
        """
        (count, d), first = lower.shape, 1 + self.input_size
        centre, half = (lower + upper) / 2, (upper - lower) / 2
        spend(
            (1e-4 * len(self.layers) + 2e-8 * count * first * self.size) * (1 + self.smooth.any())
        )
        # Each value at the centre, then its slope along each input.
        lines = np.zeros((first, count, first + self.size))
        lines[0, :, 1:first], lines[0, :, first:] = centre, self.arguments[:, 0]
        lines[0, :, 0], lines[1:, :, 1:first] = 1, np.eye(d)[:, None]
        error, flat = np.zeros(lines.shape[1:]), lines.reshape(first * count, -1)
        low, high = np.empty((2, count, self.size))
        steps, reach = [], np.maximum(abs(lower), abs(upper)).max(axis=0, initial=0)
        blur = self.rounding(reach)[0] if self.smooth.any() else np.zeros(self.size)
        for own, reads, weights in self.layers:
            t = (flat[:, reads] @ weights).reshape(first, count, -1)
            t[0] += lines[0, :, own]
            swings, inherited = abs(t[1:]) * half.T[:, :, None], error[:, reads] @ abs(weights)
            swing = swings.sum(axis=0)
            neurons = slice(own.start - first, own.stop - first)
            low[:, neurons], high[:, neurons] = t[0] - swing - inherited, t[0] + swing + inherited
            slope, middle, half_gap = _band(
                self._curve(own), low[:, neurons], high[:, neurons], blur[neurons]
            )
            t *= slope
            t[0] += middle
            lines[:, :, own], error[:, own] = t, abs(slope) * inherited + half_gap
            steps.append((slope, half_gap, swings, swing))

        effects = np.repeat(self.outputs[:, None], count, axis=1)
        radius, blame = np.zeros(effects.shape[:2]), np.zeros((count, d))
        for (own, reads, weights), step in zip(self.layers[::-1], steps[::-1], strict=True):
            slope, half_gap, swings, swing = step
            harm = abs(effects[:, :, own]) * half_gap
            radius += harm.sum(axis=2)
            blame += np.einsum("ibj,bj->bi", swings, harm.sum(axis=0) / (swing + TINY))
            if reads.stop > first:
                effects[:, :, reads] += (effects[:, :, own] * slope) @ weights.T
        f = (flat @ self.outputs.T).reshape(first, count, -1)
        slope = f[1:].transpose(1, 2, 0)
        offset = f[0] - np.einsum("bmi,bi->bm", slope, centre)
        return Enclosure(slope, offset, radius.T, low, high, blame)


def _band(
    curve: Curve | None, low: Floats, high: Floats, blur: Floats
) -> tuple[Floats, Floats, Floats]:
    """A neuron is within a radius of slope · t + offset. Rounding may have moved t by `blur`."""
    if curve:
        slope, offset, radius = curve.band(low - blur, high + blur)
        return slope, offset, radius + abs(slope) * blur
    slope, lift = relu_chord(low, high)
    half_gap = lift / 2
    return slope, half_gap, half_gap


def relu_chord(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """max(0, t) ≤ slope · t + lift, for low ≤ t ≤ high."""
    below, above = np.maximum(-low, 0), np.maximum(high, 0)
    slope = above / (above + below + TINY)
    return slope, slope * below


class Builder:
    """Makes a `ReluNetwork` from sums of values, each a vector over v, and neurons of them."""

    def __init__(self, input_size: int, most_neurons: int) -> None:
        self._first, self._width = 1 + input_size, 1 + input_size + most_neurons
        self.one, *inputs = np.eye(self._first, self._width)
        self.inputs = np.reshape(inputs, (input_size, self._width))
        self._arguments = np.zeros((most_neurons, self._width))
        self._curves: list[Curve | None] = []

    def relu(self, arguments: Floats) -> Floats:
        """max(0, ·) of each row."""
        return self.neurons(None, arguments)

    def neurons(self, curve: Curve | None, arguments: Floats) -> Floats:
        """This curve of each row."""
        start = len(self._curves)
        self._curves += [curve] * len(arguments)
        self._arguments[start : len(self._curves)] = arguments
        return np.eye(len(arguments), self._width, self._first + start)

    def through(self, net: ReluNetwork, x: Floats) -> Floats:
        """The outputs of a network whose inputs are these rows."""
        v = np.vstack([self.one, x, np.outer(net.arguments[:, 0], self.one)])
        for own, reads, weights in net.layers:
            v[own] = self.neurons(net._curve(own), v[own] + weights.T @ v[reads])
        return net.outputs @ v

    def maximum(self, pieces: Floats) -> Floats:
        """The largest of the rows, in pairs. It takes one neuron fewer than there are rows."""
        while len(pieces) > 1:
            pairs = len(pieces) // 2
            left, right = pieces[:pairs], pieces[pairs : 2 * pairs]
            pieces = np.vstack([left + self.relu(right - left), pieces[2 * pairs :]])
        return pieces[0]

    def network(self, outputs: Floats) -> ReluNetwork:
        count, used = len(self._curves), self._first + len(self._curves)
        arguments, curves = self._arguments[:count, :used], tuple(self._curves)
        return ReluNetwork(arguments, outputs[:, :used], curves).by_depth()
