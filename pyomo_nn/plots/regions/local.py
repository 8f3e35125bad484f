"""Local search in a set that is not convex. Whatever it returns satisfies every row."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from pyomo_nn._arrays import Floats
from pyomo_nn.plots.regions.curve import Curve
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.program import Program
from pyomo_nn.programs.tolerances import FEASIBLE, TINY, USUAL

Goal = Callable[[Floats], tuple[float, Floats]]
"""A function to minimise, of about unit size: its value and its gradient at a point."""

_SLACK = 1e-8  # SLSQP calls two rows that face each other incompatible, unless they leave room.
_CUT_ROUNDS = 30
_INSIDE = 1e-10  # of the ranges
_CONSTANT = 1e-10  # of a row's terms: the equalities leave it no more room to vary
_FLATTEST = 1e-3  # of a curve's steepness at the samples: a flat start must not blow its row up


class LocalSearch:
    """SLSQP over x = centre + basis · u, which keeps the linear equalities and is of unit size.

    `samples` are points that satisfy the linear rows, and `widths` the ranges that those allow.
    """

    def __init__(
        self,
        program: Program,
        pool: CutPool | None,
        curves: list[Curve],
        samples: Floats,
        widths: Floats,
    ) -> None:
        self._pool, self._curves, self._centre = pool, curves, samples.mean(axis=0)
        matrix, equal = program.matrix.toarray(), program.row_lower == program.row_upper
        free = np.diag(widths)[:, widths > 0]
        equations = matrix[equal] @ free
        equations /= np.linalg.norm(equations, axis=1, keepdims=True) + TINY
        self._basis = free @ linalg.null_space(equations) if equal.any() else free
        self._inverse = np.linalg.pinv(self._basis / np.where(widths > 0, widths, 1)[:, None])
        self._inverse /= np.where(widths > 0, widths, 1)

        # Just within the bounds, where a root has a value and a slope.
        self._box = program.lower + _INSIDE * widths, program.upper - _INSIDE * widths
        self._rows, self._sides = np.zeros((0, self._basis.shape[1])), np.zeros(0)
        rows, self._widths = np.vstack([matrix[~equal], np.eye(len(widths))]), widths
        self._add(rows, np.append(program.row_upper[~equal], program.upper))
        self._add(-rows, -np.append(program.row_lower[~equal], program.lower))
        self._measures = widths * ~program.integer  # A big M must not excuse a broken row.
        self._scales = self._steepness(samples[:100])
        self._scales = np.minimum(self._scales, [curve.spread(samples) for curve in curves])

    def minimize(self, goal: Goal, start: Floats) -> Floats | None:
        """The best point of the set that it meets on its way from `start`, if any."""
        # Within wide bounds, a curve is far flatter near the set than it is at the samples.
        scales = self._steepness(start[None]).clip(_FLATTEST * self._scales, self._scales)
        for _ in range(_CUT_ROUNDS):
            # A little inside, since a perspective has no direction to offer at z = 0.
            point = self._descend(goal, 0.99 * self._inverse @ (start - self._centre), scales)
            if point is None or not self._pool:
                return point
            cuts = self._pool.separate(point, 10 * FEASIBLE)
            if not len(cuts):
                return point
            self._add(cuts.matrix.toarray(), cuts.upper)
        return None

    def _add(self, rows: Floats, sides: Floats) -> None:
        """rows · x ≤ sides."""
        inner = rows @ self._basis
        norms = np.linalg.norm(inner, axis=1)
        kept = np.isfinite(sides) & (norms > _CONSTANT * (abs(rows) @ self._widths))
        self._rows = np.vstack([self._rows, inner[kept] / norms[kept, None]])
        self._sides = np.append(self._sides, (sides - rows @ self._centre)[kept] / norms[kept])

    def _descend(self, goal: Goal, start: Floats, scales: Floats) -> Floats | None:
        best, least, slopes = None, np.inf, np.zeros((len(self._curves), len(start)))
        latest, steepness = None, np.ones(len(self._curves))

        def room(u: Floats) -> Floats:
            nonlocal best, least, latest
            x, values = self._centre + self._basis @ u, np.ones(len(self._curves))
            for k, (curve, scale) in enumerate(zip(self._curves, scales, strict=True)):
                (value,), (slope,) = curve.tangents(x.clip(*self._box)[None])
                if value == value:  # Where it has no value, it counts as broken.
                    values[k], slopes[k] = value / scale, slope @ self._basis[curve.columns] / scale
                    steepness[k] = np.linalg.norm(slope * self._measures[curve.columns]) / scale
            left, latest = np.append(self._sides - self._rows @ u, -values), u.copy()
            inside = left.min() > -FEASIBLE and (values <= FEASIBLE * (steepness + 0.02)).all()
            if inside and (reached := goal(x)[0]) < least:
                best, least = x.clip(*self._box), reached
            return left + _SLACK

        def jacobian(u: Floats) -> Floats:
            if latest is None or (u != latest).any():
                room(u)
            return -np.vstack([self._rows, slopes])

        def objective(u: Floats) -> tuple[float, Floats]:
            value, gradient = goal(self._centre + self._basis @ u)
            return value, gradient @ self._basis

        if not len(start):
            room(start)
            return best
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            optimize.minimize(
                objective,
                start,
                jac=True,
                method="SLSQP",
                constraints={"type": "ineq", "fun": room, "jac": jacobian},
                options={"ftol": USUAL, "maxiter": 60},
            )
        return best

    def _steepness(self, points: Floats) -> Floats:
        """How much each curve would change across the ranges, at its typical slope here."""
        typical = []
        for curve in self._curves:
            values, slopes = curve.tangents(points)
            norms = np.linalg.norm(slopes[values == values] * self._measures[curve.columns], axis=1)
            typical.append(np.median(norms[norms > 0]) if norms.any() else 1.0)
        return np.array(typical)
