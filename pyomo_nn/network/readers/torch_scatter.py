"""Exports of torch's reducing scatters, for which its own are missing or lose the mean.

The exporter reads these functions' annotations, so they must be real objects.
"""

from typing import Any, TypeVar

import torch
from onnxscript import DOUBLE, FLOAT, FLOAT16, INT32, INT64, opset18

op: Any = opset18
Values = TypeVar("Values", FLOAT16, FLOAT, DOUBLE, INT32, INT64)
Index = TypeVar("Index", INT32, INT64)

# ONNX's name for each reduction, and the value that leaves it as it is.
_REDUCTIONS = {
    "sum": ("add", 0.0),
    "mean": ("add", 0.0),
    "prod": ("mul", 1.0),
    "amax": ("max", -float("inf")),
    "amin": ("min", float("inf")),
}


def scatter_reduce(
    self: Values, dim: int, index: Index, src: Values, reduce: str, include_self: bool = True
) -> Values:
    reduction, neutral = _REDUCTIONS[reduce]

    def reduced(data: Any, updates: Any) -> Any:
        if not include_self:
            data = op.ScatterElements(data, index, _full_like(updates, neutral), axis=dim)
        return op.ScatterElements(data, index, updates, axis=dim, reduction=reduction)

    result = reduced(self, src)
    if reduce == "mean":
        return op.Div(result, reduced(_full_like(self, 1.0), _full_like(src, 1.0)))
    return result


def index_reduce(
    self: Values, dim: int, index: Index, source: Values, reduce: str, include_self: bool = True
) -> Values:
    shape = [1] * len(self.shape)  # type: ignore[arg-type]
    shape[dim] = -1
    spread = op.Expand(op.Reshape(index, op.Constant(value_ints=shape)), op.Shape(source))
    return scatter_reduce(self, dim, spread, source, reduce, include_self)


def _full_like(like: Any, value: float) -> Any:
    return op.Expand(op.CastLike(op.Constant(value_float=value), like), op.Shape(like))


TRANSLATIONS: dict[Any, Any] = {
    torch.ops.aten.scatter_reduce.two: scatter_reduce,
    torch.ops.aten.index_reduce.default: index_reduce,
}
