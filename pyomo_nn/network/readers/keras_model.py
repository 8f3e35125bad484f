"""A Keras 3 model, read layer by layer, whatever its back end."""

from __future__ import annotations

import functools
from typing import Any

import keras

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.naming import name_outputs
from pyomo_nn.network.readers.agreement import check_agreement
from pyomo_nn.network.readers.final import Final, ended, plain
from pyomo_nn.network.readers.inputs import Inputs, named_inputs, trace
from pyomo_nn.network.readers.keras_layers import LAYERS, OPERATIONS, RESHAPING
from pyomo_nn.network.readers.keras_spatial import as_array
from pyomo_nn.network.readers.registry import Request
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.tensor import Value


class UnknownLayer(ValueError):
    """A layer that is not in our table, though torch may be able to follow it."""


def read(model: keras.Model, request: Request) -> Network:
    input_shapes, ending, _ = request
    if not hasattr(keras, "ops"):
        raise ValueError("this needs Keras 3; export a Keras 2 model to ONNX")
    if not model.built:
        raise ValueError("the Keras model is not built; train it, or start it with a keras.Input")
    samples = input_shapes or _declared_shapes(model)
    shapes = [(1, *shape) for shape in samples]

    sizes: list[int] = []

    def run(inputs: Inputs) -> list[Value]:
        tensors = inputs.tensors if len(shapes) > 1 else inputs.tensors[0]
        outputs = ended(keras.tree.flatten(_apply(model, tensors)), ending)
        sizes[:] = [output.size for output in outputs]
        return outputs

    try:
        network = trace(shapes, run, named_inputs(_input_names(model), shapes))
    except UnknownLayer as unknown:
        if keras.backend.backend() != "torch" or len(shapes) > 1:
            raise
        # torch can follow the `call` of a custom layer or model.
        from pyomo_nn.network.readers import torch_module

        try:
            return torch_module.read(model, Request(samples, ending))
        except ValueError as error:
            raise ValueError(f"{unknown} ({error})") from error

    def predict(samples: list[Floats]) -> list[Floats]:
        structure = model.input if len(samples) > 1 else None
        outputs = model(keras.tree.pack_sequence_as(structure, samples), training=False)
        return [as_array(output) for output in keras.tree.flatten(outputs)]

    half = any("16" in layer.compute_dtype for layer in (model, *model.layers))
    integer = any("float" not in x.dtype for x in getattr(model, "inputs", None) or [])
    check_agreement(
        network,
        predict,
        shapes,
        dropped=ending == "logits",
        half_precision=half,
        integer_inputs=integer,
    )
    return name_outputs(network, _output_names(model), sizes)


def _output_names(model: keras.Model) -> list[str]:
    outputs = getattr(model, "output", None)
    if isinstance(outputs, dict):
        return sorted(outputs)
    return [tensor._keras_history.operation.name for tensor in getattr(model, "outputs", [])]


def _input_names(model: keras.Model) -> list[str]:
    inputs = getattr(model, "inputs", None) or []
    if len(inputs) > 1 and isinstance(model.input, dict):
        return sorted(model.input)
    return [tensor.name for tensor in inputs]


def _declared_shapes(model: keras.Model) -> list[Shape]:
    shapes = [tuple(tensor.shape[1:]) for tensor in getattr(model, "inputs", None) or []]
    if not shapes or any(None in shape for shape in shapes):
        raise ValueError("the Keras model has no fixed input shape; give it as input_shape")
    return shapes


def _apply(step: Any, *arguments: Any, training: Any = None, mask: Any = None, **named: Any) -> Any:
    """Run a model, a layer or a `keras.ops` operation on tensors."""
    kind = type(step)
    if kind.call is keras.Sequential.call:
        return functools.reduce(lambda x, layer: _apply(layer, x), step.layers, *arguments)
    if isinstance(step, keras.Function) and kind.call.__module__.startswith("keras."):
        outputs = step._run_through_graph(
            arguments, operation_fn=lambda inner: functools.partial(_apply, inner)
        )
        return outputs[0] if isinstance(outputs, list | tuple) and len(outputs) == 1 else outputs

    origin = f"{kind.__name__} layer {step.name!r}"
    table = LAYERS if isinstance(step, keras.Layer) else OPERATIONS
    # A user's class may share a name with one of Keras's, and compute something else.
    if kind.__name__ not in table or not kind.__module__.startswith("keras."):
        raise UnknownLayer(f"{origin} is not supported")
    if named.get("initial_state") is not None:
        arguments += (named["initial_state"],)
    values = keras.tree.flatten(arguments) if table is LAYERS else [*arguments, *named.values()]
    read, values = functools.partial(table[kind.__name__], step), list(map(_as_operand, values))
    try:
        if kind.__name__ in RESHAPING and isinstance(values[0], Final):
            return values[0].moved(read, values)
        return read(*values) if kind.__name__ == "Multiply" else read(*map(plain, values))
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{origin}: {error}") from error


def _as_operand(value: Any) -> Any:
    is_weight = isinstance(value, keras.Variable) or keras.ops.is_tensor(value)
    return as_array(value) if is_weight else value
