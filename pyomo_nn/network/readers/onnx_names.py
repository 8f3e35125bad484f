"""The names of an ONNX model's outputs: its classes if it lists them, or else its own."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import onnx

from pyomo_nn.network.graph import Network
from pyomo_nn.network.naming import name_classes, name_outputs
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.tracing.tensor import Value


def name_onnx_outputs(
    net: Network, graph: onnx.GraphProto, results: Sequence[Any], outputs: Sequence[Value]
) -> Network:
    """`results` has a value for each output of `graph`, and `outputs` those that `net` kept."""
    pairs = list(zip(graph.output, results, strict=True))
    if len(outputs) < len(results):
        pairs = [(own, y) for own, y in pairs if not (isinstance(y, Final) and y.kind == "label")]
    name_outputs(net, [own.name for own, _ in pairs], [output.size for output in outputs])
    return name_classes(net, _classes(graph)) if len(outputs) == 1 else net


def _classes(graph: onnx.GraphProto) -> list[Hashable]:
    attributes = [attribute for node in graph.node for attribute in node.attribute]
    lists = [each for each in attributes if each.name.startswith("classlabels_")]
    labels: list[Hashable] = []
    for each in lists:
        labels = [*each.ints, *(text.decode(errors="replace") for text in each.strings)] or labels
    if any(each.name == "vectors_per_class" and each.ints for each in attributes):
        # An SVC scores pairs of classes. With one pair, the first score is for the second class.
        return labels[::-1] if len(labels) == 2 else []
    return labels
