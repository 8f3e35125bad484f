"""From the scores of a scikit-learn, LightGBM or XGBoost classifier to its `predict_proba`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from pyomo_nn.network.readers.predictions import ask
from pyomo_nn.network.tracing.smooth import shares_of_sigmoids, softmax, through, two_classes
from pyomo_nn.network.tracing.tensor import Value

_SHARES = ("DecisionTree", "ExtraTree", "ExtraTrees", "RandomForest", "Bagging")
_LOGISTIC = ("LogisticRegression", "LogisticRegressionCV")


def sklearn_probabilities(model: Any, scores: Value) -> Value:
    """`model` is the step that has the last word."""
    name = type(model).__name__
    if not hasattr(model, "predict_proba"):
        raise ValueError(f"this {name} has no predict_proba; load it without probabilities=True")
    if name.removesuffix("Classifier") in _SHARES:
        return scores
    if name == "MLPClassifier":
        return class_probabilities(scores, "sigmoid" * (model.out_activation_ == "logistic"))
    if name == "GradientBoostingClassifier":
        return class_probabilities(scores * (2.0 if model.loss == "exponential" else 1.0))
    if name in ("HistGradientBoostingClassifier", "LinearDiscriminantAnalysis"):
        return class_probabilities(scores)
    if name in _LOGISTIC:
        return _logistic(model, scores)
    if name == "SGDClassifier" and model.loss == "log_loss":
        return class_probabilities(scores, "shares")
    if name == "OneVsRestClassifier" and type(model.estimator).__name__ in _LOGISTIC:
        return class_probabilities(scores, "sigmoid" if model.multilabel_ else "shares")
    raise ValueError(
        f"the probabilities of this {name} are not supported; "
        "load it without probabilities=True for its scores"
    )


def _logistic(model: Any, scores: Value) -> Value:
    """Which solvers fit each class against the rest depends on the version, so ask the model."""
    known = np.arange(1.0, scores.size + 1)
    constant = copy.copy(model)
    constant.coef_, constant.intercept_ = np.zeros(model.coef_.shape), known
    theirs = ask(constant.predict_proba, np.zeros((1, model.coef_.shape[1])))[0]
    for factor, link in ((1.0, "shares"), (2.0, "")):  # the second is a softmax of -z and z
        if np.allclose(np.asarray(class_probabilities(known * factor, link)), theirs):
            return class_probabilities(scores * factor, link)
    return class_probabilities(scores)


def class_probabilities(scores: Value, link: str = "") -> Value:
    """One score is for the second of two classes. More go through `link`, or else a softmax."""
    if scores.size == 1:
        return two_classes(through("sigmoid", scores))
    if link == "sigmoid":
        return through("sigmoid", scores)
    return shares_of_sigmoids(scores) if link == "shares" else softmax(scores)


def last_step(model: Any) -> Any:
    """The estimator inside pipelines, searches and feature selectors."""
    if hasattr(model, "steps"):
        return last_step(model.steps[-1][1])
    if hasattr(model, "best_estimator_"):
        return last_step(model.best_estimator_)
    is_selector = hasattr(model, "get_support") and hasattr(model, "estimator_")
    return last_step(model.estimator_) if is_selector else model
