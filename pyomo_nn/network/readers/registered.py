"""A kind of model that a user has added."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_nn.network.graph import Network
from pyomo_nn.network.readers.boosters import read_table_model
from pyomo_nn.network.readers.features import joined
from pyomo_nn.network.readers.final import plain
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.registry import KINDS, Kind, Request, apply_step
from pyomo_nn.network.tracing.tensor import Tensor, Value


def register_predictor(kind: type, function: Callable[..., Any]) -> None:
    """Teach `load` the models of exactly this class, alone and as steps of a scikit-learn pipeline.

    `function(model, x, apply)` computes the outputs for the one sample `x`, and returns them, or a
    list of parts to be laid end to end. `x` is a vector with NumPy's `+ - * / @`, whole powers,
    indexing, `reshape`, `transpose`, `sum`, `mean`, `max`, `min` and `clip`. It takes `abs`,
    `np.maximum`, `np.minimum`, `np.exp`, `np.tanh` and `scipy.special.expit`. `apply(inner, x)`
    gives the outputs of a scikit-learn, LightGBM, XGBoost or registered model that this one holds.

    `load` holds the result against the model's `predict`, or else its `transform`, on a matrix
    with a sample in each row. A model without `n_features_in_` needs an `input_shape`.

    >>> import pyomo_nn
    >>> class Bowl:
    ...     centre, n_features_in_ = np.array([1.0, 2.0]), 2
    ...     def predict(self, rows):
    ...         return ((rows - self.centre) ** 2).sum(axis=1)
    >>> register_predictor(Bowl, lambda model, x, apply: ((x - model.centre) ** 2).sum())
    >>> pyomo_nn.load(Bowl())([4, 6])
    array([25.])
    """
    if not isinstance(kind, type) or not callable(function):
        raise TypeError("register_predictor takes a class, and a function of (model, x, apply)")
    KINDS.insert(0, Kind(lambda model: type(model) is kind, _Reader(function)))


@dataclass(frozen=True)
class _Reader:
    function: Callable[..., Any]

    def read(self, model: Any, request: Request) -> Network:
        if not hasattr(model, "predict") and not hasattr(model, "transform"):
            raise ValueError(
                f"{type(model).__name__} needs a predict or a transform, to be checked"
            )
        return read_table_model(model, *columns_of(model, request), request)

    def apply(self, model: Any, x: Value, inputs: Inputs) -> Value:
        name = type(model).__name__
        inputs.note_precision(model)
        try:
            y = self.function(model, x, lambda inner, v: plain(apply_step(inner, v, inputs)))
        except (TypeError, AttributeError) as error:  # as from a part of NumPy that x lacks
            raise ValueError(f"the function registered for {name} fails: {error}") from error
        parts = y if isinstance(y, list | tuple) else [y]
        if not any(isinstance(part, Tensor) for part in parts):
            raise ValueError(f"the function registered for {name} must compute its result from x")
        nothing = x[:1] * 0.0
        tensors = (p if isinstance(p, Tensor) else nothing + np.asarray(p, float) for p in parts)
        return joined([part if part.ndim == 1 else part.reshape(-1) for part in tensors])


def columns_of(model: Any, request: Request) -> tuple[int, list[str]]:
    """How many features it reads, and their names if they have any."""
    names = list(map(str, getattr(model, "feature_names_in_", ())))
    if hasattr(model, "n_features_in_"):
        return int(model.n_features_in_), names
    if request.shapes is None:
        raise ValueError(f"{type(model).__name__} has no n_features_in_; give input_shape")
    return math.prod(request.shapes[0]), names
