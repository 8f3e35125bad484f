"""Bounds from LPs over the relaxation of all earlier layers.

An unstable neuron is relaxed to the convex hull of its graph, the ReLU's triangle. Stable neurons
are substituted out, so the LP grows with the unstable ones alone.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn._progress import progress
from pyomo_nn.network import maps
from pyomo_nn.network.bounds.domain import Domain
from pyomo_nn.network.bounds.linear import sandwich
from pyomo_nn.network.graph import INPUT
from pyomo_nn.network.layers import Affine, Clip, Maximum, Nonlinear, Rectifier, Smooth, Step
from pyomo_nn.network.pieces import Interval, contenders, segments, stable_part, unstable
from pyomo_nn.programs.lp import EPSILON, LinearProgram

# Work is counted, not timed, so that a model does not depend on the machine that built it.
# One unit is one non-zero of the LP in one pivot; a solve costs some pivots' worth to start.
PIVOTS_TO_START = 20
NONZEROS_TO_START = 5_000


@dataclass
class Budget:
    """When to stop solving LPs."""

    work: float
    max_nonzeros: float
    # A layer is left once its last `patience` LPs cut less than `min_gain` of a width on average.
    min_gain: float
    patience: int = 8

    def pays(self, gains: list[float]) -> bool:
        recent = gains[-self.patience :]
        promising = len(recent) < self.patience or np.mean(recent) >= self.min_gain
        return bool(self.work > 0 and promising)


@dataclass(frozen=True)
class _Values:
    """A layer's values: `map` of the LP's columns, give or take `error` for rounding."""

    map: Affine
    error: Floats


class LayerLP:
    """The LP relaxation of a network, built layer by layer."""

    def __init__(self, domain: Domain) -> None:
        size = len(domain.lower)
        self.columns = domain.box
        self.values = {INPUT: _Values(maps.identity(size), np.zeros(size))}
        self.rows: list[tuple[sparse.csr_array, Floats, Floats]] = []
        for group in domain.groups:
            row = sparse.csr_array((np.ones(len(group)), group, [0, len(group)]), (1, size))
            self.rows.append((row, np.ones(1), np.ones(1)))

    def __contains__(self, name: str) -> bool:
        return name in self.values

    @property
    def width(self) -> int:
        return len(self.columns.lower)

    @property
    def nonzeros(self) -> int:
        return sum(matrix.nnz for matrix, _, _ in self.rows) + self.width

    def add(self, name: str, layer: Step, sources: tuple[str, ...], x: Interval) -> None:
        parts = [self.values[source] for source in sources]
        inputs = _Values(
            maps.stack([part.map for part in parts], self.width),
            np.concatenate([part.error for part in parts]),
        )
        if isinstance(layer, Affine):
            self.values[name] = self._apply(layer, inputs)
        elif isinstance(layer, Smooth):
            self.values[name] = self._relax_smooth(layer, inputs, x)
        elif isinstance(layer, Nonlinear):
            self.values[name] = self._relax_to_box(*layer.bounds(*x))
        elif isinstance(layer, Maximum):
            self.values[name] = self._relax_maximum(layer, inputs, x)
        else:
            self.values[name] = self._relax_segments(layer, inputs, x)

    def _apply(self, layer: Affine, x: _Values) -> _Values:
        rounding = (np.diff(layer.weight.indptr) + 4) * EPSILON
        reach = self.columns.reach[: x.map.weight.shape[1]]
        sizes, size_of_x = abs(layer.weight), abs(x.map.weight) @ reach + abs(x.map.bias)
        error = sizes @ x.error + rounding * (sizes @ size_of_x + abs(layer.bias))
        return _Values(maps.compose(layer, x.map), error)

    def _add_columns(self, lower: Floats, upper: Floats) -> Indices:
        first = self.width
        self.columns = Interval(
            *map(np.concatenate, zip(self.columns, (lower, upper), strict=True))
        )
        return np.arange(first, self.width)

    def _add_rows(self, x: _Values, rows: Indices, other: sparse.csr_array, sense: str) -> None:
        """x[rows] ≤, ≥ or = other · columns."""
        matrix = maps.widen(x.map.weight[rows], self.width) - other
        bias = x.map.bias[rows]
        error = x.error[rows] + 4 * EPSILON * (abs(bias) + abs(other) @ self.columns.reach)
        lower = np.full(len(rows), -np.inf) if sense == "≤" else -bias - error
        upper = np.full(len(rows), np.inf) if sense == "≥" else -bias + error
        self.rows.append((matrix, lower, upper))

    def _relax_to_box(self, lower: Floats, upper: Floats) -> _Values:
        columns, zero = self._add_columns(lower, upper), np.zeros(len(lower))
        y = maps.from_terms(np.arange(len(zero)), columns, zero + 1, zero, self.width)
        return _Values(y, zero)

    def _relax_smooth(self, layer: Smooth, f: _Values, x: Interval) -> _Values:
        """y is between the two lines that the linear bounds use."""
        y, neurons = self._relax_to_box(*layer.bounds(*x)), np.flatnonzero(x.varies)
        for line, sense in zip(sandwich(layer, x), "≤≥", strict=True):
            self._add_rows(self._apply(line, f), neurons, y.map.weight[neurons], sense)
        return y

    def _relax_segments(self, layer: Rectifier | Clip, f: _Values, x: Interval) -> _Values:
        """(x, y) = first kink + Σ λₖ (knot k − first kink), with λ ≥ 0 and Σ λ ≤ 1."""
        knots, split = segments(layer, x).knots, unstable(layer, x)
        heights, neurons = layer.forward(knots), np.flatnonzero(split)
        others, owners = np.nonzero((knots != knots[1]) & split)
        weights = self._add_columns(np.zeros(len(owners)), np.ones(len(owners)))

        def combination(table: Floats) -> sparse.csr_array:
            shape = (layer.size, self.width)
            return sparse.csr_array((table[others, owners], (owners, weights)), shape)

        from_kink = self._apply(Affine(maps.identity(layer.size).weight, -knots[1]), f)
        self._add_rows(from_kink, neurons, combination(knots - knots[1])[neurons], "=")
        ones = np.ones(len(neurons))
        self.rows.append((combination(np.ones_like(knots))[neurons], -np.inf * ones, ones))

        line = stable_part(layer, x)
        stable = self._apply(line, f)
        weight = maps.widen(stable.map.weight, self.width) + combination(heights - heights[1])
        # A stable neuron may overlap a second piece by a hair.
        overlap = np.where(split, 0, abs(heights - line.forward(knots)).max(axis=0))
        error = stable.error + overlap + 4 * EPSILON * abs(heights).max(axis=0)
        return _Values(Affine(weight, stable.map.bias + split * heights[1]), error)

    def _relax_maximum(self, layer: Maximum, f: _Values, x: Interval) -> _Values:
        """y is above each contender, and below the chord that the linear bounds use."""
        neurons, first = np.flatnonzero(unstable(layer, x)), self.width
        stable, windows = self._apply(stable_part(layer, x), f), layer.windows[neurons]
        chord = self._apply(sandwich(layer, x)[1], f)
        self._add_columns(x.lower[windows].max(axis=1), x.upper[windows].max(axis=1))
        y = maps.with_variables(stable.map, neurons, first)
        owners, positions = np.nonzero(contenders(layer, x)[neurons])
        self._add_rows(f, windows[owners, positions], y.weight[neurons[owners]], "≤")
        self._add_rows(chord, neurons, y.weight[neurons], "≥")
        return _Values(y, stable.error)

    def tighten(
        self,
        name: str,
        bounds: Interval,
        wanted: Callable[[], Mask],
        budget: Budget,
        deadline: float,
    ) -> None:
        """Shrink `bounds` in place, for each neuron for as long as it is `wanted`."""
        if not self.rows:
            return
        matrices, lowers, uppers = zip(*self.rows, strict=True)
        matrix = sparse.vstack([maps.widen(part, self.width) for part in matrices], format="csr")
        program = LinearProgram(
            matrix,
            np.concatenate(lowers),
            np.concatenate(uppers),
            *self.columns,
            iteration_limit=1_000 + 10 * sum(matrix.shape),
            deadline=deadline,
        )
        values, gains = self.values[name], list[float]()
        weight, neurons = maps.widen(values.map.weight, self.width), np.flatnonzero(wanted())
        # The widest first: they weaken the relaxation most, should the budget run out.
        neurons = neurons[np.argsort((bounds.lower - bounds.upper)[neurons], kind="stable")]
        for i in progress(neurons, f"LP bounds of {name}"):
            objective, bias = weight[i : i + 1].toarray()[0], values.map.bias[i]
            # The side nearer to zero first: it may make the neuron stable, and save the other LP.
            for sign in (1, -1) if bounds.upper[i] < -bounds.lower[i] else (-1, 1):
                if not budget.pays(gains) or time.monotonic() > deadline:
                    return
                side, before = bounds.upper if sign > 0 else bounds.lower, program.iterations
                best = program.upper_bound(sign * objective) + sign * bias + values.error[i]
                pivots = program.iterations - before + PIVOTS_TO_START
                budget.work -= pivots * (self.nonzeros + NONZEROS_TO_START)
                # The network itself is feasible, so "infeasible" can only be a numerical failure.
                gain = max(sign * side[i] - best, 0.0) if np.isfinite(best) else 0.0
                gains.append(gain / (bounds.upper[i] - bounds.lower[i]))
                if gain > 0:
                    side[i] = sign * best
                    if not wanted()[i]:
                        break
