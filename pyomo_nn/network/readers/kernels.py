"""Kernels between a feature vector x and each row of `centres`."""

from __future__ import annotations

import math
from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers.activations import rectify
from pyomo_nn.network.tracing.polynomials import monomials
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value


def kernel(
    name: object, x: Value, centres: Floats, gamma: float, offset: float, degree: float
) -> Value:
    """By scikit-learn's name for it."""
    if name == "linear":
        return centres @ x
    if name in ("poly", "polynomial"):
        return polynomial(x, gamma * centres, offset, degree)
    if name == "rbf":
        return through("exp", -squared_distances(x, centres, gamma**0.5))
    if name == "laplacian":
        return through("exp", -gamma * rectify(x - centres, -1.0).sum(axis=1))
    if name == "sigmoid":
        return through("tanh", gamma * centres @ x + offset)
    raise ValueError(f"the kernel {name!r} is not supported; use linear, poly, rbf or sigmoid")


def squared_distances(x: Value, centres: Floats, scale: Floats | float) -> Value:
    """As a sum of squares, and not multiplied out, so that its bounds on a box are exact."""
    return (((x - centres) * scale) ** 2).sum(axis=1)


def polynomial(x: Value, centres: Floats, offset: float, degree: float) -> Value:
    """(centres · x + offset) ** degree. Multiplied out, all centres share their products."""
    if degree != int(degree) or degree < 0:
        raise ValueError(f"a polynomial kernel needs a whole degree, not {degree}")
    degree = int(degree)
    if math.comb(x.size + degree, degree) > len(centres) * max(x.size, degree):
        return (centres @ x + offset) ** degree
    terms = combinations_with_replacement(range(x.size + 1), degree)
    powers = np.array([np.bincount(np.array(term, int), minlength=x.size + 1) for term in terms])
    weights = np.tile(
        math.factorial(degree) / special.factorial(powers).prod(axis=1), (len(centres), 1)
    )
    for factor, own in zip([*centres.T, np.array([offset])], powers.T, strict=True):
        weights *= factor[:, None] ** own
    return weights @ monomials(x, powers[:, :-1])


def by_pairs(duals: Floats, counts: list[int]) -> Floats:
    """An SVC's weight on each support vector, for each pair of classes.

    Row r of `duals` has each vector's weight against the r-th of the classes other than its own.
    """
    owner = np.repeat(np.arange(len(counts)), counts)
    pairs = zip(*np.triu_indices(len(counts), 1), strict=True)
    return np.array([duals[j - 1] * (owner == i) + duals[i] * (owner == j) for i, j in pairs])
