"""Running an ONNX graph, node by node, on tensors."""

from __future__ import annotations

from collections import ChainMap
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from pyomo_nn.network.readers import onnx_patterns
from pyomo_nn.network.readers.final import Final, plain, times
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.onnx_file import read_array, read_sparse_array
from pyomo_nn.network.readers.onnx_operators import FOLDED, OPERATORS, qualified
from pyomo_nn.network.readers.onnx_patterns import Pending
from pyomo_nn.network.readers.onnx_shapes import Parts, integers
from pyomo_nn.network.readers.onnx_trees import TREE_OPERATORS
from pyomo_nn.network.tracing import limits, smooth
from pyomo_nn.network.tracing.indexing import common_shape
from pyomo_nn.network.tracing.tensor import Tensor, Value, concatenate, constant

Scope = MutableMapping[str, Any]

_KEPT = (Tensor, Final, Parts, Pending)  # any other result is a constant

_FINAL_KINDS = {
    "Softmax": "softmax",
    "LogSoftmax": "log_softmax",
    "Exp": "exp",
    "Sigmoid": "sigmoid",
    "ArgMax": "label",
}
# These do the same to probabilities as to their logits.
_RESHAPING = {"Cast", "Concat", "Dropout", "Flatten", "Identity", "Reshape", "Shape", "Squeeze"}
_RESHAPING |= {"Transpose", "Unsqueeze"}
_NOT_PIECEWISE_LINEAR = {"Cos", "GroupNormalization", "HardSwish", "InstanceNormalization"}
_NOT_PIECEWISE_LINEAR |= {"LRN", "LayerNormalization", "Mish", "Sin", "Softsign"}
_NOT_PIECEWISE_LINEAR |= {"ThresholdedRelu"}


class NodeError(ValueError):
    """An error that already names its node."""


class Interpreter:
    """One run of a model. `batch` is a fixed batch size that is being read as 1."""

    def __init__(
        self, model: onnx.ModelProto, folder: Path | None, inputs: Inputs, batch: int = 1
    ) -> None:
        self._functions = {(f.domain, f.name, f.overload): f for f in model.functions}
        self._folder = folder
        own = (each.version for each in model.opset_import if each.domain in ("", "ai.onnx"))
        self._opset = min(own, default=13)
        self._inputs = inputs
        self._batch = batch
        self._nodes_run = 0
        # The attributes of each function call or If that we are inside, outermost first.
        self._calls: list[Mapping[str, Any]] = [{}]

    def run(self, graph: onnx.GraphProto, outer: Scope) -> list[Any]:
        """The outputs of `graph`, whose inputs are among the values in `outer`."""
        scope: Scope = ChainMap({}, outer)
        for tensor in graph.initializer:
            scope[tensor.name] = read_array(tensor, self._folder)
        for sparse in graph.sparse_initializer:
            scope[sparse.values.name] = read_sparse_array(sparse, self._folder)
        self._run_nodes(graph.node, scope)
        return [_look_up(scope, output.name) for output in graph.output]

    def _run_nodes(self, nodes: Sequence[onnx.NodeProto], scope: Scope) -> None:
        if len(self._calls) > limits.MAX_NESTING + 1:
            raise NodeError(f"functions or branches nest past the limit of {limits.MAX_NESTING}")
        self._nodes_run += len(nodes)
        if self._nodes_run > limits.MAX_NODES:
            raise NodeError(f"the model is over the limit of {limits.MAX_NODES:,} nodes")
        categorical = _read_only_by_encoders(nodes)
        for node in nodes:
            try:
                # skl2onnx casts a category to an integer on its way to the encoder.
                if node.op_type == "Cast" and node.output[0] in categorical:
                    results = _look_up(scope, node.input[0])
                else:
                    results = self._run_node(node, scope)
            except NodeError:
                raise
            except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
                reason = str(error).strip().partition("\n")[0]
                raise NodeError(f"{_describe(node)}: {reason}") from error
            results = results if isinstance(results, list | tuple) else [results]
            for name, result in zip(node.output, results, strict=False):
                scope[name] = result if isinstance(result, _KEPT) else np.asarray(result)

    def _run_node(self, node: onnx.NodeProto, scope: Scope) -> Any:
        name = qualified(node.op_type, node.domain)
        values: list[Any] = [_look_up(scope, source) if source else None for source in node.input]
        attributes = self._attributes(node.attribute)
        function = self._functions.get((node.domain, node.op_type, node.overload))

        if function is not None and name not in OPERATORS:
            return self._call(function, values, attributes)
        if name == "If":
            return self._branch(constant(values[0], "the condition"), scope, **attributes)
        if name == "Split":
            attributes["num_outputs"] = len(node.output)
        if name == "BatchNormalization" and any(node.output[1:]):
            attributes["training_mode"] = 1  # how the opsets before 14 say so
        if name == "Reshape" and self._batch > 1 and isinstance(values[0], Tensor | Final):
            shape = integers(values[1])
            values[1] = [1, *shape[1:]] if shape[:1] == [self._batch] else shape

        if name == "CastLike" and isinstance(values[1], Final | Pending):
            values[1] = values[1].logits if isinstance(values[1], Final) else values[1].x
        if pending := [value for value in values if isinstance(value, Pending)]:
            if (result := onnx_patterns.proceed(name, values)) is not None:
                return result
            if refusals := [each.refusal for each in pending if not each.has_value]:
                raise NodeError(refusals[0])
            values = list(map(onnx_patterns.computed, values))
        if any(isinstance(value, Final) for value in values):
            if (result := _after_final(name, values, attributes)) is not None:
                return result
            values = list(map(plain, values))
        may_begin = name == "Mul" or name not in OPERATORS
        if may_begin and (result := onnx_patterns.begin(name, values, _describe(node))) is not None:
            return result
        if name in OPERATORS:
            return OPERATORS[name](*values, **attributes)
        if name == "Pow" and isinstance(values[0], Tensor):
            return values[0] ** values[1]
        if name in TREE_OPERATORS:
            return TREE_OPERATORS[name](*values, **attributes)
        if name in FOLDED and not any(isinstance(value, Tensor) for value in values):
            if not name.startswith("Reduce"):
                common_shape(*(value.shape for value in values))
            return FOLDED[name](*values, **attributes)
        if name in _FINAL_KINDS and isinstance(values[0], Tensor):
            return self._final(_FINAL_KINDS[name], values[0], _describe(node), attributes)
        if name == "ai.onnx.ml.OneHotEncoder":
            return self._one_hot(*values, **attributes)
        if name in FOLDED:
            raise ValueError("it is supported only on constants")
        if name in _NOT_PIECEWISE_LINEAR:
            raise ValueError("it is not among the nonlinear operators that are supported")
        raise ValueError(
            "unsupported operator; if it is piecewise linear, see pyomo_nn.register_operator"
        )

    def _final(self, kind: str, x: Tensor, origin: str, attributes: dict[str, Any]) -> Final:
        if not kind.endswith("softmax"):
            return Final(x, origin, kind)
        axes = attributes.get("axis", -1)
        if self._opset < 13:  # It took all the axes from this one on.
            axes = tuple(range(x.ndim))[attributes.get("axis", min(1, x.ndim - 1)) :]
        return Final(x, origin, kind, lambda: getattr(smooth, kind)(x, axes))

    def _attributes(self, attributes: Sequence[onnx.AttributeProto]) -> dict[str, Any]:
        values = {}
        for attribute in attributes:
            if not attribute.ref_attr_name:
                values[attribute.name] = self._decode(onnx.helper.get_attribute_value(attribute))
            elif attribute.ref_attr_name in self._calls[-1]:
                values[attribute.name] = self._calls[-1][attribute.ref_attr_name]
        return values

    def _decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._decode(item) for item in value]
        if isinstance(value, onnx.TensorProto):
            return read_array(value, self._folder)
        if isinstance(value, onnx.SparseTensorProto):
            return read_sparse_array(value, self._folder)
        return value.decode() if isinstance(value, bytes) else value

    def _call(
        self, function: onnx.FunctionProto, values: list[Any], attributes: dict[str, Any]
    ) -> list[Any]:
        scope = dict.fromkeys(function.input) | dict(zip(function.input, values, strict=False))
        self._calls.append(self._attributes(function.attribute_proto) | attributes)
        self._run_nodes(function.node, scope)
        self._calls.pop()
        return [_look_up(scope, name) for name in function.output]

    def _branch(
        self, condition: Any, scope: Scope, *, then_branch: Any, else_branch: Any
    ) -> list[Any]:
        self._calls.append(self._calls[-1])
        results = self.run(then_branch if condition else else_branch, scope)
        self._calls.pop()
        return results

    def _one_hot(
        self, x: Value, *, cats_int64s: Any = None, cats_strings: Any = None, zeros: int = 1
    ) -> Value:
        features = x.reshape(-1)
        categories = cats_int64s or cats_strings
        groups = [self._inputs.indicators(features[i], categories) for i in range(x.size)]
        return concatenate(groups, axis=0).reshape(*x.shape, -1)


def _after_final(name: str, values: list[Any], attributes: dict[str, Any]) -> Any:
    """Follow a classifier's tail: reshaping, and turning probabilities into labels.

    None if this is no such step, and the network goes on.
    """
    finals = [value for value in values if isinstance(value, Final)]
    final = finals[0]
    # LightGBM's exporter multiplies its probabilities by one.
    if name == "ai.onnx.ml.ZipMap" or (name == "Mul" and any(map(_is_one, values))):
        return final
    if name == "ai.onnx.ml.Normalizer" and attributes.get("norm") == "L1" and final.kind != "label":
        if final.kind in ("softmax", "shares"):  # These sum to one already.
            return final
        shares = partial(smooth.shares_of_sigmoids, final.logits)
        return replace(
            final, kind="normalized", compute=shares if final.kind == "sigmoid" else None
        )
    if name in ("ArgMax", "ai.onnx.ml.Binarizer"):
        return replace(final, kind="label")
    labels = [each for each in finals if each.kind == "label"]
    if labels and name in _RESHAPING - {"Concat"} | {"ai.onnx.ml.ArrayFeatureExtractor"}:
        return final
    if labels:
        raise NodeError(f"{labels[0].origin} is not supported, and is not the last step")
    if name == "Concat" and {getattr(value, "kind", None) for value in values} != {final.kind}:
        final = replace(final, kind="mixed")
    # 1 - sigmoid(z) = sigmoid(-z) is the probability of the other class.
    if name == "Sub" and final.kind == "sigmoid" and _is_one(values[0]):
        return replace(final, logits=-final.logits, compute=lambda: 1.0 - final.value())
    if name == "Shape":
        return OPERATORS[name](final.logits, **attributes)
    if name in _RESHAPING:
        return final.moved(partial(OPERATORS[name], **attributes), values)
    return times(*values) if name == "Mul" else None


def _read_only_by_encoders(nodes: Sequence[onnx.NodeProto]) -> set[str]:
    encoded = {name for node in nodes if node.op_type == "OneHotEncoder" for name in node.input}
    others = {name for node in nodes if node.op_type != "OneHotEncoder" for name in node.input}
    return encoded - others


def _is_one(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and value.item() == 1


def _look_up(scope: Scope, name: str) -> Any:
    if name not in scope:
        raise ValueError(f"{name!r} is not computed by an earlier node, or is an index or a mask")
    return scope[name]


def _describe(node: onnx.NodeProto) -> str:
    kind = node.op_type if str(node.op_type).isidentifier() else repr(node.op_type)
    return f"{kind} node {node.name or next(iter(node.output), '')!r}"
