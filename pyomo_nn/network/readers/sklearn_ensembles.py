"""scikit-learn's estimators that combine others. `apply` gives the value of one of those."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pyomo_nn.network.readers import trees
from pyomo_nn.network.readers.features import joined
from pyomo_nn.network.readers.final import Final, plain
from pyomo_nn.network.readers.sklearn_trees import single_tree, stages
from pyomo_nn.network.tracing.tensor import Value, concatenate

Apply = Callable[[Any, Value], Value | Final]


def side_by_side(model: Any, x: Value, apply: Apply) -> Value | Final:
    parts = [apply(each, x) for each in model.estimators_]
    finals = [part for part in parts if isinstance(part, Final)]
    if len(finals) == len(parts):
        return finals[0].moved(lambda *each: concatenate(each, axis=0), finals)
    return concatenate(list(map(plain, parts)), axis=0)


def chain(model: Any, x: Value, apply: Apply) -> Value:
    """Each estimator reads the predictions of those before it."""
    features = x.size
    for each in model.estimators_:
        x = joined([x, plain(apply(each, x))])
    return x[features + np.argsort(model.order_)]


def voting(model: Any, x: Value, apply: Apply) -> Value:
    return _mean([plain(apply(each, x)) for each in model.estimators_], model._weights_not_none)


def stacking(model: Any, x: Value, apply: Apply) -> Value | Final:
    parts = [plain(apply(each, x)) for each in model.estimators_]
    return apply(model.final_estimator_, joined(parts + [x] * model.passthrough))


def bagging(model: Any, x: Value, apply: Apply) -> Value:
    members = list(zip(model.estimators_, model.estimators_features_, strict=True))
    if all(type(each).__module__.startswith("sklearn.tree.") for each, _ in members):
        parts = [single_tree(each).reading(columns, x.size) for each, columns in members]
        if all(part.size == len(getattr(model, "classes_", [0])) for part in parts):
            return trees.add_up(parts, x) / len(parts)
    if hasattr(model, "classes_"):
        raise ValueError(
            "a BaggingClassifier is read only if it has trees that each saw all classes"
        )
    return _mean([plain(apply(each, x[columns])) for each, columns in members])


def gradient_boosting(model: Any, x: Value, apply: Apply) -> Value:
    first, y = model.init_, stages(model, x)
    name = type(first).__name__
    is_constant = name.startswith("Dummy") and first.strategy != "stratified"
    if isinstance(first, str) or is_constant:
        return y + model._raw_predict_init(np.zeros((1, x.size), dtype=np.float32))[0]
    if hasattr(model, "classes_"):
        raise ValueError(
            f"GradientBoostingClassifier starts from the log-odds of its init={name}, "
            "and only a constant init is supported"
        )
    return y + plain(apply(first, x))


def _mean(parts: Sequence[Value], weights: Sequence[float] | None = None) -> Value:
    shares = np.ones(len(parts)) if weights is None else np.array(weights, dtype=float)
    return (shares / shares.sum()) @ concatenate([part[None] for part in parts], axis=0)


ENSEMBLES: dict[str, Callable[[Any, Value, Apply], Value | Final]] = {
    "BaggingClassifier": bagging,
    "BaggingRegressor": bagging,
    "GradientBoostingClassifier": gradient_boosting,
    "GradientBoostingRegressor": gradient_boosting,
    "MultiOutputClassifier": side_by_side,
    "MultiOutputRegressor": side_by_side,
    "OneVsRestClassifier": side_by_side,
    "RANSACRegressor": lambda model, x, apply: apply(model.estimator_, x),
    "RegressorChain": chain,
    "StackingRegressor": stacking,
    "VotingRegressor": voting,
}
