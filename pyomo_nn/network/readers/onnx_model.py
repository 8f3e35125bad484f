"""An ONNX model as a network of one sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers.final import ended
from pyomo_nn.network.readers.inputs import Inputs, named_inputs, trace
from pyomo_nn.network.readers.onnx_graph import Interpreter
from pyomo_nn.network.readers.onnx_names import name_onnx_outputs
from pyomo_nn.network.readers.onnx_patterns import Pending, computed
from pyomo_nn.network.readers.onnx_shapes import Parts
from pyomo_nn.network.readers.registry import Request
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.tensor import Value

_OLDEST_OPSET = 7  # before it, broadcasting had other rules
_UNCHANGED = ("Cast", "Identity")

# A declared shape has None for a symbolic length, and is None if even the rank is unknown.
Declared = tuple[int | None, ...] | None


def read(model: onnx.ModelProto, request: Request) -> Network:
    input_shapes, ending, folder = request
    _check_opset(model)
    declared = _declared_inputs(model.graph)
    output_shapes: list[Shape] = []

    def traced(shapes: Sequence[Shape], batch: int = 1) -> Network:
        ends: list[Any] = []

        def run(inputs: Inputs) -> list[Value]:
            scope = dict(zip(declared, inputs.tensors, strict=True))
            results = Interpreter(model, folder, inputs, batch).run(model.graph, scope)
            if any(isinstance(result, Parts) for result in results):
                raise ValueError("an output is a sequence; export its tensors one by one")
            for result in results:
                if isinstance(result, Pending) and not result.has_value:
                    raise ValueError(result.refusal)
            results = list(map(computed, results))
            outputs = ended(results, ending)
            output_shapes[:] = [output.shape for output in outputs]
            ends[:] = results, outputs
            return outputs

        network = trace(shapes, run, named_inputs(declared, shapes))
        return name_onnx_outputs(network, model.graph, *ends)

    batch = _fixed_batch(list(declared.values()))
    if input_shapes is not None:
        if len(input_shapes) != len(declared):
            raise ValueError(f"input_shape needs a shape for each of the inputs {list(declared)}")
        shapes = [
            _fit(*item, given) for item, given in zip(declared.items(), input_shapes, strict=True)
        ]
        return traced(shapes, batch if batch > 1 and shapes[0][0] == 1 else 1)

    shapes = [_complete(name, shape) for name, shape in declared.items()]
    if batch == 1:
        return traced(shapes)
    # The first axis may be a batch, or part of one sample. Read it both ways, and compare.
    try:
        single = traced([(1, *shape[1:]) for shape in shapes], batch)
    except ValueError:
        return traced(shapes)
    try:
        whole = traced(shapes)
    except ValueError as error:
        raise ValueError(f"{error}; if {batch} is a batch size, give input_shape") from error
    is_batch = all(shape[:1] == (batch,) for shape in output_shapes) and _repeats(
        single, whole, shapes, output_shapes
    )
    return single if is_batch else whole


def _check_opset(model: onnx.ModelProto) -> None:
    """Exporters of trees declare an old opset, of which they use nothing that has changed."""
    versions = [each.version for each in model.opset_import if each.domain in ("", "ai.onnx")]
    if min(versions, default=_OLDEST_OPSET) < _OLDEST_OPSET and any(
        node.domain != "ai.onnx.ml" and node.op_type not in _UNCHANGED for node in model.graph.node
    ):
        raise ValueError(f"opset {min(versions)} is too old; raise it with onnx.version_converter")


def _declared_inputs(graph: onnx.GraphProto) -> dict[str, Declared]:
    weights = {tensor.name for tensor in graph.initializer}
    weights |= {tensor.values.name for tensor in graph.sparse_initializer}
    declared: dict[str, Declared] = {}
    for value in graph.input:
        if value.name not in weights:
            kind = value.type.tensor_type
            lengths = tuple(d.dim_value if d.dim_value > 0 else None for d in kind.shape.dim)
            declared[value.name] = lengths if kind.HasField("shape") else None
    return declared


def _fixed_batch(shapes: Sequence[Declared]) -> int:
    """The length of the first axis, if every input has the same and has other axes too."""
    lengths = {shape[0] if shape and len(shape) > 1 else None for shape in shapes}
    return (lengths.pop() or 1) if len(lengths) == 1 else 1


def _complete(name: str, declared: Declared) -> Shape:
    """The declared shape, with a symbolic batch size read as 1."""
    if declared is None or None in declared[1:]:
        raise ValueError(f"input {name!r} has no fixed shape; give it as input_shape")
    return tuple(length or 1 for length in declared)


def _fit(name: str, declared: Declared, given: Shape) -> Shape:
    """The shape that the user gave, with a batch axis in front if the model has one."""
    if declared is None:
        return (1, *given)
    shape = (1, *given) if len(given) == len(declared) - 1 else given
    first = 1 if len(shape) > 1 and shape[0] == 1 else 0
    if len(shape) != len(declared) or any(
        declared[axis] not in (None, shape[axis]) for axis in range(first, len(shape))
    ):
        raise ValueError(f"input_shape {given} does not fit input {name!r} of shape {declared}")
    return shape


def _repeats(
    single: Network, whole: Network, inputs: Sequence[Shape], outputs: Sequence[Shape]
) -> bool:
    """Whether `whole` is `single` applied to each sample: layer for layer, and on random points."""
    batch = inputs[0][0]
    if list(single.graph) != list(whole.graph) or any(
        whole._layer(name).size != batch * single._layer(name).size for name in single.graph
    ):
        return False
    if "one_hot" in single.graph.graph:
        return True  # encoders work on the rows of a table
    rng = np.random.default_rng(0)
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in outputs])
    for scale in (0.1, 1.0, 10.0, 1000.0):
        parts = [rng.normal(scale=scale, size=shape).reshape(batch, -1) for shape in inputs]
        together = whole(np.concatenate([part.ravel() for part in parts]))
        by_sample = np.hstack([part.reshape(batch, -1) for part in np.split(together, ends[:-1])])
        if not np.allclose(by_sample, single(np.hstack(parts)), rtol=1e-9, atol=1e-12):
            return False
    return True
