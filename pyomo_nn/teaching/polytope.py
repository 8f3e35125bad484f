"""Small polytopes by their vertices and facets. They may be flat, or a single point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.teaching.facets import corners_and_normals

TOLERANCE = 1e-6
"""A point is outside when it is this far out, each coordinate measured by the polytope's width."""

_NOISE = 1e-8  # of the width: how well an LP places a vertex
_FLAT = 1e-10  # of a coordinate's size: a width that is only the LP's error
_LEAST_UNIT = 1e-5  # of a coordinate's size
_MAX_ROUNDS = 200

Oracle = Callable[[Floats], Floats]
"""Given a direction, returns a point of a convex set that is farthest along it."""


@dataclass(frozen=True, eq=False)
class Polytope:
    """The convex hull of `vertices`, where normals · p ≤ offsets. An equation is two of these."""

    vertices: Floats
    normals: Floats
    offsets: Floats

    @classmethod
    def around(cls, points: Floats) -> Polytope:
        """Facets are found within the flat that the points span."""
        frame = _Frame(points)
        corners, normals = corners_and_normals(frame.within(points))
        return frame.polytope(points[corners], normals)

    @classmethod
    def of(cls, farthest: Oracle, size: int, accuracy: float = 0.0) -> Polytope:
        """Grow a hull from inside: push on each facet, until none gives way by over `accuracy`."""
        firm: set[bytes] = set()
        polytope = cls.around(np.array([farthest(d) for d in (*np.eye(size), *-np.eye(size))]))
        for _ in range(_MAX_ROUNDS):
            found = np.empty((0, size))
            for normal, offset in zip(polytope.normals, polytope.offsets, strict=True):
                # A facet that held is known by its vertices, since its normal is computed anew.
                facet = polytope.vertices[polytope.vertices @ normal > offset - _NOISE]
                key = np.unique(facet, axis=0).tobytes() + np.sign(normal).tobytes()
                if accuracy and polytope.dimension == size and key in firm:
                    continue
                found = np.vstack([found, farthest(normal)])
                if found[-1] @ normal - offset <= accuracy:
                    firm.add(key)
            outside = polytope.excess(found) > max(accuracy, 10 * _NOISE)
            if not outside.any():
                return polytope
            polytope = cls.around(np.vstack([polytope.vertices, found[outside]]))
        raise ValueError("the vertices do not converge; rescale the disjunction's variables")

    @property
    def centre(self) -> Floats:
        return self.vertices.mean(axis=0)

    @cached_property
    def dimension(self) -> int:
        return _Frame(self.vertices).dimension

    def excess(self, points: Floats) -> Floats:
        """How far outside each point is."""
        return (points @ self.normals.T - self.offsets).max(axis=-1)

    def beyond(self, normal: Floats, offset: float) -> Polytope | None:
        """The part with normal · p ≥ offset, if there is one."""
        height = self.vertices @ normal - offset
        above, below = np.flatnonzero(height >= 0), np.flatnonzero(height < 0)
        if not len(above):
            return None
        i, j = (pairs.ravel() for pairs in np.meshgrid(above, below))
        share = (height[i] / (height[i] - height[j]))[:, None]
        crossings = (1 - share) * self.vertices[i] + share * self.vertices[j]
        return Polytope.around(np.vstack([self.vertices[above], crossings]))

    def outlines(self) -> list[Floats]:
        """For drawing a polytope of up to three dimensions: each face's corners, in order."""
        if self.dimension < 3:
            return [_in_order(self.vertices)]
        touching = abs(self.normals @ self.vertices.T - self.offsets[:, None]) <= TOLERANCE
        return [_in_order(self.vertices[face]) for face in np.unique(touching, axis=0)]


def uncovered(region: Polytope, parts: Sequence[Polytope]) -> Floats | None:
    """A point of `region` that lies in none of `parts`, if there is one."""
    if not parts:
        return region.centre
    excess = np.array([part.excess(region.vertices) for part in parts])
    if excess.min(axis=0).max() > TOLERANCE:
        return region.vertices[excess.min(axis=0).argmax()]
    if excess.max(axis=1).min() <= TOLERANCE:
        return None
    for normal, offset in zip(parts[0].normals, parts[0].offsets, strict=True):
        rest = region.beyond(normal, offset + 2 * TOLERANCE)
        if rest is not None and (point := uncovered(rest, parts[1:])) is not None:
            return point
    return None


class _Frame:
    """Coordinates in which some points have width 1, split along and across their flat."""

    def __init__(self, points: Floats) -> None:
        self.origin, widths = points.mean(axis=0), np.ptp(points, axis=0)
        size = abs(points).max(axis=0)
        self.unit = np.where(widths > _FLAT * (1 + size), widths, 1.0)
        # A range far narrower than its values is known only as well as those values are.
        self.unit = np.maximum(self.unit, _LEAST_UNIT * size)
        scaled = (points - self.origin) / self.unit
        axes = linalg.svd(scaled, full_matrices=len(points) < len(size))[2]
        spread = np.ptp(scaled @ axes.T, axis=0) > 5 * _NOISE
        self.along, self.across = axes[spread], axes[~spread]
        self.dimension = len(self.along)

    def within(self, points: Floats) -> Floats:
        return (points - self.origin) / self.unit @ self.along.T

    def polytope(self, vertices: Floats, inner_normals: Floats) -> Polytope:
        normals = np.vstack([inner_normals @ self.along, self.across, -self.across])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        # Qhull cuts a facet into simplices, and repeats its normal for each.
        normals = normals[_distinct(normals)] / self.unit
        return Polytope(vertices, normals, (normals @ vertices.T).max(axis=1))


def _distinct(rows: Floats) -> Indices:
    return np.unique(np.round(rows / _NOISE) + 0.0, axis=0, return_index=True)[1]


def _in_order(corners: Floats) -> Floats:
    inner = _Frame(corners).within(corners)
    return corners[np.argsort(np.arctan2(*inner.T[:2]))] if inner.shape[1] >= 2 else corners
