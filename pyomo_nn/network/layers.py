"""The kinds of layer. Each maps flat vectors to flat vectors, one sample to a row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices, Mask
from pyomo_nn.enclosures.curves import LARGEST_EXPONENT, Curve
from pyomo_nn.programs.tolerances import NOISE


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

    pieces = ("off", "on")

    @property
    def size(self) -> int:
        return len(self.slope)

    @property
    def kinks(self) -> Floats:
        """Where one piece ends and the next begins. Each neuron has a column, here and below."""
        return np.zeros((1, self.size))

    @property
    def slopes(self) -> Floats:
        return np.array([self.slope, np.ones(self.size)])

    @property
    def intercepts(self) -> Floats:
        return np.zeros((2, self.size))

    def forward(self, x: Floats) -> Floats:
        return np.where(x >= 0, x, self.slope * x)

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        return np.where(x >= 0, gradient, self.slope * gradient)


@dataclass(frozen=True, eq=False)
class Clip:
    """y = min(max(x, floor), ceiling), both finite: ReLU6 and hard tanh."""

    floor: Floats
    ceiling: Floats

    pieces = ("floor", "linear", "ceiling")

    @property
    def size(self) -> int:
        return len(self.floor)

    @property
    def kinks(self) -> Floats:
        return np.array([self.floor, self.ceiling])

    @property
    def slopes(self) -> Floats:
        return np.outer([0.0, 1.0, 0.0], np.ones(self.size))

    @property
    def intercepts(self) -> Floats:
        return np.array([self.floor, np.zeros(self.size), self.ceiling])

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

    Unless it is `Smooth`, the bounds of later layers rest on its `bounds` alone. Its rows come
    from the function that `embedding.WRITERS` has for its class. It has one source.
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


@dataclass(frozen=True, eq=False)
class Smooth(Nonlinear):
    """y = curve(x) for each of `width` neurons: tanh, sigmoid, softplus, ELU, SiLU, GELU or exp."""

    curve: Curve
    width: int

    description = "a smooth activation"

    @property
    def size(self) -> int:
        return self.width

    @property
    def input_size(self) -> int:
        return self.width

    def forward(self, x: Floats) -> Floats:
        return self.curve(x)

    def backward(self, x: Floats, gradient: Floats) -> Floats:
        return gradient * self.curve.slope(x)

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        least, most = self.curve.offsets(np.zeros(self.width), lower, upper)
        if self.curve.name in ("sigmoid", "softplus", "exp"):  # A log of these must have a value.
            least = np.maximum(least, self.curve(lower) * (1 - NOISE))
        if self.curve.name in ("sigmoid", "tanh"):
            least, most = np.maximum(least, -1), np.minimum(most, 1)
        if self.curve.name == "exp":
            most = np.where(upper > LARGEST_EXPONENT, np.inf, most)
        constant = self.curve(lower)
        return np.where(lower < upper, least, constant), np.where(lower < upper, most, constant)

    def reads(self, neurons: Mask) -> Mask:
        return neurons

    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        return gains * self.curve.steepest(lower, upper)


@dataclass(frozen=True, eq=False)
class Product(Nonlinear):
    """y[i] = x[left[i]] · x[right[i]], where x has `width` entries. Equal indices make a square."""

    left: Indices
    right: Indices
    width: int

    description = "products"

    @property
    def size(self) -> int:
        return len(self.left)

    @property
    def input_size(self) -> int:
        return self.width

    def forward(self, x: Floats) -> Floats:
        return x[:, self.left] * x[:, self.right]

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        ends, left, right = np.array([lower, upper]), self.left, self.right
        corners = _times(ends[:, None, left], ends[None, :, right])
        least, most = corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
        return _padded(np.where(left == right, np.maximum(least, 0), least), most)

    def reads(self, neurons: Mask) -> Mask:
        return np.isin(np.arange(self.width), [self.left[neurons], self.right[neurons]])

    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        """A factor counts as much as the other is large. One without bounds is taken for 1."""
        reach = np.nan_to_num(np.maximum(abs(lower), abs(upper)), posinf=1)
        paths = np.append(gains * reach[self.right], gains * reach[self.left])
        return np.sqrt(np.bincount(np.append(self.left, self.right), paths**2, self.width))


@dataclass(frozen=True, eq=False)
class Power(Nonlinear):
    """y = x ** exponent for each of `width` positive entries, with a negative exponent."""

    exponent: float
    width: int

    description = "a division"

    @property
    def size(self) -> int:
        return self.width

    @property
    def input_size(self) -> int:
        return self.width

    def forward(self, x: Floats) -> Floats:
        return np.where(x > 0, x, np.nan) ** self.exponent

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if not (lower > 0).all():
            raise ValueError(
                "the model divides by a norm that the bounds allow to be zero; "
                "bound one of the features that it normalises away from zero"
            )
        return _padded(self.forward(upper), self.forward(lower))

    def reads(self, neurons: Mask) -> Mask:
        return neurons

    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        return gains * -self.exponent * lower ** (self.exponent - 1)


@dataclass(frozen=True, eq=False)
class Opaque(Nonlinear):
    """y = function(x), which can only be run. So x must be constant, or a block gives `refusal`."""

    function: Callable[[Floats], Floats]
    width: int
    outputs: int
    refusal: str

    description = "a transformer of constants"

    @property
    def size(self) -> int:
        return self.outputs

    @property
    def input_size(self) -> int:
        return self.width

    def forward(self, x: Floats) -> Floats:
        """NaN for a row outside the function's domain."""
        try:
            y = self.function(x)
        except Exception:  # It is the user's code.
            if len(x) > 1:
                return np.vstack([self.forward(half) for half in np.array_split(x, 2)])
            y = np.full((len(x), self.size), np.nan)
        return np.where(np.isfinite(y), y, np.nan)

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        if (lower < upper).any():
            raise ValueError(
                f"{self.refusal}; give numbers, not variables, for the columns that it reads"
            )
        y = self.forward(lower[None])[0]
        if np.isnan(y).any():
            raise ValueError(f"a transformer of the model has no value at {lower.tolist()}")
        return y, y.copy()

    def reads(self, neurons: Mask) -> Mask:
        return np.full(self.width, neurons.any())

    def gains(self, lower: Floats, upper: Floats, gains: Floats) -> Floats:
        return np.zeros(self.width)


def _times(a: Floats, b: Floats) -> Floats:
    """With 0 · ∞ = 0, as no value attains an infinite bound."""
    return np.where(b == 0, 0, a) * np.where(a == 0, 0, b)


def _padded(least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Against rounding. Each end keeps its sign, and a constant stays one."""
    pad = NOISE * (least < most)
    return least * (1 - pad * np.sign(least)), most * (1 + pad * np.sign(most))


Activation = Rectifier | Clip | Maximum
Curved = Smooth | Product | Power  # These have nonlinear rows, of variables `f`.
Step = Affine | Activation | Nonlinear
Layer = Input | Step
