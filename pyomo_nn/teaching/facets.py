"""The facets of the convex hull of points that span their whole space."""

from __future__ import annotations

import numpy as np
from scipy import linalg, spatial

from pyomo_nn._arrays import Floats, Indices

MAX_FACETS = 3_000
_QHULL_DIMENSIONS = 7
_TOUCHING = 1e-8  # a point this near a facet is on it, as far as an LP can place it


class TooLarge(ValueError):
    """A polytope has too many facets, or faces, to list."""


def corners_and_normals(points: Floats) -> tuple[Indices, Floats]:
    """Which points to keep as the vertices, and outward normals. A normal may repeat."""
    dimension = points.shape[1]
    if dimension == 0:
        return np.array([0]), np.zeros((0, 0))
    if dimension == 1:
        return np.array([points.argmin(), points.argmax()]), np.array([[-1.0], [1.0]])
    if dimension > _QHULL_DIMENSIONS:
        return np.arange(len(points)), _double_description(points)
    try:
        # Many points to a facet is usual here, and rounding must not split such a facet.
        hull = spatial.ConvexHull(points, qhull_options="Qx C-1e-10")
    except spatial.QhullError:
        hull = spatial.ConvexHull(points, qhull_options="QJ")
    return hull.vertices, hull.equations[:, :-1]


def _double_description(points: Floats) -> Floats:
    """Motzkin's method: start from a simplex, and add one point at a time.

    An extended formulation has many dimensions but few facets, each with very many vertices.
    Qhull would cut those into millions of simplices; this keeps each facet whole.
    """
    lifted = np.column_stack([points, np.ones(len(points))])
    size = lifted.shape[1]
    order = linalg.qr(lifted.T, mode="r", pivoting=True)[1]
    lifted = lifted[[*order[:size], *sorted(order[size:])]]
    # A facet is a vector f, with f · (point, 1) ≥ 0 inside.
    facets = linalg.inv(lifted[:size]).T
    for count in range(size, len(lifted)):
        facets /= np.linalg.norm(facets, axis=1, keepdims=True)
        slack = facets @ lifted[count]
        kept, lost = np.flatnonzero(slack > _TOUCHING), np.flatnonzero(slack < -_TOUCHING)
        touches = (abs(facets @ lifted[:count].T) <= _TOUCHING).astype(np.float32)
        turned = []
        for j in lost:
            # Neighbours share a ridge: enough points, and no third facet has all of them.
            near = kept[touches[kept] @ touches[j] >= size - 2]
            shared = touches[near] * touches[j]
            neighbours = near[(shared @ (1 - touches).T == 0).sum(axis=1) == 2]
            # Turn the lost facet about each ridge until it meets the new point.
            turned.append(slack[neighbours, None] * facets[j] - slack[j] * facets[neighbours])
        facets = np.vstack([np.delete(facets, lost, axis=0), *turned])
        if len(facets) > MAX_FACETS:
            raise TooLarge(f"over {MAX_FACETS:,} facets")
    return -facets[:, :-1]
