"""A nonlinear row, with its values and gradients at many points at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.expressions.derivatives import Tape
from pyomo_nn.expressions.values import Operate
from pyomo_nn.programs.tolerances import NEGLIGIBLE, NOISE
from pyomo_nn.solvers.backends.nonlinear import Function

_VERTICAL = 1e50  # for the slope of a root at 0: steep enough, and its square is still finite


@dataclass(frozen=True, eq=False)
class Curve:
    """g(x[columns]) ≤ 0. `g` is written with the operations that it is given."""

    g: Callable[[Sequence[Any], Operate], Any]
    columns: Indices

    @classmethod
    def of(cls, function: Function, sign: float = 1.0, side: float = 0.0) -> Curve:
        """sign · (function − side) ≤ 0."""

        def g(own: Sequence[Any], operate: Operate) -> Any:
            excess = operate("sum", [function.expression(own, operate), -float(side)])
            return operate("product", [sign, excess])

        return cls(g, function.columns)

    @classmethod
    def sides_of(cls, function: Function) -> list[Curve]:
        sides = (1.0, function.upper), (-1.0, function.lower)
        return [cls.of(function, sign, side) for sign, side in sides if np.isfinite(side)]

    def epigraph(self, level: float, column: int) -> Curve:
        """g(x) ≤ level + t, where t is in this further column."""

        def g(own: Sequence[Any], operate: Operate) -> Any:
            t = operate("negation", [own[-1]])
            return operate("sum", [self.g(own[:-1], operate), -level, t])

        return Curve(g, np.append(self.columns, column))

    def values(self, points: Floats) -> Floats:
        """For a point in each row. NaN where g has no value."""
        values = self._tape.values(points.T[self.columns])
        return np.where(np.isfinite(values), values, np.nan)

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """Values, and gradients in `columns`."""
        values, slopes = self._tape.tangents(points.T[self.columns])
        slopes = np.where(np.isnan(slopes), 0.0, slopes.clip(-_VERTICAL, _VERTICAL))
        return np.where(np.isfinite(values), values, np.nan), slopes.T

    def spread(self, points: Floats) -> float:
        """How much it varies over most of these points; infinite if that says nothing."""
        values = self.values(points)
        values = values[np.isfinite(values)]
        return float(np.ptp(np.percentile(values, [10, 90])) or np.inf) if len(values) else np.inf

    def is_convex_between(self, points: Floats) -> bool:
        """Whether it stays below its chords, long and short, from each point to the next."""
        here = self.values(points)
        allowed = NEGLIGIBLE * np.ptp(here) + 10 * NOISE * abs(here).max()
        for share in (1.0, 0.1):
            step = share * (np.roll(points, 1, axis=0) - points)
            bulge = self.values(points + step / 2) - (here + self.values(points + step)) / 2
            if not (bulge <= allowed).all():
                return False
        return True

    @cached_property
    def _tape(self) -> Tape:
        return Tape(len(self.columns), self.g)
