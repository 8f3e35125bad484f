"""What is drawn of a set: a polytope, or outlines in the plane."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.programs.tolerances import TINY
from pyomo_nn.teaching.polytope import TOLERANCE, Polytope

ALIKE = 0.005
"""Of the ranges. Curved shapes that are nearer to each other than this cannot be told apart."""


@dataclass(frozen=True, eq=False)
class Shape:
    """`faces` are closed loops. Those of a convex shape are the faces of its `polytope`."""

    faces: list[Floats]
    polytope: Polytope | None = None
    exact: bool = False

    @classmethod
    def of(cls, polytope: Polytope, exact: bool) -> Shape:
        return cls(polytope.outlines(), polytope, exact)

    @property
    def corners(self) -> Floats:
        return np.vstack(self.faces)

    def coincides_with(self, other: Shape) -> bool:
        pairs = (self, other), (other, self)
        if self.polytope is not None and other.polytope is not None:
            excess = max(a.polytope.excess(b.corners).max() for a, b in pairs if a.polytope)
            return bool(excess <= (TOLERANCE if self.exact and other.exact else ALIKE))
        widths = np.ptp(np.vstack([self.corners, other.corners]), axis=0)
        widths[widths == 0] = 1
        return all(a.distances(b.corners, widths).max() <= ALIKE for a, b in pairs)

    def distances(self, points: Floats, widths: Floats) -> Floats:
        """From each point to the outline, with each axis measured by its width."""
        starts = self.corners / widths
        steps = np.vstack([np.roll(face, -1, axis=0) for face in self.faces]) / widths - starts
        offsets = points[:, None] / widths - starts
        shares = (offsets * steps).sum(axis=2) / ((steps**2).sum(axis=1) + TINY)
        return np.linalg.norm(offsets - shares.clip(0, 1)[..., None] * steps, axis=2).min(axis=1)

    def area(self, widths: Floats) -> float:
        """In the plane, as a share of a box of these widths."""
        twice = 0.0
        for face in self.faces:
            x, y = ((face - face[0]) / widths).T[:2]
            twice += x @ np.roll(y, -1) - y @ np.roll(x, -1)
        return abs(twice) / 2
