"""Tensors that depend on the network's inputs, and the arithmetic that keeps them affine.

A reader runs the network once on such tensors; the graph is what that run leaves behind.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pyomo_nn._arrays import Floats, Indices
from pyomo_nn.network.graph import Network
from pyomo_nn.network.layers import Affine
from pyomo_nn.network.readers.builder import GraphBuilder, selection
from pyomo_nn.network.readers.limits import check_size

Shape = tuple[int, ...]


class Tensor:
    """An array whose entries, in C order, are `weight · columns + bias`.

    It has NumPy's `+ - * / @`, indexing, `reshape`, `transpose`, `sum` and `mean`.
    """

    __array_ufunc__ = None  # makes `array + tensor` call our method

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

    def __add__(self, other: Tensor | ArrayLike) -> Tensor:
        addend = self._lift(other)
        shape = common_shape(self.shape, addend.shape)
        a, b = self._broadcast(shape)._function, addend._broadcast(shape)._function
        return Tensor(self._builder, a.weight + b.weight, a.bias + b.bias, shape)

    def __mul__(self, other: Tensor | ArrayLike) -> Tensor:
        factor = constant(other, "one factor of a product")
        shape = common_shape(self.shape, factor.shape)
        scaling = sparse.diags_array(np.broadcast_to(factor, shape).ravel(), format="csr")
        return self._broadcast(shape)._map(scaling, shape)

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

    def _combine(self, entries: Indices, weights: Floats, shape: Shape) -> Tensor:
        """Sums of `weights` times our `entries`, over the last axis of both."""
        return self._map(weighted_sums(entries, weights, self.size), shape)

    def _map(self, matrix: sparse.csr_array, shape: Shape) -> Tensor:
        """`matrix` times our entries."""
        weight = self._function.weight
        _check_product(matrix, weight)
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


def from_columns(builder: GraphBuilder, columns: Indices, shape: Shape) -> Tensor:
    """The tensor that holds the given inputs or activations."""
    return Tensor(builder, selection(columns, builder.width), np.zeros(len(columns)), shape)


def finish(outputs: Sequence[Value]) -> Network:
    """The network whose outputs are `outputs`, flattened and laid end to end."""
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


def concatenate(values: Sequence[Value], axis: int) -> Value:
    check_size([sum(value.size for value in values)])
    return rearrange(lambda *arrays: np.concatenate(arrays, axis), *values)


def constant(value: Tensor | ArrayLike, role: str) -> Floats:
    """`value` in float64. It is an error if it depends on the inputs."""
    if isinstance(value, Tensor):
        raise _not_constant(role)
    return np.asarray(value, dtype=float)


def positions(shape: Shape) -> Indices:
    """Each entry's place in C order."""
    return np.arange(check_size(shape)).reshape(shape)


def common_shape(*shapes: Shape) -> Shape:
    """The shape that `shapes` broadcast to."""
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(f"the shapes {' and '.join(map(str, shapes))} do not fit") from None
    check_size(shape)
    return shape


def product_shape(left: Shape, right: Shape) -> Shape:
    """The shape of a matrix product, by NumPy's rules."""
    if not left or not right or left[-1] != right[-min(2, len(right))]:
        raise ValueError(f"cannot multiply shape {left} by shape {right}")
    columns = right[-1:] if len(right) > 1 else ()
    shape = common_shape(left[:-2], right[:-2]) + left[-2:-1] + columns
    check_size(shape)
    return shape


def groups_along(shape: Shape, axis: int | Shape | None, keepdims: bool) -> tuple[Indices, Shape]:
    """The positions that a reduction gathers, a row for each result, and the result's shape."""
    axes = tuple(range(len(shape))) if axis is None else tuple(np.atleast_1d(axis).tolist())
    result = np.empty(shape, dtype=bool).any(axis=axes, keepdims=keepdims)
    moved = np.moveaxis(positions(shape), axes, range(-len(axes), 0))
    return moved.reshape(np.size(result), -1), np.shape(result)


def weighted_sums(entries: Indices, weights: Floats | float, width: int) -> sparse.csr_array:
    """The matrix that sums `weights · x[entries]` over their last axis, after broadcasting."""
    shape = np.broadcast_shapes(entries.shape, np.shape(weights))
    check_size(shape, "a layer's matrix")
    rows = math.prod(shape[:-1])
    data, columns = (np.broadcast_to(array, shape).flatten() for array in (weights, entries))
    matrix = sparse.csr_array((data, columns, np.arange(rows + 1) * shape[-1]), shape=(rows, width))
    matrix.eliminate_zeros()
    return matrix


def _join(values: Sequence[Value]) -> Tensor:
    """One flat tensor of all the entries. At least one of `values` is a tensor."""
    first = next(value for value in values if isinstance(value, Tensor))
    parts = [first._lift(value)._function for value in values]
    check_size([sum(part.weight.nnz for part in parts)], "a layer's matrix")
    weight = sparse.vstack([part.weight for part in parts], format="csr")
    bias = np.concatenate([part.bias for part in parts])
    return Tensor(first._builder, weight, bias, bias.shape)


def _check_product(left: sparse.csr_array, right: sparse.csr_array) -> None:
    """Refuse a product that may have too many nonzeros."""
    running = np.concatenate([[0], np.cumsum(np.diff(right.indptr)[left.indices], dtype=np.int64)])
    terms_by_row = np.diff(running[left.indptr])
    columns_in_use = np.count_nonzero(np.bincount(right.indices))
    check_size([np.minimum(terms_by_row, columns_in_use).sum()], "a layer's matrix")


def _not_constant(role: str) -> ValueError:
    return ValueError(f"not piecewise linear: {role} must be a constant")
