"""Tensors that depend on the network's inputs, and the arithmetic that keeps them affine.

A reader runs the network once on such tensors; the graph is what that run leaves behind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.enclosures.curves import Curve
from pyomo_nn.network.layers import Affine, Clip, Nonlinear, Rectifier, Smooth
from pyomo_nn.network.tracing.builder import GraphBuilder, selection
from pyomo_nn.network.tracing.indexing import (
    Shape,
    check_product,
    common_shape,
    groups_along,
    positions,
    product_shape,
    weighted_sums,
)
from pyomo_nn.network.tracing.limits import check_size

UNBOUNDED = 3.4e38  # exporters write the largest float32 to mean infinity


class Tensor:
    """An array whose entries, in C order, are `weight · columns + bias`.

    Its public methods are NumPy's. Those that are not affine add a layer to the graph.
    """

    def __init__(
        self, builder: GraphBuilder, weight: sparse.csr_array, bias: Floats, shape: Sequence[int]
    ) -> None:
        self._builder = builder
        self._weight = sparse.csr_array(weight)
        self._weight.eliminate_zeros()
        self._bias = bias
        self.shape: Shape = tuple(int(length) for length in shape)
        self.ndim = len(self.shape)
        self.size = math.prod(self.shape)

    @property
    def _function(self) -> Affine:
        return Affine(self._builder.widen(self._weight), self._bias)

    def __array_ufunc__(self, function: np.ufunc, method: str, *values: Any, **options: Any) -> Any:
        """For `array + tensor`, and for the NumPy functions that a user's own reader may call."""
        name = function.__name__
        if method != "__call__" or options:
            return NotImplemented
        if name in _CURVES:
            return self._activate(_CURVES[name], Smooth(Curve(_CURVES[name]), self.size))
        if name in _REFLECTED and values[0] is not self:
            return getattr(self, _REFLECTED[name])(values[0])
        return _UFUNCS[name](*values) if name in _UFUNCS else NotImplemented

    def __getitem__(self, key: Any) -> Tensor:
        return self._take(positions(self.shape)[key])

    def reshape(self, *shape: Any) -> Tensor:
        new_shape = np.empty(self.shape, dtype=bool).reshape(*shape).shape
        return Tensor(self._builder, self._weight, self._bias, new_shape)

    def transpose(self, *axes: Any) -> Tensor:
        return self._take(positions(self.shape).transpose(*axes))

    def sum(self, axis: int | Shape | None = None, keepdims: bool = False) -> Tensor:
        groups, shape = groups_along(self.shape, axis, keepdims)
        return self._map(weighted_sums(groups, 1.0, self.size), shape)

    def mean(self, axis: int | Shape | None = None, keepdims: bool = False) -> Tensor:
        total = self.sum(axis, keepdims)
        return total / (self.size / total.size)

    def max(self, axis: int | Shape | None = None, keepdims: bool = False) -> Tensor:
        return self._window_max(*groups_along(self.shape, axis, keepdims), kind="max")

    def min(self, axis: int | Shape | None = None, keepdims: bool = False) -> Tensor:
        return -(-self).max(axis, keepdims)

    def clip(self, min: ArrayLike | None = None, max: ArrayLike | None = None) -> Tensor:
        floor = np.broadcast_to(constant(-np.inf if min is None else min, "a bound"), self.shape)
        ceiling = np.broadcast_to(constant(np.inf if max is None else max, "a bound"), self.shape)
        if ((floor > -UNBOUNDED) & (floor < ceiling) & (ceiling < UNBOUNDED)).all():
            return self._activate("clip", Clip(floor.flatten(), ceiling.flatten()))
        return -(-self._at_least(floor))._at_least(-ceiling)

    def __abs__(self) -> Tensor:
        return self._rectify(-1.0)

    def __add__(self, other: Tensor | ArrayLike) -> Tensor:
        addend = self._lift(other)
        shape = common_shape(self.shape, addend.shape)
        a, b = self._broadcast(shape)._function, addend._broadcast(shape)._function
        return Tensor(self._builder, a.weight + b.weight, a.bias + b.bias, shape)

    def __mul__(self, other: Tensor | ArrayLike) -> Tensor:
        if isinstance(other, Tensor):
            return self._times(other)
        factor = np.asarray(other, dtype=float)
        shape = common_shape(self.shape, factor.shape)
        scaling = sparse.diags_array(np.broadcast_to(factor, shape).ravel(), format="csr")
        return self._broadcast(shape)._map(scaling, shape)

    def __pow__(self, exponent: Tensor | ArrayLike) -> Tensor:
        degree = constant(exponent, "an exponent")
        if degree.size != 1 or degree.ndim > self.ndim or degree.item() % 1 or degree.item() < 0:
            raise ValueError("an exponent must be one whole number, and not negative")
        half, odd = divmod(int(degree.item()), 2)
        if not half:
            return self if odd else self * 0.0 + 1.0
        root = self**half
        return root * root * self if odd else root * root

    def __truediv__(self, other: Tensor | ArrayLike) -> Tensor:
        divisor = constant(other, "a divisor")
        if not divisor.all():
            raise ValueError("division by zero")
        return self * (1 / divisor)

    def __rtruediv__(self, other: ArrayLike) -> Tensor:
        raise _not_constant("a divisor")

    def __neg__(self) -> Tensor:
        return self * -1.0

    def __sub__(self, other: Tensor | ArrayLike) -> Tensor:
        return self + -self._lift(other)

    def __rsub__(self, other: ArrayLike) -> Tensor:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __matmul__(self, other: Tensor | ArrayLike) -> Tensor:
        matrix = constant(other, "one factor of a product")
        shape = product_shape(self.shape, matrix.shape)
        # Entry (…, i, j) of the product pairs row i of the tensor with column j of the matrix.
        rows = np.atleast_2d(positions(self.shape))[..., :, None, :]
        columns = matrix[None] if matrix.ndim == 1 else matrix.swapaxes(-1, -2)
        return self._combine(rows, columns[..., None, :, :], shape)

    def __rmatmul__(self, other: ArrayLike) -> Tensor:
        matrix = constant(other, "one factor of a product")
        shape = product_shape(matrix.shape, self.shape)
        entries = positions(self.shape)
        columns = entries[None] if self.ndim == 1 else entries.swapaxes(-1, -2)
        rows = np.atleast_2d(matrix)[..., :, None, :]
        return self._combine(columns[..., None, :, :], rows, shape)

    def _times(self, other: Tensor) -> Tensor:
        """An entry of which one factor is constant stays affine."""
        shape = common_shape(self.shape, other.shape)
        left = np.broadcast_to(positions(self.shape), shape)
        right = np.broadcast_to(positions(other.shape), shape) + self.size
        both = _join([self, other])
        is_constant, bias = np.diff(both._weight.indptr) == 0, both._bias
        varies = ~is_constant[left] & ~is_constant[right]
        result = both._take(np.where(is_constant[left], right, left))
        result *= np.where(is_constant[left], bias[left], bias[right]) * ~varies
        if not varies.any():
            return result
        columns = self._builder.multiply(left[varies], right[varies], both._function)
        products = from_columns(self._builder, columns, columns.shape)
        places = np.where(
            varies, varies.cumsum().reshape(shape) - 1 + result.size, positions(shape)
        )
        return _join([result, products])._take(places)

    def _at_least(self, floor: Floats) -> Tensor:
        """max(x, floor) = relu(x - floor) + floor. Slope 1 passes an entry that has no floor."""
        absent = floor <= -UNBOUNDED
        shift = np.where(absent, 0.0, floor)
        return (self - shift)._rectify(absent.astype(float)) + shift

    def _rectify(self, slope: Floats | float) -> Tensor:
        slopes = np.broadcast_to(slope, self.shape).flatten()
        if (slopes == 1).all():
            return self
        kind = "relu" if not slopes.any() else "abs" if (slopes == -1).all() else "leaky_relu"
        return self._activate(kind, Rectifier(slopes))

    def _activate(self, kind: str, layer: Rectifier | Clip | Smooth) -> Tensor:
        return self._through(kind, layer).reshape(self.shape)

    def _through(self, kind: str, layer: Rectifier | Clip | Nonlinear) -> Tensor:
        columns = self._builder.activate(kind, layer, self._function)
        return from_columns(self._builder, columns, columns.shape)

    def _window_max(self, windows: Indices, shape: Shape, kind: str) -> Tensor:
        """The maximum over each row of `windows`: our positions, or -1 for padding."""
        competes = (windows >= 0) & ~(self._bias[windows] <= -UNBOUNDED)
        if not competes.any(axis=1).all():
            raise ValueError("a window holds nothing but padding")
        first = windows[np.arange(len(windows)), competes.argmax(axis=1)]
        windows = np.where(competes, windows, first[:, None])[:, competes.any(axis=0)]
        if (windows == first[:, None]).all():
            return self._take(first.reshape(shape))
        columns = self._builder.maximize(kind, windows, self._function)
        return from_columns(self._builder, columns, shape)

    def _combine(self, entries: Indices, weights: Floats, shape: Shape) -> Tensor:
        """Sums of `weights` times our `entries`, over the last axis of both."""
        return self._map(weighted_sums(entries, weights, self.size), shape)

    def _map(self, matrix: sparse.csr_array, shape: Shape) -> Tensor:
        """`matrix` times our entries."""
        weight = self._function.weight
        check_product(matrix, weight)
        return Tensor(self._builder, matrix @ weight, matrix @ self._bias, shape)

    def _take(self, entries: Indices) -> Tensor:
        rows = np.ravel(entries)
        check_size([np.diff(self._weight.indptr)[rows].sum()], "a layer's matrix")
        return Tensor(self._builder, self._weight[rows], self._bias[rows], np.shape(entries))

    def _broadcast(self, shape: Shape) -> Tensor:
        if shape == self.shape:
            return self
        return self._take(np.broadcast_to(positions(self.shape), shape))

    def _lift(self, value: Tensor | ArrayLike) -> Tensor:
        """`value` as a tensor of the same network."""
        if isinstance(value, Tensor):
            return value
        array = np.asarray(value, dtype=float)
        weight = sparse.csr_array((array.size, self._builder.width))
        return Tensor(self._builder, weight, array.ravel(), array.shape)


Value = Tensor | NDArray[Any]

_CURVES = {"exp": "exp", "expit": "sigmoid", "tanh": "tanh"}
_REFLECTED = {"add": "__radd__", "subtract": "__rsub__", "multiply": "__rmul__"}
_REFLECTED |= {"divide": "__rtruediv__", "matmul": "__rmatmul__"}
_UFUNCS: dict[str, Callable[..., Any]] = {
    "absolute": abs,
    "maximum": lambda a, b: (a - b).clip(0) + b,
    "minimum": lambda a, b: a - (a - b).clip(0),
    "square": lambda x: x * x,
}


def from_columns(builder: GraphBuilder, columns: Indices, shape: Shape) -> Tensor:
    """The tensor that holds the given inputs or activations."""
    return Tensor(builder, selection(columns, builder.width), np.zeros(len(columns)), shape)


def finish(outputs: Sequence[Value]) -> nx.DiGraph:
    """The graph whose outputs are `outputs`, flattened and laid end to end."""
    if not any(isinstance(output, Tensor) and output.size for output in outputs):
        raise ValueError("the network has no output that depends on its inputs")
    joined = _join(outputs)
    return joined._builder.finish(joined._function)


def rearrange(move: Callable[..., Any], *values: Value) -> Value:
    """`move(*values)`, for a NumPy function that only moves, copies or drops entries.

    It is run on arrays of positions, which show where each entry goes.
    """
    if not any(isinstance(value, Tensor) for value in values):
        return np.asarray(move(*values))
    starts = np.cumsum([0, *(value.size for value in values)])
    numbered = [positions(value.shape) + starts[i] for i, value in enumerate(values)]
    return _join(values)._take(move(*numbered))


def combine(x: Value, entries: Indices, weights: Floats) -> Value:
    """The sums of `weights` times the flat `entries` of `x`, over the last axis."""
    if isinstance(x, Tensor):
        return x._combine(entries, weights, entries.shape[:-1])
    return (x.ravel()[entries] * weights).sum(axis=-1)


def concatenate(values: Sequence[Value], axis: int) -> Value:
    check_size([sum(value.size for value in values)])
    return rearrange(lambda *arrays: np.concatenate(arrays, axis), *values)


def constant(value: Tensor | ArrayLike, role: str) -> Floats:
    """`value` in float64. It is an error if it depends on the inputs."""
    if isinstance(value, Tensor):
        raise _not_constant(role)
    return np.asarray(value, dtype=float)


def _join(values: Sequence[Value]) -> Tensor:
    """One flat tensor of all the entries. At least one of `values` is a tensor."""
    first = next(value for value in values if isinstance(value, Tensor))
    parts = [first._lift(value)._function for value in values]
    check_size([sum(part.weight.nnz for part in parts)], "a layer's matrix")
    weight = sparse.vstack([part.weight for part in parts], format="csr")
    bias = np.concatenate([part.bias for part in parts])
    return Tensor(first._builder, weight, bias, bias.shape)


def _not_constant(role: str) -> ValueError:
    return ValueError(f"{role} must be a constant")
