"""The points that satisfy some linear rows, their cuts, and some curves."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.plots.regions.curve import Curve
from pyomo_nn.plots.regions.local import Goal, LocalSearch
from pyomo_nn.plots.regions.outline import CELLS, outline
from pyomo_nn.plots.regions.shape import Shape
from pyomo_nn.plots.regions.tangents import Tangents
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FEASIBLE, ROUNDING, USUAL
from pyomo_nn.teaching.relaxation import Relaxation

MOST_COLUMNS = 80
"""Of a region that is not convex."""

ACCURACY = {2: 5e-4, 3: 1e-2}
"""Of the ranges: how far a curved convex shadow may fall short, by its number of axes."""

_SAMPLES, _STARTS = 2_000, 24
_DEPTH = 1e-8  # of the ranges: the least cut on the way to an optimum
_ROUGH = 1e-5  # the same, where any point near the region will do
_LEAST_SHARE = 1e-4  # of the ranges: a smaller region gets no finer cuts, as the LP could not tell
_LEAST_GRID = 1e-3  # of the ranges: the grid's extent along an axis on which the region is flat
_AT_TARGET = 1e-2  # of a cell


class Region:
    """Without curves its shadows are exact. With convex ones they come from tangents, and with
    others from local search. Samples decide whether the curves are convex.
    """

    def __init__(
        self, program: Program, pool: CutPool | None = None, curves: Sequence[Curve] = ()
    ) -> None:
        self.program, self._pool, self._curves = program, pool, list(curves)
        # With curves it only gives samples, and a perspective's rows can be too hard for more.
        self._linear = Relaxation(program, pool, USUAL) if curves else Relaxation(program, pool)
        self._rng = np.random.default_rng(0)
        self._found: list[Floats] = []

    @cached_property
    def is_empty(self) -> bool:
        if self._linear.is_empty or not self._curves:
            return self._linear.is_empty
        if self._is_convex:
            return self._convex(_DEPTH).is_empty
        for start in self._samples[:_STARTS]:
            self._search(self._along(self._rng.normal(size=len(start))), start)
        return not self._found

    def shadow(self, columns: Sequence[int]) -> Shape | None:
        """The projection onto two or three columns; None if it is empty."""
        if self.is_empty:
            return None
        if not self._curves:
            return Shape.of(self._linear.shadow(columns), exact=True)
        if self._is_convex:
            accuracy = ACCURACY[len(columns)]
            depth = accuracy / 10 * self._share_of_bounds(list(columns))
            return Shape.of(self._convex(depth).shadow(columns, accuracy), exact=False)
        if len(columns) > 2:
            raise ValueError("a nonconvex region is drawn in the plane; name two in variables=")
        return self._traced(list(columns))

    def lowest(self, objective: Curve) -> Floats | None:
        """A point where the curve's function is least; None if the region is empty."""
        if self.is_empty:
            return None
        own = objective.columns.tolist()
        samples = self._mixtures(sorted({*own, *self._curved_columns}))
        values, slopes = objective.tangents(samples)
        defined = np.isfinite(values)
        if not defined.any():
            raise ValueError("the objective has no value on the region")
        spread = float(np.ptp(values[defined])) or 1.0
        if self._is_convex and (slopes == slopes[0]).all() and slopes.any():
            return (self._convex(_DEPTH) if self._curves else self._linear).farthest(
                -slopes[0], own
            )
        if self._is_convex and objective.is_convex_between(samples):
            # The least t with f(x) ≤ level + t, where some point of the region has that level.
            (level,) = objective.values(self._convex(_ROUGH).farthest(np.ones(1), own[:1])[None])
            level, size = level if np.isfinite(level) else np.median(values), samples.shape[1]
            above = objective.epigraph(float(level), size)
            reach = 2 * abs(slopes[values.argmin()]) @ np.ptp(samples, axis=0)[own] + spread
            ends = np.array([[min(values.min() - level, 0) - reach], [spread]])
            program = self.program.with_columns(*ends)
            pool = self._pool and self._pool.widened(self._pool.members, *ends)
            centre = np.append(samples.mean(axis=0), 0)
            widths = np.append(self._measures(samples), spread)
            tangents = Tangents(
                [*self._curves, above], [*self._spreads, spread], pool, centre, widths, _DEPTH / 10
            )
            return Relaxation(program, tangents).farthest(-np.ones(1), [size])[:-1]

        def goal(x: Floats) -> tuple[float, Floats]:
            (value,), (slope,) = objective.tangents(x[None])
            return value / spread, np.bincount(own, slope, len(x)) / spread

        promising = sorted(self._found, key=lambda x: goal(x)[0])[:4]
        for start in [*promising, *samples[np.argsort(values)[:4]], *samples[:_STARTS]]:
            self._search(goal, start)
        if not self._found:
            raise ValueError("no local search for the objective's optimum ended inside the region")
        return self._found[int(np.nanargmin(objective.values(np.array(self._found))))]

    @property
    def _curved_columns(self) -> list[int]:
        return sorted({int(j) for curve in self._curves for j in curve.columns})

    @cached_property
    def _samples(self) -> Floats:
        return self._mixtures(self._curved_columns)

    def _mixtures(self, columns: Sequence[int]) -> Floats:
        """Points that satisfy the linear rows, spread out in these columns."""
        own = list(columns) or [0]
        axes = np.eye(len(own))
        corners = [self._linear.farthest(d, own) for d in (*axes, *-axes)]
        widths = np.ptp(corners, axis=0)[own]
        slanted = self._rng.normal(size=(8 + 2 * len(own), len(own))) / np.where(widths, widths, 1)
        corners += [self._linear.farthest(d, own) for d in slanted]
        shares = self._rng.dirichlet(np.full(len(corners), 2 / len(corners)), _SAMPLES)
        return corners[0] + (0.999 * shares + 0.001 / len(corners)) @ (corners - corners[0])

    def _measures(self, samples: Floats) -> Floats:
        """What a row's violation is measured by. An indicator's big M must not excuse it."""
        return np.ptp(samples, axis=0) * np.where(self.program.integer, FEASIBLE, 1)

    @cached_property
    def _is_convex(self) -> bool:
        return all(curve.is_convex_between(self._samples) for curve in self._curves)

    @cached_property
    def _spreads(self) -> list[float]:
        return [curve.spread(self._samples) for curve in self._curves]

    def _share_of_bounds(self, columns: list[int]) -> float:
        """How small it is within its linear rows, which measure the depth of a tangent."""
        tight, axes = self._convex(100 * _DEPTH), np.eye(len(columns))
        ends = [tight.farthest(direction, columns) for direction in (*axes, *-axes)]
        own, room = np.ptp(ends, axis=0)[columns], np.ptp(self._samples, axis=0)[columns]
        return float(np.clip(own[room > 0] / room[room > 0], _LEAST_SHARE, 1).min(initial=1))

    def _convex(self, depth: float) -> Relaxation:
        centre, widths = self._samples.mean(axis=0), self._measures(self._samples)
        return Relaxation(
            self.program, Tangents(self._curves, self._spreads, self._pool, centre, widths, depth)
        )

    @cached_property
    def _widths(self) -> Floats:
        size = len(self.program.lower)
        if size > MOST_COLUMNS:
            raise ValueError(
                f"a nonconvex region has {size} variables; a plot takes {MOST_COLUMNS}"
            )
        ends = np.array(
            [[self._linear.farthest(np.array([s]), [j])[j] for s in (-1, 1)] for j in range(size)]
        )
        widths = ends[:, 1] - ends[:, 0]
        return np.where(widths > ROUNDING * abs(ends).max(axis=1), widths, 0)

    @cached_property
    def _local(self) -> LocalSearch:
        samples = self._mixtures(range(len(self._widths)))
        return LocalSearch(self.program, self._pool, self._curves, samples, self._widths)

    def _search(self, goal: Goal, start: Floats) -> None:
        if (point := self._local.minimize(goal, start)) is not None:
            self._found.append(point)

    def _along(self, direction: Floats) -> Goal:
        slope = -direction / np.where(self._widths > 0, self._widths, np.inf)
        return lambda x: (float(slope @ (x - self._samples[0])), slope)

    def _traced(self, columns: list[int]) -> Shape:
        axes = np.eye(len(self._widths))[columns]
        for direction in (*axes, *-axes):
            for start in (max(self._found, key=direction.__matmul__), *self._samples[:3]):
                self._search(self._along(direction), start)
        seen = np.array(self._found)[:, columns]
        origin, widths = seen.min(axis=0), np.ptp(seen, axis=0)
        cell = np.maximum(widths, _LEAST_GRID * self._widths[columns]) / CELLS
        cell[cell == 0] = 1
        seen = (seen - origin) / cell

        def search(target: Floats, thoroughly: bool) -> Floats:
            nonlocal seen

            def goal(x: Floats) -> tuple[float, Floats]:
                away = ((x[columns] - origin) / cell - target) / (CELLS / 2)
                return float(away @ away), (away / cell * 4 / CELLS) @ axes

            for attempt in range(3 if thoroughly else 1):
                gaps = ((seen - target) ** 2).sum(axis=1)
                if gaps.min() < _AT_TARGET**2:
                    break
                fresh = self._samples[self._rng.integers(_SAMPLES)]
                self._search(goal, fresh if attempt else self._found[gaps.argmin()])
                if len(self._found) > len(seen):
                    seen = np.vstack([seen, (self._found[-1][columns] - origin) / cell])
            return seen

        return Shape([origin + cell * loop for loop in outline(search)])
