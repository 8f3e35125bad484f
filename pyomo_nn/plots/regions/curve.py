"""A nonlinear row, with its values and gradients at many points at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import itemgetter
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.solvers.backends.nonlinear import Function
from pyomo_nn.solvers.backends.operations import NUMPY

_STEP = 1e-100
_COMPLEX: dict[str, Any] = NUMPY | {
    "abs": lambda t: np.where(t.real < 0, -t, t),
    "max": lambda *terms: reduce(lambda s, t: np.where(s.real < t.real, t, s), terms),
    "min": lambda *terms: reduce(lambda s, t: np.where(s.real > t.real, t, s), terms),
    "sigmoid": lambda t: (1 + np.tanh(t / 2)) / 2,
    "floor": lambda t: NUMPY["floor"](t.real) + 0j,
    "ceil": lambda t: NUMPY["ceil"](t.real) + 0j,
}


@dataclass(frozen=True, eq=False)
class Curve:
    """g(x[columns]) ≤ 0. `g` takes a row of complex values for each column."""

    g: Callable[[Any], Any]
    columns: Indices

    @classmethod
    def of(cls, function: Function, sign: float = 1.0, side: float = 0.0) -> Curve:
        """sign · (function − side) ≤ 0."""
        leaves = [itemgetter(k) for k in range(len(function.columns))]
        body = _as_function(function.expression(leaves, _composed))
        return cls(lambda own: sign * (body(own) - side), function.columns)

    @classmethod
    def sides_of(cls, function: Function) -> list[Curve]:
        sides = (1.0, function.upper), (-1.0, function.lower)
        return [cls.of(function, sign, side) for sign, side in sides if np.isfinite(side)]

    def values(self, points: Floats) -> Floats:
        """For a point in each row. NaN where g has no value."""
        with np.errstate(all="ignore"):
            values = self.g(points.T[self.columns] + 0j) + np.zeros(len(points))
        return np.where(np.isfinite(values) & (values.imag == 0), values.real, np.nan)

    def tangents(self, points: Floats) -> tuple[Floats, Floats]:
        """Values, and gradients in `columns`: g(x + ih) = g(x) + ih·g′(x), for a tiny h."""
        size = len(self.columns)
        with np.errstate(all="ignore"):
            own = points.T[self.columns, :, None] + 1j * _STEP * np.eye(size)[:, None, :]
            stepped = self.g(own)
            defined = (np.isfinite(stepped) & (abs(stepped.imag) < 1e-30)).all(axis=1)
            return np.where(defined, stepped[:, 0].real, np.nan), stepped.imag / _STEP

    def spread(self, points: Floats) -> float:
        """How much it varies over most of these points; infinite if that says nothing."""
        values = self.values(points)
        values = values[np.isfinite(values)]
        return float(np.ptp(np.percentile(values, [10, 90])) or np.inf) if len(values) else np.inf

    def is_convex_between(self, points: Floats) -> bool:
        """Whether it stays below its chords, long and short, from each point to the next."""
        here = self.values(points)
        allowed = 1e-9 * np.ptp(here) + 1e-13 * abs(here).max()
        for share in (1.0, 0.1):
            step = share * (np.roll(points, 1, axis=0) - points)
            bulge = self.values(points + step / 2) - (here + self.values(points + step)) / 2
            if not (bulge <= allowed).all():
                return False
        return True


def _as_function(term: Any) -> Callable[[Any], Any]:
    return term if callable(term) else lambda _: term


def _composed(name: str, arguments: list[Any]) -> Callable[[Any], Any]:
    """An arithmetic of functions, so that Pyomo's expression is walked only once."""
    operation, parts = _COMPLEX[name], [_as_function(argument) for argument in arguments]
    return lambda own: operation(*[part(own) for part in parts])
