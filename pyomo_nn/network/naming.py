"""Giving names to a network's inputs and outputs, and finding an output by its name."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from pyomo_nn.network.graph import Network
from pyomo_nn.network.labels import FIRST, LAST, UNKNOWN
from pyomo_nn.network.names import Names

_OUTLIER_DETECTORS = ("IsolationForest", "OneClassSVM")
# Of two classes, these give the second at a score of zero.
_TIES = dict.fromkeys(["GradientBoostingClassifier", "IsolationForest", "NuSVC", "SVC"], LAST)


def renamed(
    net: Network, input_names: Iterable[str] | None, output_names: Iterable[Hashable] | None
) -> Network:
    """A network with these names in place of its own. `net` stays as it is."""
    if input_names is None and output_names is None:
        return net
    result = copy.copy(net)
    result.graph = net.graph.copy()
    if input_names is not None:
        result.graph.graph["names"] = _with_columns(net, input_names)
    if output_names is not None:
        each = [range(j, j + 1) for j in range(net.output_size)]
        named = _assign("output_names", output_names, each, list(outputs_of(net).values()))
        result.graph.graph["output_names"] = named
    return result


def name_outputs(net: Network, names: Sequence[Hashable], sizes: Sequence[int]) -> Network:
    """Record a framework's own names for outputs of these sizes, if they fit."""
    net.graph.graph.pop("output_names", None)
    if len(set(names)) == len(names) == len(sizes) and sum(sizes) == net.output_size:
        spans = [range(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
        net.graph.graph["output_names"] = dict(zip(map(_plain, names), spans, strict=True))
    return net


def name_classes(net: Network, classes: Sequence[Hashable]) -> Network:
    """Name a classifier's scores. The one score of two classes is that of the second."""
    labels = list(classes[1:] if len(classes) == 2 and net.output_size == 1 else classes)
    fits = len(labels) == net.output_size and all(isinstance(each, Hashable) for each in labels)
    if fits:
        net.graph.graph["classes"] = tuple(map(_plain, classes))
    return name_outputs(net, labels, [1] * len(labels)) if fits else net


def name_estimator(net: Network, model: Any) -> Network:
    """Name the scores of anything that has scikit-learn's `classes_`, and note who wins a tie."""
    last, facts = getattr(model, "best_estimator_", model), net.graph.graph
    while hasattr(last, "steps"):
        last = last.steps[-1][1]
    classes, kind = getattr(model, "classes_", None), type(last).__name__
    if hasattr(last, "cluster_centers_"):
        classes = np.arange(len(last.cluster_centers_))
    elif kind in _OUTLIER_DETECTORS:
        classes = np.array([-1, 1])
    if not isinstance(classes, np.ndarray):
        if hasattr(last, "get_params"):
            facts["no_labels"] = f"this {kind} predicts no single label"
        return net
    if len(classes) > 2 and getattr(last, "decision_function_shape", None) == "ovo":
        facts["no_labels"] = f"this {kind} counts votes among pairs of classes"
        return net
    net = net if kind in _OUTLIER_DETECTORS else name_classes(net, list(classes))
    target = getattr(getattr(last, "_label_binarizer", None), "y_type_", "")
    is_multilabel = target.startswith("multilabel") or getattr(last, "multilabel_", False)
    if is_multilabel or len(classes) != max(net.output_size, 2):
        facts["no_labels"] = f"this {kind} has no single score for each of several classes"
    facts["classes"] = tuple(classes.tolist())
    facts["ties"] = _TIES.get(kind, FIRST) if len(classes) == 2 else FIRST
    if kind == "OneVsRestClassifier":
        facts["ties"] = UNKNOWN  # It depends on the version.
    return net


def outputs_of(net: Network) -> dict[Hashable, range]:
    """Where each named output lies among the flat outputs."""
    return net.graph.graph.get("output_names", {})


def find_output(net: Network, name: Hashable) -> range:
    named = outputs_of(net)
    if not named:
        raise KeyError("the network's outputs have no names; give output_names to pyomo_nn.load")
    if name not in named:
        raise KeyError(f"the network has no output {name!r}; it has {list(named)}")
    return named[name]


def _with_columns(net: Network, given: Iterable[str]) -> Names:
    old = net._names
    features = old.features(net.input_size)
    columns = _assign("input_names", given, features, list(old.columns.values()))
    if not all(isinstance(name, str) for name in columns):
        raise ValueError(f"input_names must be strings, not {list(columns)}")
    keys: dict[range, str | int] = {span: number for number, span in enumerate(features)}
    keys |= {span: name for name, span in columns.items()}
    categories = {keys[old.span(key)]: group for key, group in old.categories.items()}
    return Names(columns, categories, old.ignored)


def _assign(argument: str, given: Any, each: list[range], tensors: list[range]) -> dict[Any, range]:
    """A name for `each` single value, or for each of the model's own `tensors`."""
    given = [given] if isinstance(given, str) else given
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset | dict):
        raise ValueError(f"{argument} must be a list of names, in the network's order")
    names = [_plain(name) for name in given]
    if not all(isinstance(name, Hashable) for name in names) or len(set(names)) < len(names):
        raise ValueError(f"{argument} must be distinct names, not {names}")
    for spans in (each, tensors or each):
        if len(spans) == len(names):
            return dict(zip(names, spans, strict=True))
    other = f" (or {len(tensors)}, one for each tensor)" if 0 < len(tensors) < len(each) else ""
    note = "; a categorical column has one" if any(len(span) > 1 for span in each) else ""
    raise ValueError(f"{argument} needs {len(each)} names{other}, not {len(names)}{note}")


def _plain(name: Any) -> Any:
    return name.item() if isinstance(name, np.generic) else name
