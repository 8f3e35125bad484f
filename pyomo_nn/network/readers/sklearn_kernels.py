"""scikit-learn's support vector machines, kernel ridge, and the mean of a Gaussian process."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import kernels
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.readers.inputs import Inputs
from pyomo_nn.network.readers.predictions import as_rows
from pyomo_nn.network.readers.sklearn_linear import linear_model
from pyomo_nn.network.tracing.smooth import through
from pyomo_nn.network.tracing.tensor import Value


def support_vectors(model: Any, x: Value, inputs: Inputs) -> Value | Final:
    """A regressor's prediction, or else the `decision_function`."""
    classes = len(getattr(model, "classes_", ()))
    if classes > 2 and model.decision_function_shape != "ovo":
        raise ValueError(
            f"{type(model).__name__} counts votes among three or more classes, which is not "
            "supported; set decision_function_shape='ovo' for the score of each pair"
        )
    if model.kernel == "linear":
        return linear_model(model, x, inputs)
    if not len(model.support_):
        return x[:1] * 0.0 + model.intercept_
    centres, duals = _dense(model.support_vectors_), _dense(model.dual_coef_)
    if classes > 2:
        duals = kernels.by_pairs(duals, model.n_support_.tolist())
    values = kernels.kernel(model.kernel, x, centres, model._gamma, model.coef0, model.degree)
    return duals @ values + model.intercept_


def kernel_ridge(model: Any, x: Value, inputs: Inputs) -> Value:
    gamma = 1 / x.size if model.gamma is None else model.gamma
    values = kernels.kernel(model.kernel, x, _dense(model.X_fit_), gamma, model.coef0, model.degree)
    return values @ _dense(model.dual_coef_)


def gaussian_process(model: Any, x: Value, inputs: Inputs) -> Value:
    values = x[:1] * 0.0 + _covariance(model.kernel_, x, _dense(model.X_train_))
    return values @ _dense(model.alpha_) * model._y_train_std + model._y_train_mean


def _covariance(kernel: Any, x: Value, centres: Floats) -> Value:
    name = type(kernel).__name__ if type(kernel).__module__.startswith("sklearn.") else ""
    if name in ("Sum", "Product"):
        first, second = _covariance(kernel.k1, x, centres), _covariance(kernel.k2, x, centres)
        return first + second if name == "Sum" else first * second
    if name in ("ConstantKernel", "WhiteKernel"):  # Noise has no part in a prediction.
        return np.full(len(centres), getattr(kernel, "constant_value", 0.0), dtype=float)
    if name == "RBF":
        scale = 0.5**0.5 / np.asarray(kernel.length_scale, dtype=float)
        return through("exp", -kernels.squared_distances(x, centres, scale))
    if name == "DotProduct":
        return centres @ x + kernel.sigma_0**2
    if name == "Exponentiation" and type(kernel.kernel).__name__ == "DotProduct":
        return kernels.polynomial(x, centres, kernel.kernel.sigma_0**2, kernel.exponent)
    raise ValueError(
        f"the kernel {type(kernel).__name__} of a Gaussian process is not supported; use sums and "
        "products of RBF, ConstantKernel, WhiteKernel and powers of DotProduct"
    )


def _dense(matrix: Any) -> Floats:
    if not matrix.shape[0]:  # A precomputed kernel has no vectors.
        return np.zeros((0, 0))
    return as_rows(matrix, matrix.shape[0])
