"""LightGBM and XGBoost, alone or as a step of a pipeline. Their Boosters need no scikit-learn."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers.final import Ending, Final, ended
from pyomo_nn.network.readers.inputs import Inputs, trace
from pyomo_nn.network.readers.lightgbm_model import apply_lightgbm, lightgbm_columns, lightgbm_link
from pyomo_nn.network.readers.probabilities import (
    class_probabilities,
    last_step,
    sklearn_probabilities,
)
from pyomo_nn.network.tracing.indexing import Shape
from pyomo_nn.network.tracing.tensor import Value


def is_booster(model: Any) -> bool:
    """Whether it is one of those libraries' own models: a subclass may compute something else."""
    own = type(model).__module__.partition(".")[0] in ("lightgbm", "xgboost")
    return own and type(model).__name__.startswith(("Booster", "LGBM", "XGB"))


def apply_booster(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    return _reader(model)[1](model, x, inputs)


def read_booster(model: Any, input_shapes: Sequence[Shape] | None, ending: Ending) -> Network:
    if not getattr(model, "__sklearn_is_fitted__", lambda: True)():
        raise ValueError(f"the {type(model).__name__} is not fitted")
    columns, apply = _reader(model)
    return read_table_model(model, apply, *columns(model), input_shapes, ending)


def read_table_model(
    model: Any,
    apply: Callable[[Any, Value, Inputs], Value | Final],
    features: int,
    names: Sequence[str],
    input_shapes: Sequence[Shape] | None,
    ending: Ending,
) -> Network:
    """A model that reads one row of a table."""
    if input_shapes is not None and [math.prod(shape) for shape in input_shapes] != [features]:
        raise ValueError(f"input_shape does not fit the model's {features} features")

    def run(inputs: Inputs) -> list[Value]:
        y = apply(model, inputs.tensors[0], inputs)
        if ending == "probabilities" and not isinstance(y, Final):
            return [_probabilities(last_step(model), y)]
        return ended([y], ending)

    return trace([(features,)], run, dict.fromkeys(names, 1))


def _probabilities(model: Any, scores: Value) -> Value:
    if not is_booster(model):
        return sklearn_probabilities(model, scores)
    if type(model).__module__.startswith("lightgbm"):
        link, factor = lightgbm_link(model)
    else:
        from pyomo_nn.network.readers.xgboost_model import xgboost_link

        link, factor = xgboost_link(model), 1.0
    if link not in ("sigmoid", "softmax"):
        raise ValueError(
            f"the objective of this {type(model).__name__} gives no probabilities; "
            "load it without probabilities=True"
        )
    if not hasattr(model, "predict_proba"):  # A Booster gives that of the second class alone.
        return Final(scores * factor, "", link).value()
    return class_probabilities(scores * factor, link)


def _reader(model: Any) -> tuple[Callable[..., tuple[int, list[str]]], Callable[..., Any]]:
    if type(model).__module__.startswith("lightgbm"):
        return lightgbm_columns, apply_lightgbm
    from pyomo_nn.network.readers.xgboost_model import apply_xgboost, xgboost_columns

    return xgboost_columns, apply_xgboost
