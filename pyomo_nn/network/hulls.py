"""The clusters of some data, and the points that span the convex hull of each. No Pyomo."""

from __future__ import annotations

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import ConvexHull, QhullError

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.programs.tolerances import ROUNDING

_STARTS = 5  # of k-means, which may end in a poor local optimum
_MOST_DIMENSIONS = 5  # Beyond, Qhull takes seconds, and few points are inside the hull.
_MOST_FOR_SLABS = 8  # columns: as many inputs as cells are tried on
_LEAST_ENTRY = 1e-3  # of an axis: less would only strain a solver


def clustered(points: Floats, count: int) -> Indices:
    """Each point's cluster, by k-means. The same points always get the same clusters."""
    best, least = np.zeros(len(points), dtype=int), np.inf
    count = min(count, len(np.unique(points, axis=0)))
    for seed in range(_STARTS if count > 1 else 0):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a cluster is empty
            centres, labels = kmeans2(points, count, minit="++", seed=seed)
        if (spread := ((points - centres[labels]) ** 2).sum()) < least:
            best, least = labels, spread
    return best


def spanning(points: Floats) -> Indices:
    """Some of the points, with the same convex hull: its vertices, in few dimensions.

    >>> spanning(np.array([[0, 0], [1, 1], [3, 3], [0, 0.0]]))
    array([0, 2])
    """
    distinct = np.sort(np.unique(points, axis=0, return_index=True)[1])
    centred = points[distinct] - points[distinct].mean(axis=0)
    axes, lengths, _ = np.linalg.svd(centred, full_matrices=False)
    flat = axes[:, lengths > ROUNDING * lengths[0]]  # Qhull needs a hull with an inside.
    if flat.shape[1] == 1:
        return distinct[np.sort([flat.argmin(), flat.argmax()])]
    if not 1 < flat.shape[1] <= _MOST_DIMENSIONS:
        return distinct
    try:
        return distinct[np.sort(ConvexHull(flat).vertices)]
    except QhullError:
        return distinct


def principal_axes(points: Floats) -> Floats:
    """Each has a largest entry of one. There are none for many columns, where slabs are no use."""
    size = points.shape[1]
    if not 1 < size <= min(_MOST_FOR_SLABS, len(points)):
        return np.zeros((0, size))
    axes = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[2]
    axes /= abs(axes).max(axis=1, keepdims=True)
    return np.where(abs(axes) < _LEAST_ENTRY, 0, axes)
