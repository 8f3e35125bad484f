"""Convex rows as cuts, so that an LP finds the farthest point of a curved convex set (Kelley)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats
from pyomo_nn.plots.regions.curve import Curve
from pyomo_nn.programs.cut_pool import CutPool
from pyomo_nn.programs.cuts import Cuts
from pyomo_nn.programs.tolerances import TINY

_INWARDS = np.array([0, 1e-6, 1e-4, 1e-2, 0.1])[:, None]


@dataclass(frozen=True, eq=False)
class Tangents:
    """g(p) + ∇g(p)·(x − p) ≤ 0 for each convex curve g, and the cuts of `pool`.

    A cut is made if it is deeper than `accuracy`, with each column measured by its `widths`.
    A share of a variable far from 0 is wide, so the curve's own `spreads` are a measure too.
    """

    curves: list[Curve]
    spreads: list[float]
    pool: CutPool | None
    centre: Floats
    widths: Floats
    accuracy: float

    def separate(self, point: Floats, tolerance: float) -> Cuts:
        found = [self.pool.separate(point, tolerance)] if self.pool else []
        # At the edge of its domain, a root or a logarithm has no tangent. Further in, it has.
        places = point + _INWARDS * (self.centre - point)
        rows, sides = [], []
        for curve, spread in zip(self.curves, self.spreads, strict=True):
            own = curve.columns
            values, slopes = curve.tangents(places)
            with np.errstate(all="ignore"):
                excess = values + (slopes * (point - places)[:, own]).sum(axis=1)
                steepness = np.linalg.norm(slopes * self.widths[own], axis=1)
                depths = excess / (steepness + TINY)
                deep = excess > self.accuracy * np.minimum(steepness, spread)
            best = int(np.where(deep, depths, -np.inf).argmax())
            if deep[best]:
                rows.append(np.zeros(len(point)))
                rows[-1][own] = slopes[best]
                sides.append(rows[-1] @ point - excess[best])
        if rows:
            found.append(Cuts(sparse.csr_array(rows), np.array(sides), np.full(len(rows), -1)))
        return Cuts.stack(found, len(point))
