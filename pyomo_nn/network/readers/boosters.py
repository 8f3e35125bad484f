"""LightGBM and XGBoost, alone or as a step of a pipeline. Their Boosters need no scikit-learn."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

from pyomo_nn._arrays import Floats
from pyomo_nn.network.graph import Network
from pyomo_nn.network.naming import name_estimator
from pyomo_nn.network.readers.agreement import check_table_agreement, gist, mislabelled
from pyomo_nn.network.readers.final import Ending, Final, ended
from pyomo_nn.network.readers.inputs import Inputs, trace
from pyomo_nn.network.readers.predictions import as_rows, as_table, quietly, scores
from pyomo_nn.network.readers.probabilities import (
    class_probabilities,
    last_step,
    sklearn_probabilities,
)
from pyomo_nn.network.readers.registry import Request, apply_step, is_booster
from pyomo_nn.network.tracing.tensor import Value

_CENTRES = ("cluster_centers_", "centroids_")


def apply(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    return _library(model).apply(model, x, inputs)


def read(model: Any, request: Request) -> Network:
    if not getattr(model, "__sklearn_is_fitted__", lambda: True)():
        raise ValueError(f"the {type(model).__name__} is not fitted")
    features, names = _library(model).columns(model)
    return read_table_model(model, features, names, request)


def read_table_model(model: Any, features: int, names: Sequence[str], request: Request) -> Network:
    """A model that reads one row of a table."""
    input_shapes, ending, _ = request
    if input_shapes is not None and [math.prod(shape) for shape in input_shapes] != [features]:
        raise ValueError(f"input_shape does not fit the model's {features} features")

    runs: list[Inputs] = []

    def run(inputs: Inputs) -> list[Value]:
        runs.append(inputs)
        y = apply_step(model, inputs.tensors[0], inputs)
        if ending == "probabilities" and not isinstance(y, Final):
            return [_probabilities(last_step(model), y)]
        return ended([y], ending)

    network = trace([(features,)], run, dict.fromkeys(names, 1))
    # Nearest centres show no scores, so only their labels can be checked.
    has_scores = not any(hasattr(last_step(model), name) for name in _CENTRES)
    if has_scores:
        _check(network, model, names, runs[-1], ending)
    facts = name_estimator(network, model).graph.graph
    if "classes" in facts and "no_labels" not in facts:
        if fault := _fault_in_labels(network, model, names, runs[-1]):
            facts["no_labels"] = fault
        if fault and not has_scores:
            raise ValueError(f"cannot read the {type(model).__name__}: {fault}")
    return network


def _fault_in_labels(
    network: Network, model: Any, names: Sequence[str], inputs: Inputs
) -> str | None:
    """Why its `predict` is not the label of the largest score, if so."""

    def predict(samples: Floats) -> Any:
        table = _table(samples, names, inputs)
        is_single = (
            getattr(getattr(last_step(model), _CENTRES[0], None), "dtype", None) == "float32"
        )
        return model.predict(table.astype("float32") if is_single else table)

    try:
        with quietly():
            sample = mislabelled(network, predict)
    except Exception as error:  # each framework has its own
        return f"its own prediction fails: {gist(error)}"
    if sample is None:
        return None
    return f"at {_shown(sample, inputs)}, it does not predict the label of its largest score"


def _table(samples: Floats, names: Sequence[str], inputs: Inputs) -> Any:
    typed = {j: inputs.categories[j] for j in inputs.pandas_categories}
    return as_table(inputs.columns(samples), names, typed)


def _shown(sample: Floats, inputs: Inputs) -> list[Any]:
    return [column.tolist()[0] for column in inputs.columns(sample[None])]


def _check(
    network: Network, model: Any, names: Sequence[str], inputs: Inputs, ending: Ending
) -> None:
    """Hold the network against the model's own method for this ending."""
    is_bare = is_booster(model) and type(model).__name__ == "Booster"
    classifies = _library(model).classifies(model) if is_bare else hasattr(model, "classes_")
    dropped = ending == "logits" or (classifies and ending == "own")

    def outputs(table: Any) -> list[Any]:
        if dropped:
            return scores(model, table, _raw_scores)
        if is_bare:
            return [_library(model).predict(model, table, raw=False)]
        method = "predict_proba" if classifies else "predict"
        if not classifies and hasattr(model, "decision_function"):  # It detects outliers.
            method = "decision_function"
        return [getattr(model, method if hasattr(model, method) else "transform")(table)]

    def predict(samples: Floats) -> list[Floats]:
        table = _table(samples, names, inputs)
        try:
            return [as_rows(output, len(samples)) for output in outputs(table)]
        except Exception as error:  # each framework has its own
            reason = f"its own prediction fails: {gist(error)}"
            raise ValueError(f"cannot check the {type(model).__name__}, as {reason}") from error

    with quietly():
        show, steps = partial(_shown, inputs=inputs), inputs.float32_steps
        check_table_agreement(network, predict, show, dropped=dropped, float32_steps=steps)


def _raw_scores(model: Any, table: Any) -> Any:
    return _library(model).predict(model, table, raw=True) if is_booster(model) else None


def _probabilities(model: Any, z: Value) -> Value:
    if not is_booster(model):
        return sklearn_probabilities(model, z)
    link, factor = _library(model).link_of(model)
    if link not in ("sigmoid", "softmax"):
        raise ValueError(
            f"the objective of this {type(model).__name__} gives no probabilities; "
            "load it without probabilities=True"
        )
    if not hasattr(model, "predict_proba"):  # A Booster gives that of the second class alone.
        return Final(z * factor, "", link).value()
    return class_probabilities(z * factor, link)


def _library(model: Any) -> ModuleType:
    """Its reader. Both have `columns`, `apply`, `link_of`, `classifies` and `predict`."""
    name = type(model).__module__.partition(".")[0]
    return import_module(f"pyomo_nn.network.readers.{name}_model")
