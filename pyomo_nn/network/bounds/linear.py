"""Backward linear bounds, as in CROWN.

Each layer lies between two affine functions of what it reads. To bound c · y from above, replace
each y[i] by its upper function where c[i] > 0 and by its lower one elsewhere, and so on back to
the inputs, where an affine function has a known maximum.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn._progress import progress
from pyomo_nn.network.bounds.domain import Domain
from pyomo_nn.network.graph import INPUT
from pyomo_nn.network.layers import Activation, Affine, Clip, Maximum, Rectifier, Smooth
from pyomo_nn.network.maps import Matrix, best_form, from_terms
from pyomo_nn.network.pieces import Interval, contenders, segments
from pyomo_nn.programs.lp import EPSILON

# A pass stops this many layers back, at the bounds found there, so time is linear in the depth.
MAX_DEPTH = 40
# Coefficients that a pass holds for one layer at a time.
CHUNK_ENTRIES = 500_000


def sandwich(layer: Activation | Smooth, x: Interval) -> tuple[Affine, Affine]:
    """Affine functions below and above the activation, each the closest at the middle of x."""
    if isinstance(layer, Maximum):
        return _sandwich_maximum(layer, x)
    if isinstance(layer, Smooth):
        return _sandwich_smooth(layer, x)
    return _tangent(layer, x, side=-1), _tangent(layer, x, side=1)


def _tangent(layer: Rectifier | Clip, x: Interval, side: int) -> Affine:
    """Try each secant's slope, and lift the line until it clears every knot."""
    knots = segments(layer, x).knots
    heights = side * layer.forward(knots)
    first, second = np.array(list(combinations(range(len(knots)), 2))).T
    run = knots[second] - knots[first]
    slopes = (heights[second] - heights[first]) / np.where(run > 0, run, np.inf)
    intercepts = (heights - slopes[:, None] * knots).max(axis=1)
    neurons = np.arange(layer.size)
    best = (slopes * (x.lower + x.upper) / 2 + intercepts).argmin(axis=0)
    return _one_term_each(
        side * slopes[best, neurons], neurons, side * intercepts[best, neurons], x
    )


def _sandwich_smooth(layer: Smooth, x: Interval) -> tuple[Affine, Affine]:
    """Try the slopes of a few secants and a tangent, and move each line until it clears."""
    curve, neurons, middle = layer.curve, np.arange(layer.size), (x.lower + x.upper) / 2
    inner = x.lower + np.linspace(0, 1, 5)[:, None] * (x.upper - x.lower)
    lower, upper = (np.broadcast_to(end, inner.shape) for end in x)
    slopes = np.vstack(
        [curve.chord(lower, inner), curve.chord(inner, upper), curve.slope(middle), 0 * middle]
    )
    ends = (np.broadcast_to(end, slopes.shape) for end in x)
    lines = []
    for side, offsets in zip((-1, 1), curve.offsets(slopes, *ends), strict=True):
        best = (side * (slopes * middle + offsets)).argmin(axis=0)
        lines.append(_one_term_each(slopes[best, neurons], neurons, offsets[best, neurons], x))
    return lines[0], lines[1]


def _sandwich_maximum(layer: Maximum, x: Interval) -> tuple[Affine, Affine]:
    """Below: one entry. Above: the chord of max(top entry, the others' best upper bound)."""
    neurons, live = np.arange(layer.size), contenders(layer, x)
    uppers = np.where(live, x.upper[layer.windows], -np.inf)
    likeliest = layer.windows[neurons, (uppers + x.lower[layer.windows]).argmax(axis=1)]
    below = _one_term_each(np.ones(layer.size), likeliest, np.zeros(layer.size), x)

    position = uppers.argmax(axis=1)
    top = layer.windows[neurons, position]
    uppers[neurons, position] = -np.inf
    lower, upper = x.lower[top], x.upper[top]
    start = np.maximum(uppers.max(axis=1), lower)
    slope = (upper - start) / np.where(upper > lower, upper - lower, np.inf)
    return below, _one_term_each(slope, top, start - slope * lower, x)


def _one_term_each(slope: Floats, columns: Indices, intercept: Floats, x: Interval) -> Affine:
    (rows,) = slope.nonzero()
    return from_terms(rows, columns[rows], slope[rows], intercept, len(x.lower))


@dataclass(frozen=True)
class _Step:
    """c · y ≤ (middle c + spread |c|) · x + offset · c + slack · |c|, for any c."""

    sources: tuple[str, ...]
    middle: Matrix
    spread: Matrix | None
    offset: Floats
    slack: Floats


class BackwardBounds:
    """The sandwiches of the layers so far. `known` is the caller's growing table of bounds."""

    def __init__(self, domain: Domain, known: dict[str, Interval], deadline: float) -> None:
        self.domain, self.known, self.deadline = domain, known, deadline
        self.steps: dict[str, _Step] = {}
        self.weights = 0

    def add(
        self, name: str, layer: Affine | Activation | Smooth, sources: tuple[str, ...], x: Interval
    ) -> None:
        if isinstance(layer, Affine):
            middle, spread, offset, slack = layer.weight, None, layer.bias, np.zeros(layer.size)
            size = abs(middle) @ x.reach + abs(offset)
        else:
            below, above = sandwich(layer, x)
            middle, spread = (above.weight + below.weight) / 2, (above.weight - below.weight).T / 2
            offset, slack = (above.bias + below.bias) / 2, (above.bias - below.bias) / 2
            size = (abs(above.weight) + abs(below.weight)) @ x.reach + abs(offset) + abs(slack)
        # Widen the sandwich by the worst rounding error of a step through it.
        slack = slack + (layer.size + 4 * MAX_DEPTH) * EPSILON * size
        self.steps[name] = _Step(sources, best_form(middle.T), spread, offset, slack)
        self.weights += middle.nnz

    def bound(self, name: str, neurons: Indices) -> Interval:
        """Bounds on these neurons of the latest layer; infinite for any left at the deadline."""
        lower, upper = np.full(len(neurons), -np.inf), np.full(len(neurons), np.inf)
        size = len(self.known[name].lower)
        widest = max(len(bounds.lower) for bounds in self.known.values())
        chunk, stop = max(CHUNK_ENTRIES // (2 * widest), 8), 0
        for start in progress(range(len(neurons)), f"linear bounds of {name}"):
            if start < stop or time.monotonic() > self.deadline:
                continue
            stop = start + chunk
            part = neurons[start:stop]
            signs = np.repeat([1.0, -1.0], len(part))
            objectives = sparse.csc_array(
                (signs, np.tile(part, 2), np.arange(len(signs) + 1)), (size, len(signs))
            )
            maxima, entries = self._maximum(name, objectives)
            upper[start:stop], lower[start:stop] = maxima[: len(part)], -maxima[len(part) :]
            # Sparse layers leave room for more neurons at once.
            chunk = int(np.clip(chunk * CHUNK_ENTRIES / entries, 8, 4 * chunk))
        return Interval(lower, upper)

    def _maximum(self, name: str, objectives: Matrix) -> tuple[Floats, int]:
        """Upper bounds on c · y for each column c, and the most coefficients held on the way."""
        pending, total, entries = {name: objectives}, np.zeros(objectives.shape[1]), 1
        for node in list(self.steps)[: -MAX_DEPTH - 1 : -1]:
            if node not in pending:
                continue
            step, c = self.steps[node], pending.pop(node)
            sizes = abs(c)
            total += c.T @ step.offset + sizes.T @ step.slack
            c = step.middle @ c if step.spread is None else step.middle @ c + step.spread @ sizes
            c = best_form(c)
            entries, start = max(entries, c.size), 0
            for source in step.sources:
                stop = start + len(self.known[source].lower)
                part = c if len(step.sources) == 1 else c[start:stop]
                pending[source] = pending[source] + part if source in pending else part
                start = stop
        for node, c in pending.items():
            total += (self.domain if node == INPUT else Domain(*self.known[node])).maximum(c)
        return total, entries
