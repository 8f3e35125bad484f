"""The linear models and support vector machines of ai.onnx.ml, as skl2onnx writes them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_nn._arrays import Floats
from pyomo_nn.network.readers import kernels
from pyomo_nn.network.readers.final import Final
from pyomo_nn.network.tracing.tensor import Value, concatenate

Numbers = Sequence[float]

_FINAL_KINDS = {"SOFTMAX": "softmax", "LOGISTIC": "sigmoid"}


def linear_regressor(
    x: Value,
    *,
    coefficients: Numbers,
    intercepts: Numbers = (),
    targets: int = 1,
    post_transform: str = "NONE",
) -> Value | Final:
    scores = _scores(x, coefficients, intercepts)
    if scores.shape[1] != targets:
        raise ValueError(f"its coefficients are for {scores.shape[1]} targets, not {targets}")
    return _transformed(scores, post_transform, "LinearRegressor")


def linear_classifier(
    x: Value,
    *,
    coefficients: Numbers,
    intercepts: Numbers = (),
    classlabels_ints: Sequence[int] = (),
    classlabels_strings: Sequence[str] = (),
    multi_class: int = 0,
    post_transform: str = "NONE",
) -> list[Value | Final]:
    scores = _scores(x, coefficients, intercepts)
    classes = len(classlabels_ints or classlabels_strings)
    return _classified(scores, classes, post_transform, "LinearClassifier")


def svm_regressor(
    x: Value,
    *,
    coefficients: Numbers,
    rho: Numbers,
    support_vectors: Numbers = (),
    n_supports: int = 0,
    kernel_type: str = "LINEAR",
    kernel_params: Numbers = (),
    one_class: int = 0,
    post_transform: str = "NONE",
) -> Value | Final:
    if one_class:
        raise ValueError(
            "with one_class it gives only the sign of its score, which is not supported"
        )
    if n_supports:
        x = _kernels(x, support_vectors, n_supports, kernel_type, kernel_params)
    return _transformed(_scores(x, coefficients, rho), post_transform, "SVMRegressor")


def svm_classifier(
    x: Value,
    *,
    coefficients: Numbers,
    rho: Numbers,
    support_vectors: Numbers = (),
    vectors_per_class: Sequence[int] = (),
    classlabels_ints: Sequence[int] = (),
    classlabels_strings: Sequence[str] = (),
    kernel_type: str = "LINEAR",
    kernel_params: Numbers = (),
    prob_a: Numbers = (),
    prob_b: Numbers = (),
    post_transform: str = "NONE",
) -> list[Value | Final]:
    """With support vectors, there is a score for each pair of classes."""
    classes = len(classlabels_ints or classlabels_strings)
    if not sum(vectors_per_class):
        scores = _scores(x, coefficients, rho[:1])
        return _classified(scores, classes, post_transform, "SVMClassifier")
    if prob_a:
        raise ValueError("its probabilities are not supported; fit it without them")
    x = _kernels(x, support_vectors, sum(vectors_per_class), kernel_type, kernel_params)
    duals = kernels.by_pairs(np.reshape(coefficients, (classes - 1, -1)), list(vectors_per_class))
    return _classified(_scores(x, duals, rho), classes, post_transform, "SVMClassifier")


def _kernels(x: Value, vectors: Numbers, count: int, kind: str, parameters: Numbers) -> Value:
    """Between each row of x and each support vector."""
    centres, rows = np.reshape(vectors, (count, -1)), x.reshape(-1, x.shape[-1])
    gamma, offset, degree = parameters or (0.0, 0.0, 0.0)
    each = (
        kernels.kernel(kind.lower(), rows[i], centres, gamma, offset, degree)
        for i in range(rows.shape[0])
    )
    return concatenate([row[None] for row in each], axis=0)


def _scores(x: Value, coefficients: Numbers | Floats, intercepts: Numbers) -> Value:
    weights, features = np.array(coefficients, dtype=float), x.shape[-1]
    rows, rest = divmod(weights.size, features)
    if rest or len(intercepts) not in (0, 1, rows):
        raise ValueError(
            f"{weights.size} coefficients and {len(intercepts)} intercepts "
            f"do not fit {features} features"
        )
    return x.reshape(-1, features) @ weights.reshape(rows, features).T + np.array(intercepts or 0.0)


def _classified(scores: Value, classes: int, transform: str, kind: str) -> list[Value | Final]:
    """The label and the scores. One score z for two classes becomes -z and z."""
    if classes == 2 and scores.shape[1] == 1:
        scores = concatenate([-scores, scores], axis=1)
    return [Final(scores, _last_step(kind), "label"), _transformed(scores, transform, kind)]


def _transformed(scores: Value, transform: str, kind: str) -> Value | Final:
    if transform == "NONE":
        return scores
    if transform not in _FINAL_KINDS:
        raise ValueError(f"its post_transform {transform} is not supported")
    return Final(scores, _last_step(kind), _FINAL_KINDS[transform])


def _last_step(kind: str) -> str:
    return f"what the {kind} node makes of its scores"


LINEAR_MODELS: dict[str, Callable[..., Any]] = {
    "ai.onnx.ml.LinearClassifier": linear_classifier,
    "ai.onnx.ml.LinearRegressor": linear_regressor,
    "ai.onnx.ml.SVMClassifier": svm_classifier,
    "ai.onnx.ml.SVMRegressor": svm_regressor,
    "ai.onnx.ml.ZipMap": lambda scores, **labels: scores,
}
