"""scikit-learn's affine models and transformers."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn import __version__

from pyomo_nn.network.readers.features import Features, is_sparse
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.predictions import as_rows, ask
from pyomo_nn.network.tracing.tensor import Value


def linear_model(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """A regressor's prediction, or a classifier's `decision_function`."""
    y = x @ as_rows(model.coef_, 1).reshape(-1, x.size).T
    if hasattr(model, "_base_loss"):
        return linked(y + model.intercept_, model, model._base_loss)
    # Some keep a mean or an offset apart from `intercept_`.
    method = getattr(model, "decision_function", model.predict)
    return y + ask(method, np.zeros((1, x.size)))[0]


def linked(y: Value, model: Any, loss: Any) -> Value | Final:
    """The prediction of a generalized model, whose score is `y`."""
    link = type(loss.link).__name__
    if link == "IdentityLink":
        return y
    kind = "exp" if link == "LogLink" else f"inverse {link}"
    return Final(y, f"the {kind} that ends {type(model).__name__}", kind)


def projection(step: Any, x: Value, inputs: Inputs) -> Value:
    """A transformer that is known to be affine, from what it makes of each axis."""
    length = 2.0**40  # so long that an offset costs the slopes no digits
    images = ask(step.transform, length * np.eye(x.size + 1, x.size))
    stays_sparse = is_sparse(x) and not getattr(step, "dense_output", True)
    return Features(x @ ((images[:-1] - images[-1]) / length) + images[-1], stays_sparse)


def partial_least_squares(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """Before scikit-learn 1.5, its `coef_` is for features of unit variance."""
    return linear_model(model, x / model._x_std if __version__.startswith("1.4.") else x, inputs)


def constant_prediction(model: Any, x: Value, inputs: Inputs) -> Value:
    return x[:1] * 0.0 + ask(model.predict, np.zeros((1, x.size)))[0]
