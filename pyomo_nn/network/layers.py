"""The kinds of layer. Each maps flat vectors to flat vectors, one sample to a row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask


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


class Nonlinear(ABC):
    """A layer that is not a few linear pieces for each neuron, and so answers for itself.

    The bounds of later layers rest on its `bounds` alone. Its rows come from the function that
    `embedding.WRITERS` has for its class. It has one source.
    """

    description: ClassVar[str]  # as messages name it

    @property
    @abstractmethod
    def size(self) -> int: ...

    @property
    @abstractmethod
    def input_size(self) -> int: ...

    @abstractmethod
    def forward(self, x: Floats) -> Floats: ...

    @abstractmethod
    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds on y over a box of x, safe against rounding, and equal where y is constant."""

    @abstractmethod
    def reads(self, neurons: Mask) -> Mask:
        """The entries of x on which these neurons depend."""

    @abstractmethod
    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        """How much a unit of each entry of x matters, given that for y. See `units`."""


Activation = Rectifier | Clip | Maximum
Step = Affine | Activation | Nonlinear
Layer = Input | Step
