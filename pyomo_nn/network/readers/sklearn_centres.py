"""Models that give the label of the nearest centre: k-means and nearest centroids."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.tracing.tensor import Value


def k_means(model: Any, x: Value, inputs: Inputs) -> Value:
    return _nearness(x, np.array(model.cluster_centers_, dtype=float))


def nearest_centroid(model: Any, x: Value, inputs: Inputs) -> Value:
    """With unequal priors, distances are in each feature's deviation within the classes."""
    centres, priors = np.array(model.centroids_, dtype=float), getattr(model, "class_prior_", [1])
    if model.metric not in ("euclidean", "manhattan"):
        raise ValueError(f"a NearestCentroid with metric={model.metric!r} is not supported")
    is_even = np.allclose(priors, 1 / len(priors))
    if not is_even:
        scale = np.where(model.within_class_std_dev_ > 0, model.within_class_std_dev_, 1)
        x, centres = x / scale, centres / scale
    if model.metric == "euclidean":
        return _nearness(x, centres) + (0 if is_even else 2 * np.log(priors))
    distances = rectify(x - centres, -1.0).sum(axis=1)
    return -distances if is_even else 2 * np.log(priors) - distances**2


def _nearness(x: Value, centres: Floats) -> Value:
    """|x − c̄|² − |x − c|² for each centre c, with c̄ their mean. That is linear in x."""
    mean = centres.mean(axis=0)
    return 2 * (centres - mean) @ (x - mean) - ((centres - mean) ** 2).sum(axis=1)
