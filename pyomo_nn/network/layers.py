"""The kinds of layer. Each maps flat vectors to flat vectors, one sample to a row."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Input:
    """The network's inputs."""

    size: int


@dataclass(frozen=True, eq=False)
class Affine:
    """y = weight · x + bias, where x is the layer's sources laid end to end."""

    weight: sparse.csr_array
    bias: Floats

    @property
    def size(self) -> int:
        return int(self.weight.shape[0])

    def rows_of_weights(self) -> Indices:
        """The row of each stored weight. On a small layer, NumPy is far quicker than SciPy."""
        starts = self.weight.indptr
        return np.arange(self.size).repeat(starts[1:] - starts[:-1])

    def forward(self, x: Floats) -> Floats:
        return (self.weight @ x.T).T + self.bias

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        return gradient @ self.weight


@dataclass(frozen=True, eq=False)
class Rectifier:
    """y = x where x ≥ 0, else slope · x.

    Slope 0 is the ReLU, a small slope the leaky ReLU, and -1 the absolute value.
    Up to slope 1 this is max(x, slope · x); above it, the minimum.
    """

    slope: Floats

    @property
    def size(self) -> int:
        return len(self.slope)

    def forward(self, x: Floats) -> Floats:
        return np.where(x >= 0, x, self.slope * x)

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        return np.where(x >= 0, gradient, self.slope * gradient)


@dataclass(frozen=True, eq=False)
class Clip:
    """y = min(max(x, floor), ceiling), both finite: ReLU6 and hard tanh."""

    floor: Floats
    ceiling: Floats

    @property
    def size(self) -> int:
        return len(self.floor)

    def forward(self, x: Floats) -> Floats:
        return np.clip(x, self.floor, self.ceiling)

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        return np.where((x >= self.floor) & (x <= self.ceiling), gradient, 0.0)


@dataclass(frozen=True, eq=False)
class Maximum:
    """y[i] = max of x[windows[i]]: max pooling and maxout.

    A window that is shorter than the others repeats one of its entries.
    """

    windows: Indices

    @property
    def size(self) -> int:
        return len(self.windows)

    def forward(self, x: Floats) -> Floats:
        return x[:, self.windows].max(axis=2)

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        winners = self.windows[np.arange(self.size), x[:, self.windows].argmax(axis=2)]
        result = np.zeros_like(x)
        np.add.at(result, (np.arange(len(x))[:, None], winners), gradient)
        return result


Activation = Rectifier | Clip | Maximum
Layer = Input | Affine | Activation
